# The extended Kalman-Bucy filter on the true equations.
ekf:
  _target_: lagtorch.filters.nonlinear.extended.ExtendedFilter
