"""Gaussian-process regression, or kriging, of the flow on the steps.

`bands` defines the covariance function, and `likelihood` fits its hyperparameters to small `blocks` of steps. `field`
is the estimate. It prepares the steps by `merging` and `screening`, and cuts space and time into `cells`. Each cell has
a kriging neighbourhood from `selection` and a posterior from `conditioning`, and `calibration` scales the error bars.
A `coast` steers the sum of the bands.
"""
