# @package _global_
# The topographic model, nearly Gaussian: filters that know the equations against learned ones.
defaults:
  - override /flow: regime1
  - override /filters: [enkbf, enkbf_reduced, lsm, lsm_reduced, lsm_2d, lsm_swept, ekf, tracer_mean, climatology]

tracers: 6
