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

# Tuned on seeds from 1000 up, as docs/turbulence.md describes. Members blow up at a step of 0.01.
filters:
  denkf:
    members: 40
    dt: 0.008
    shear: true
    shared_error: true
    radius: '${nearest:${.members},{40: 1.4, 80: 1.8, 256: 2.5}}'
    inflation: '${nearest:${.members},{40: 1.022, 80: 1.02, 256: 1.013}}'
  eakf: {members: 40, dt: 0.008, shear: true, shared_error: true, radius: 1.2, inflation: 1.028}
  letkf: {members: 40, dt: 0.008, shear: true, shared_error: true, weight_grid: 22, radius: 1.05, inflation: 1.028}
  lsm: {max_wavenumber: 10, rounds: 2}
  lsm_climate: {max_wavenumber: 10}
