# A Gaussian filter that learns how the modes are coupled, and lets the mean flow carry them.
lsm_swept:
  _target_: lagtorch.filters.learned.swept.filter.SweptLSM
  interval: 0.05  # learning pools the steps within this time
  rounds: 40
  penalty: 1.0  # scales the evidence that a coupling needs to be kept
  model: null  # a saved model to use instead of learning one
