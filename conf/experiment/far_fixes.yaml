# @package _global_
# A challenge: the intermittent topographic model, with six tracers that are seen only every 2 time units.
defaults:
  - override /flow: regime2
  - override /filters: [esmda, denkf, lsm_climate, tracer_mean, climatology]

tracers: 6
seeds: 8
fix_interval: 2
fix_error: 0.05
training: separate
scored_at: fixes
budget: 400
assumed:
  dt: 0.01  # filters step the equations ten times more coarsely than the truth does

# Tuned on seeds from 1000 up, by `make tune-challenges`. The other plain filters follow denkf.
filters:
  denkf: {shear: true, relaxation: 0.6}
  eakf: {shear: true, relaxation: 0.6}
  enkf: {shear: true, relaxation: 0.6}
  etkf: {shear: true, relaxation: 0.6}
  esmda: {dt: 0.025}  # longer steps buy members, and at 0.04 the fastest currents blow up
  var4d: {shear: true}
