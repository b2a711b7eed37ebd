# One state of two-layer turbulence, stepped by the equations and corrected by a trained network.
neural:
  _target_: lagtorch.filters.neural.filter.Neural
  weights: null  # a folder that `lagtorch train` wrote; null is the package's own, for qg with 64 to 128 tracers
  # null is what the weights were trained with. Another value needs new weights.
  window: null  # how many intervals between fixes lie between the corrected state and the estimate
  dt: null  # the longest step
  width: null  # the network's channels
  depth: null  # its blocks
