defaults:
  - _self_
  - flow: null
  - filters: []
  - override hydra/help: lagtorch
  - override hydra/job_logging: file
  - override hydra/hydra_logging: quiet

tracers: 6
seed: 0  # the first of the seeds
seeds: 4
duration: ${oc.select:flow.duration,null}
dt: ${oc.select:flow.dt,null}
tracer_noise: ${oc.select:flow.tracer_noise,null}

device: auto  # cpu, cuda, cuda:N
dtype: float64  # float32
backend: auto  # torch, compile, fused
threads: auto  # cores for one job

results_dir: results
rerun: false  # compute again what is already stored
figures: true
figure_formats: [png]  # pdf, svg
animation: false

hydra:
  job:
    name: lagtorch
  run:
    dir: ${results_dir}/logs/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: ${hydra.run.dir}
