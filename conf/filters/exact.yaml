# The exact filter with a linear flow's true parameters.
exact:
  _target_: lagtorch.filters.linear.exact.ExactFilter
