# A linear stochastic model matched to a long free run of the true equations.
lsm_climate:
  _target_: lagtorch.filters.learned.climate_lsm.ClimateLSM
