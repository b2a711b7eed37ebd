# The ensemble Kalman-Bucy filter, which takes each displacement as a measurement of the velocity.
enkbf:
  _target_: lagtorch.filters.ensemble.enkbf.EnKBF
  members: 50
  inflation: 0.0  # growth rate of the spread, per unit time
  perturbed: false  # perturb the observations instead of halving the gain
  shared_error: false  # allow for the error of a fix, which two displacements share
