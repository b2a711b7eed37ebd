# The Kalman filter of a linear model of the flow's own modes, learned from the tracks.
lsm:
  _target_: lagtorch.filters.learned.lsm.LearnedLSM
  max_wavenumber: null  # learn only the modes up to this
  interval: 0.01  # time between the positions that learning uses
  rounds: 8
  model: null  # a saved model to use instead of learning one
