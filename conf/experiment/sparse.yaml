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

# Tuned for each number of tracers on seeds from 1000 up, by `make tune-sparse`. eakf and enks follow their relatives.
filters:
  enkf: {shear: true, relaxation: '${nearest:${tracers},{L6: 0.3, L12: 0.1}}'}
  enks: {shear: true, relaxation: '${nearest:${tracers},{L6: 0.3, L12: 0.1}}'}
  etkf: {shear: true, relaxation: '${nearest:${tracers},{L6: 0.2, L12: 0.1}}'}
  eakf: {shear: true, relaxation: '${nearest:${tracers},{L6: 0.2, L12: 0.1}}'}
  esmda: {dt: 0.025}  # longer steps buy members, and at 0.04 the fastest currents blow up
  denkf: {shear: true, relaxation: '${nearest:${tracers},{L3: 0.1, L6: 0.0}}'}
  var4d: {shear: true}
