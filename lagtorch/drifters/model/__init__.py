"""Estimating a velocity field from fixes.

`record` puts the fixes in a `plane` and joins them into `steps`. From those it makes a `field.Field`: by a model that
is `learned` from the steps or, for a named flow on the `periodic` square, by one of the benchmark's filters. `skill`
scores either on tracks that it did not see.

Words:
    fix: One reported position of a drifter.
    segment: Successive fixes of one track, with no gap between them.
    step: The observation, which is the mean velocity between two fixes of one segment.
    span: The time between the two fixes of a step.
    site: The four numbers (x, y, time, span), at which the flow is observed or wanted. An instant has the span 0.
    band: One term of the covariance function, with its own length and time scale.
    block: A part of a matrix or of the steps that is worked on at once.
    window: An interval of time that is worked on at once.
    cell: A box in space and time, whose sites share one kriging neighbourhood.

Lengths and times have the units of the fixes, which are metres and seconds for tracks on the Earth. Docstrings call
these units `length` and `time`, and their ratio `speed`.
"""
