"""The engine: simulate a truth, filter its tracks, and score the estimates against that truth.

An `Experiment` is what the user asks for, as plain data. `run.Setup` builds from it a `Problem` (the flow, and how it
is observed) and the filters. A `Twin` is a problem's truth and tracks for some seeds, and `evaluate` runs one filter
on it. `stored/` adds a results folder to this, and `benchmark.py` is the entry from Python.
"""
