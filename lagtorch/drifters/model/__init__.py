"""Estimating a velocity field from fixes.

`record` joins the fixes into `steps`. `likelihood` learns from those a model made of `bands`, `learned` conditions that
model on the steps, and `skill` scores it on tracks that it did not see. For a named flow, `periodic` runs one of the
benchmark's filters instead.
"""
