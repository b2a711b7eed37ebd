# The Kalman filter of a linear model that is matched to a long run of the true equations.
lsm_climate:
  _target_: lagtorch.filters.learned.climate_lsm.ClimateLSM
  max_wavenumber: null  # filter only the modes up to this, and count the others as noise
