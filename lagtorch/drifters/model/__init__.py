"""Estimating a velocity field from fixes.

`record` puts the fixes in a `plane` and joins them into `steps`. From those it makes a `field.Field`: by a model that
is `learned` from the steps or, for a named flow on the `periodic` square, by one of the benchmark's filters. `skill`
scores either on tracks that it did not see.
"""
