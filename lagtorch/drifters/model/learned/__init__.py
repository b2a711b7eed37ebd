"""A Gaussian random field that is learned from the steps, and then conditioned on them.

`bands` defines the model, and `likelihood` fits it to small `blocks` of steps. `field` is the estimate. It prepares the
steps by `merging` and `screening`, and cuts space and time into `cells`. Each cell is a Gaussian `conditioning` on a
`selection` of the steps, and `calibration` scales the error bars.
"""
