"""Learning that decides as it goes takes the runs of a batch one at a time."""

from collections.abc import Iterator
from dataclasses import replace

from lagtorch.filters.base import Context


def single_runs(context: Context) -> Iterator[Context]:
    """A context for each run, with its share of the progress."""
    for run in range(context.batch):
        rows = slice(run, run + 1)
        streams = replace(context.streams, seeds=context.streams.seeds[rows])
        part = context.during(run / context.batch, (run + 1) / context.batch)
        yield replace(part, tracks=context.tracks.select(rows), streams=streams)
