"""The kernels behind `Flow.carry`, and their adjoints."""
