# As random, with the mean's gain multiplied by sqrt(tracers / subset).
random_rescaled:
  _target_: lagtorch.filters.linear.random_subset.RandomSubsetFilter
  subset: 3
  rescale: true
