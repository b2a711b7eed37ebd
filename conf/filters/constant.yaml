# A cheap form of the exact filter that holds each mode's variance constant.
constant:
  _target_: lagtorch.filters.linear.diagonal.ConstantFilter
