# The Kalman smoother of a linear flow, which uses later tracks too and so has no rank.
smoother:
  _target_: lagtorch.filters.linear.smoother.Smoother
