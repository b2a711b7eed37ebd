# Approximate filter II: a diagonal, constant covariance.
constant:
  _target_: lagtorch.filters.linear.diagonal.ConstantFilter
