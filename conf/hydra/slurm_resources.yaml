# What one job asks of Slurm. Change any of it with hydra.launcher.KEY=VALUE.
cpus_per_task: 2
mem_gb: 8
timeout_min: 240
array_parallelism: 64
