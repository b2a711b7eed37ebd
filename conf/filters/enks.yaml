# The ensemble Kalman smoother, which uses later fixes too and so has no rank.
enks:
  _target_: lagtorch.filters.ensemble.enks.EnKS
  members: 50
  inflation: 1.0  # a factor on the anomalies before each analysis, or adaptive
  relaxation: 0.0  # the share of the spread lost in an analysis that is given back
  radius: null  # localisation: the distance at which an observation stops acting
  rotation: false  # mix the members at random after each analysis
  dt: null  # the members' longest step; null is the model's own
  shear: false  # allow for the stretching of the tracers' noise between fixes
  local_inflation: false  # inflate only within the radius of the fixes
  lag: 1.0  # an estimate uses the fixes up to this much time after it
