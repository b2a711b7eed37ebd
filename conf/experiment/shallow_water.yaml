# @package _global_
# Linear shallow water: the exact filter against its cheap approximations.
defaults:
  - override /flow: shallow_water
  - override /filters: [exact, diagonal, constant, random, random_rescaled, climatology]

tracers: 30
