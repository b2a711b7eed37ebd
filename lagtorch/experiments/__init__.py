"""The twin experiment: simulate a truth, filter its tracks, score the estimate."""
