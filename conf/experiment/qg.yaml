# @package _global_
# Two-layer turbulence with tracers in the upper layer: localised ensemble filters against linear surrogates.
defaults:
  - override /flow: qg
  - override /filters: [denkf, letkf, lsm, lsm_climate, tracer_mean, climatology]

tracers: 128
seeds: 2
training: separate
dtype: float32

# Tuned on seeds from 1000 up, as docs/turbulence.md describes. Another tracer count takes the nearest one's values.
filters:
  denkf:
    members: 40
    shear: true
    radius: '${nearest:${tracers},{L64: 1.8, L128: 2.0, L256: 2.0}}'
    inflation: '${nearest:${tracers},{L64: 1.018, L128: 1.028, L256: 1.032}}'
  eakf:
    members: 40
    shear: true
    radius: '${nearest:${tracers},{L64: 1.5, L128: 1.6, L256: 1.5}}'
    inflation: '${nearest:${tracers},{L64: 1.025, L128: 1.03, L256: 1.036}}'
  letkf:
    members: 40
    shear: true
    weight_grid: 22
    radius: '${nearest:${tracers},{L64: 1.3, L128: 1.4, L256: 1.3}}'
    inflation: '${nearest:${tracers},{L64: 1.024, L128: 1.03, L256: 1.03}}'
  etkf: {members: 40, shear: true, inflation: 1.03}
  var4d: {window: 8, shift: 5, warm_up: 25, iterations: 7, static_scale: 0.6, shear: true}
  lsm: {max_wavenumber: 10, rounds: 2}
  lsm_climate: {max_wavenumber: 10}
