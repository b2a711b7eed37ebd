"""Figures of the flow and its estimates, on the one seed of a table for which they were kept."""
