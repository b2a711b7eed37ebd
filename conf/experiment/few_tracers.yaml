# @package _global_
# A challenge: two-layer turbulence with 3,696 unknowns, from 64 tracers in the upper layer.
defaults:
  - override /flow: qg
  - override /filters: [denkf, neural, lsm_climate, tracer_mean, climatology]

tracers: 64
seeds: 4
training: separate
budget: 160
dtype: float32

# Tuned on seeds from 1000 up, as docs/turbulence.md describes. At twice the model's step, a member costs half a run.
filters:
  denkf:
    members: 40
    dt: 0.01
    shear: true
    shared_error: true
    radius: '${nearest:${.members},{40: 1.8, 80: 2.3, 160: 3.0, 320: 3.3}}'
    inflation: '${nearest:${.members},{40: 1.018, 80: 1.014, 160: 1.01, 320: 1.005}}'
  eakf: {members: 40, dt: 0.01, shear: true, shared_error: true, radius: 1.5, inflation: 1.025}
  letkf: {members: 40, dt: 0.01, shear: true, shared_error: true, weight_grid: 22, radius: 1.3, inflation: 1.024}
  lsm: {max_wavenumber: 10, rounds: 2}
  lsm_climate: {max_wavenumber: 10}
