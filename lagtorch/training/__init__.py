"""Training a filter that is a torch module. `loop.train` is the entry point, and docs/training.md the manual.

Words:
    record: One fresh truth, with the fixes that were taken in it.
    cycle: A filter's work from one time of fixes to the next.
    stream: A filter that cycles through one batch of records after another, without end.
    update: One step of the optimiser, on a few cycles of one stream.
"""
