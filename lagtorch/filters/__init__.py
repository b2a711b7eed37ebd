"""Filters, one to a file, and the time loop that runs them."""
