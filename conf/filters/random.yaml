# A cheap form of the exact filter that uses a few tracers, drawn afresh at each step.
random:
  _target_: lagtorch.filters.linear.random_subset.RandomSubsetFilter
  subset: 3
  rescale: false
