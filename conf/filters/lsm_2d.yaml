# A learned linear stochastic model on a mean flow and all balanced modes.
lsm_2d:
  _target_: lagtorch.filters.learned.lsm.DataDrivenLSM
  max_wavenumber: 6
  interval: 0.02
  rounds: 8
  model: null  # a saved model to use instead of learning one
