# @package _global_
# A jet that flips between east and west.
defaults:
  - override /flow: flipping_jet
  - override /filters: [enkbf, lsm, tracer_mean]

tracers: 4
