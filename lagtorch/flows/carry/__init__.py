"""`Flow.carry`, the one forward model: the check of its arguments, and its two ways, in torch and in a kernel."""
