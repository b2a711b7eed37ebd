app_name: lagtorch
template: |
  Run filters on a simulated flow and rank them.

    lagtorch +experiment=regime2
    lagtorch +experiment=regime2 tracers=12 "filters=[enkbf,lsm]" filters.enkbf.members=100
    lagtorch -m +experiment=regime1,regime2 tracers=3,6,12 hydra/launcher=joblib

  Other commands, each with its own --help:
    lagtorch list          the experiments, flows and filters, with a sentence on each
    lagtorch leaderboard   show, compare and rebuild the tables
    lagtorch assimilate    estimate a velocity field from your own drifters
    lagtorch export        write a twin experiment as files, or score an estimate of one

  Flags:
    -m, --multirun    sweep over values separated by commas
    --config-dir DIR  a folder with your own filters/, flow/ or experiment/, and their code
    --cfg job         print the settings and run nothing
    --hydra-help      the other flags

  Settings, changed with key=value:
  $CONFIG
