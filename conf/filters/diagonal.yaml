# A cheap form of the exact filter that keeps only each mode's variance.
diagonal:
  _target_: lagtorch.filters.linear.diagonal.DiagonalFilter
