"""Ensemble filters."""
