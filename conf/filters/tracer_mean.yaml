# No filter: a uniform flow at the tracers' recent mean velocity.
tracer_mean:
  _target_: lagtorch.filters.tracer_mean.TracerMean
  window: 0.2
