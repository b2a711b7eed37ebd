"""Runs the engine as a Hydra application: overrides become experiments, and sweepers and launchers share them out."""
