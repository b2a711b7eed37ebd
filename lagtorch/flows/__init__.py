"""Flows: a Fourier basis and the stochastic equations of its coefficients."""
