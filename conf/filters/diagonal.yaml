# Approximate filter I: a diagonal covariance.
diagonal:
  _target_: lagtorch.filters.linear.diagonal.DiagonalFilter
