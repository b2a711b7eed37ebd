# A baseline that ignores the tracks and gives the flow's long-run mean and spread.
climatology:
  _target_: lagtorch.filters.baselines.Climatology
