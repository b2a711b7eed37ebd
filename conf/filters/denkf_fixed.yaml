# A second denkf, which keeps the values that it is told, to stand beside one that learns them.
denkf_fixed:
  _target_: lagtorch.filters.ensemble.denkf.DEnKF
  members: 50
  inflation: 1.0  # a factor on the anomalies before each analysis, or adaptive
  relaxation: 0.0  # the share of the spread lost in an analysis that is given back
  radius: null  # localisation: the distance at which an observation stops acting
  rotation: false  # mix the members at random after each analysis
  dt: null  # the members' longest step; null is the model's own
  shear: false  # allow for the stretching of the tracers' noise between fixes
  local_inflation: false  # inflate only within the radius of the fixes
  passes: 0  # correct an interval's start and noises this many times, and forecast it again
  window: 1  # how many intervals a pass goes back
  shared_error: false  # allow for the error of a fix, which two displacements share
  learn: null  # options of the flow to estimate, as in [drag,beta]
  learn_spread: 0.25  # their first spread, as a share of the value that the filter is told
