# @package _global_
# A challenge: two-layer turbulence with 3,696 unknowns, from 64 tracers in the upper layer.
defaults:
  - override /flow: qg
  - override /filters: [denkf, lsm_climate, tracer_mean, climatology]

tracers: 64
seeds: 4
training: separate
budget: 160
dtype: float32

# Tuned on seeds from 1000 up.
filters:
  denkf: {members: 40, shear: true, radius: 1.8, inflation: 1.018}
  lsm: {max_wavenumber: 10, rounds: 2}
  lsm_climate: {max_wavenumber: 10}
