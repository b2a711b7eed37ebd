# @package _global_
# A challenge: the intermittent topographic model, with six tracers that are seen only every 2 time units.
defaults:
  - override /flow: regime2
  - override /filters: [esmda, enkf, lsm_climate, tracer_mean, climatology]

tracers: 6
seeds: 8
fix_interval: 2
fix_error: 0.05
training: separate
scored_at: fixes
budget: 400
assumed:
  dt: 0.01  # filters step the equations ten times more coarsely than the truth does

# Tuned on seeds from 1000 up.
filters:
  enkf: {shear: true, relaxation: 0.3}
  esmda: {dt: 0.025}
