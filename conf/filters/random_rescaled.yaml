# The filter random with a larger gain, meant to make up for the tracers left out.
random_rescaled:
  _target_: lagtorch.filters.linear.random_subset.RandomSubsetFilter
  subset: 3
  rescale: true
