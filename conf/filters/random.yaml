# Approximate filter III: each step uses a fresh random subset of the tracers.
random:
  _target_: lagtorch.filters.linear.random_subset.RandomSubsetFilter
  subset: 3
  rescale: false
