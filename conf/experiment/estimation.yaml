# @package _global_
# Linear incompressible flow: learned parameters against the true ones.
defaults:
  - override /flow: gb_large
  - override /filters: [exact, lsm, free_run, climatology]

tracers: 12
