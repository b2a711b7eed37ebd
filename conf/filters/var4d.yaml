# 4D-Var over a sliding window, which fits a path of the equations to the latest fixes by its adjoint.
var4d:
  _target_: lagtorch.filters.variational.var4d.Var4D
  window: 2  # how many intervals between fixes an analysis fits
  shift: 1  # how many intervals lie between analyses
  warm_up: 0  # for so many first intervals, windows do not overlap and get twice the iterations
  iterations: 20  # the most steps of the minimiser in an analysis
  tolerance: 0.05  # it stops sooner once the gradient is this short
  covariance: auto  # of the background: carried, static, or auto, which carries it on a small flow
  static_scale: 1.0  # the static covariance's spread, as a multiple of the error that recent misfits show
  members: null  # the size of an ensemble whose covariance is added to the static one
  radius: null  # localisation: the distance at which the ensemble's covariance ends
  inflation: 1.0  # a factor on the spread of the ensemble or of the carried covariance, for each interval
  shear: false  # allow for the stretching of the tracers' noise between fixes
  dt: null  # the longest step; null is the model's own
