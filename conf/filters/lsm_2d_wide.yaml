# As lsm_2d, with one more wavenumber.
lsm_2d_wide:
  _target_: lagtorch.filters.learned.lsm.DataDrivenLSM
  max_wavenumber: 7
  interval: 0.02
  rounds: 8
  model: null  # a saved model to use instead of learning one
