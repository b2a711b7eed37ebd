# @package _global_
# The intermittent topographic model, with a noisy fix every 200 steps: the ensemble Kalman filters against the rest.
defaults:
  - override /flow: regime2
  - override /filters: [enkf, etkf, denkf, eakf, enkbf, lsm, lsm_swept, tracer_mean, climatology]

tracers: 6
fix_interval: 0.2
fix_error: 0.05
training: separate
assumed:
  dt: 0.01  # filters step the equations ten times more coarsely than the truth does

# Tuned on seeds from 1000 up, as docs/ensembles.md describes.
filters:
  enkf: {shear: true, relaxation: 0.2}
  etkf: {shear: true, relaxation: 0.15}
  denkf: {shear: true, relaxation: 0.0}
  eakf: {shear: true, relaxation: 0.15}
