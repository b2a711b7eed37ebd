"""Tracers on the periodic square: how they are released, carried and observed, and the tracks that result."""
