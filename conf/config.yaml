defaults:
  - _self_
  - flow: null
  - filters: []
  - override hydra/help: lagtorch
  - override hydra/job_logging: file
  - override hydra/hydra_logging: quiet

# lagtorch/config/settings.py declares these settings, and `lagtorch --help` explains them.
tracers: 6
seed: 0
seeds: 4
duration: ${oc.select:flow.duration,null}
dt: ${oc.select:flow.dt,null}
tracer_noise: ${oc.select:flow.tracer_noise,null}

fix_interval: ${oc.select:flow.fix_interval,null}
fix_error: ${oc.select:flow.fix_error,0}
fix_loss: 0
lifetime: null
release: uniform
assumed: {}
lead: null
training: same
scored_at: intervals
records: null
budget: null

device: auto
dtype: float64
backend: auto
threads: auto

results_dir: results
save_estimates: false
rerun: false
figures: true
figure_formats: [png]
figure_width: null
figure_titles: true
animation: false

hydra:
  job:
    name: lagtorch
  run:
    dir: ${results_dir}/logs/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: ${hydra.run.dir}
