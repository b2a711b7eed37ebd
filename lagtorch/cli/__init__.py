"""The commands, one file for each. `hydra/` runs sweeps through Hydra's plug-ins, and `terminal/` shows progress."""
