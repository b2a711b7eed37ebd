"""The one way to read a configuration: Hydra composes conf/ with a user's folder, and builds what it names."""
