# @package _global_
# Two-layer turbulence whose filters are told five of its parameters wrongly: learning them against leaving them.
defaults:
  - override /flow: qg
  - override /filters: [denkf, denkf_fixed, lsm, tracer_mean, climatology]

tracers: 128
seeds: 2
training: separate
dtype: float32

# The true values times 1.3, 0.7, 1.4, 0.6 and 0.5.
assumed:
  deformation_wavenumber: 13.0
  shear: 0.7
  beta: 30.8
  drag: 5.4
  topography: 20.0

# Tuned on seeds from 1000 up, as docs/parameters.md describes.
filters:
  denkf:
    members: 40
    shear: true
    radius: 1.6
    inflation: 1.04
    learn: [deformation_wavenumber, shear, beta, drag, topography]
  denkf_fixed: {members: 40, shear: true, radius: 1.6, inflation: 1.04}
  lsm: {max_wavenumber: 10, rounds: 2}
