app_name: lagtorch
template: |
  Run filters on a simulated flow and rank them.

    python -m lagtorch +experiment=regime2
    python -m lagtorch +experiment=regime2 tracers=12 'filters=[enkbf,lsm]' filters.enkbf.members=100
    python -m lagtorch -m +experiment=regime1,regime2 tracers=3,6,12 hydra/launcher=joblib

  Flags:
    -m, --multirun    sweep over values separated by commas
    --config-dir DIR  a folder with your own filters/, flow/ or experiment/, and their code
    --cfg job         print the settings and run nothing
    --hydra-help      the other flags

  Choices:
  $APP_CONFIG_GROUPS
  Settings, changed with key=value:
  $CONFIG
  See also: python -m lagtorch.leaderboard --help, python -m lagtorch.assimilate --help
