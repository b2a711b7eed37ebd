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

fix_interval: ${oc.select:flow.fix_interval,null}  # time between a tracer's fixes; null is every step
fix_error: ${oc.select:flow.fix_error,0}  # standard deviation of each coordinate of a fix
fix_loss: 0  # the chance that a fix is lost
lifetime: null  # a tracer's mean life; null is for ever
release: uniform  # cluster, line, or a table of x and y
assumed: {}  # model error: what filters are told of the flow's options, as in assumed.damping=0.02
lead: null  # also score forecasts this far ahead
training: same  # separate: filters learn from another record than the one that is scored

device: auto  # cpu, cuda, cuda:N
dtype: float64  # float32
backend: auto  # torch, compile, fused
threads: auto  # cores for one job

results_dir: results
rerun: false  # compute again what is already stored
figures: true
figure_formats: [png]  # pdf, svg
figure_width: null  # inches
figure_titles: true
animation: false

hydra:
  job:
    name: lagtorch
  run:
    dir: ${results_dir}/logs/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: ${hydra.run.dir}
