# @package _global_
# A challenge: two-layer turbulence with 32,256 unknowns, from 64 tracers and a model that is three times coarser.
defaults:
  - override /flow: qg_fine
  - override /filters: [denkf, lsm_climate, tracer_mean, climatology]

tracers: 64
seeds: 4
training: separate
budget: 160
dtype: float32

# Tuned on seeds from 1000 up.
filters:
  denkf: {members: 80, shear: true, radius: 2.3, inflation: 1.023}
  lsm: {max_wavenumber: 10, rounds: 2}
  lsm_climate: {max_wavenumber: 10}
