# @package _global_
# Two-layer turbulence at the resolution of the literature, filtered with a coarser model than the truth's.
defaults:
  - override /flow: qg_fine
  - override /filters: [denkf, lsm_climate, climatology]

tracers: 64
seeds: 2
training: separate
dtype: float32

# Tuned on seeds from 1000 up, as docs/turbulence.md describes.
filters:
  denkf: {members: 80, shear: true, radius: 2.3, inflation: 1.023}
  lsm: {max_wavenumber: 10, rounds: 2}
  lsm_climate: {max_wavenumber: 10}
