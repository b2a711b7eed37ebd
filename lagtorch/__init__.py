"""Benchmarks for Lagrangian data assimilation."""
