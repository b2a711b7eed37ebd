# A baseline that gives a uniform flow at the tracers' recent mean velocity.
tracer_mean:
  _target_: lagtorch.filters.baselines.TracerMean
  window: 0.2
