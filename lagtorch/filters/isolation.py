"""Copies for a user's filter, so that nothing it does to what it is given reaches anything else."""

import copy
from dataclasses import replace
from functools import cached_property

from torch import Size, Tensor

from lagtorch.filters.context import Context
from lagtorch.tracers.tracks import Tracks


class LentTracks(Tracks):
    """Tracks whose positions are copied when they are first read. Most filters never read them, and they are large."""

    def __init__(self, original: Tracks, reads: list[bool]) -> None:
        shared = {"positions", "_links"}
        vars(self).update({name: copy.deepcopy(value) for name, value in vars(original).items() if name not in shared})
        self._lent_shape = original.positions.shape
        # These are methods, so that a deep copy of the tracks still reports to the same list.
        self._note_read = reads.append
        self._copy_positions = original.positions.clone

    @cached_property
    def positions(self) -> Tensor:  # type: ignore[override]
        self._note_read(True)
        return self._copy_positions()

    @property
    def _shape(self) -> Size:
        return self.positions.shape if "positions" in vars(self) else self._lent_shape


def isolate(context: Context, lend_scored: bool, scored_reads: list[bool]) -> Context:
    """Replace all that a filter could change in a context by copies.

    Args:
        context: What a built-in filter would get.
        lend_scored: Whether the filter's own code is handed the scored tracks, and not just one step at a time.
        scored_reads: Gets an entry when the filter's own code reads the scored positions.
    """
    basis, flow = copy.deepcopy((context._basis, context._flow), _shared_for_gradients(context))
    training = LentTracks(context._training or context.tracks, [] if context._training else scored_reads)
    tracks = LentTracks(context.tracks, scored_reads) if lend_scored else context.tracks
    return replace(context, tracks=tracks, _training=training, _basis=basis, _flow=flow)


def _shared_for_gradients(context: Context) -> dict[int, object]:
    """A deep copy would cut the flow's parameters off from their gradients. A clone does not."""
    attributes = vars(context._flow).values() if context._flow is not None else ()
    return {id(value): value.clone() for value in attributes if isinstance(value, Tensor)}
