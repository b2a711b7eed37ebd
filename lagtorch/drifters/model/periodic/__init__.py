"""Simulated tracks of a named flow: `tracks` lays them out for the benchmark's filters, and `field` runs one."""
