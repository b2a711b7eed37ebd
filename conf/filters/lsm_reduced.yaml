# The Kalman filter of a linear model of the largest modes, learned from the tracks.
lsm_reduced:
  _target_: lagtorch.filters.learned.lsm.LearnedLSM
  max_wavenumber: 2
  interval: 0.01
  rounds: 8
  model: null  # a saved model to use instead of learning one
