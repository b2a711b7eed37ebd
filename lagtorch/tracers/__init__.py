"""Tracer tracks: their type, their simulation and their files."""
