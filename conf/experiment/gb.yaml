# @package _global_
# Linear incompressible flow: the exact filter against its cheap approximations.
defaults:
  - override /flow: gb
  - override /filters: [exact, diagonal, constant, random, random_rescaled, climatology]

tracers: 12
