"""Figures and self-contained reports, drawn from stored results."""
