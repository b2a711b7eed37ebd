# The ensemble Kalman-Bucy filter with the equations cut down to the largest modes.
enkbf_reduced:
  _target_: lagtorch.filters.ensemble.enkbf.EnKBF
  members: 50
  inflation: 0.0  # growth rate of the spread, per unit time
  perturbed: false  # perturb the observations instead of halving the gain
  max_wavenumber: 2
  shared_error: false  # allow for the error of a fix, which two displacements share
