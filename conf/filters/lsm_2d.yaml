# The Kalman filter of a learned linear model of all incompressible modes up to wavenumber 6.
lsm_2d:
  _target_: lagtorch.filters.learned.lsm.DataDrivenLSM
  max_wavenumber: 6
  interval: 0.02
  rounds: 8
  model: null  # a saved model to use instead of learning one
