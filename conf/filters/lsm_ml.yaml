# The Kalman filter of a linear model that is fitted to the tracks by maximum likelihood.
lsm_ml:
  _target_: lagtorch.filters.learned.likelihood.filter.LikelihoodLSM
  interval: 0.01  # time between the positions that learning uses
  rounds: 30
  learn_noise: false  # learn the tracer noise too, instead of taking it as given
  model: null  # a saved model to use instead of learning one
