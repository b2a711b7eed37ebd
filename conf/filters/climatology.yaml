# No filter: the flow's long-run mean and covariance.
climatology:
  _target_: lagtorch.filters.baselines.Climatology
