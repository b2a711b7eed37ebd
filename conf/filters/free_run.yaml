# A diagnostic with no rank: the model that lsm learns, driven by the truth's own noise.
free_run:
  _target_: lagtorch.experiments.free_run.FreeRun
  interval: 0.01
  rounds: 8
  model: null  # a saved model to use instead of learning one
