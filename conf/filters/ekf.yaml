# The extended Kalman filter, which linearises the true equations about its estimate.
ekf:
  _target_: lagtorch.filters.nonlinear.extended.ExtendedFilter
