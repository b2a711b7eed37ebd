# A sparse linear model whose modes are carried by its mean flow, learned from the tracks by likelihood.
lsm_swept:
  _target_: lagtorch.filters.learned.swept.filter.SweptLSM
  interval: 0.05  # learning pools the steps within this time
  rounds: 40
  penalty: 1.0  # scales the evidence that a coupling needs to be kept
  model: null  # a saved model to use instead of learning one
