# The Kalman filter of a linear flow with its true parameters, which no filter can beat.
exact:
  _target_: lagtorch.filters.linear.exact.ExactFilter
