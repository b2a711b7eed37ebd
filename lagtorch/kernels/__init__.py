"""Fused CPU time loops. They work on NumPy arrays of one seed and release the GIL."""
