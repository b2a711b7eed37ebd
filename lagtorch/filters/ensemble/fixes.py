"""Tracks as the ensemble cycle takes them: the fixes of one time after another, already on the run's device."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from torch import Tensor

from lagtorch.devices import upload
from lagtorch.filters.context import Context

_BLOCK_FIXES = 20_000  # prepared and moved to the device at once


class FixesAtTime(NamedTuple):
    """The fixes of one time. The last axis of size 2L holds x and y of each tracer in turn."""

    time: float
    complete: bool  # whether every tracer of every run has a fix
    arrived: Tensor  # [B, 1, 2L]: true where there is a fix
    positions: Tensor  # [B, 1, 2L], within the square; zero where there is no fix
    usable: Tensor  # [B, 1, 2L]: 1 where the fix ends a displacement, and 0 elsewhere
    moves: Tensor  # [B, 1, 2L]: those displacements
    spans: Tensor  # [B, 2L]: the time that each took
    variance: Tensor  # [B, 2L]: of their errors; 1 where there is none
    total: Tensor  # [B, 1, 1]: the sum of `usable`


def first_positions(context: Context) -> Tensor:
    """Give the places where the tracers start, `[B, 1, 2L]`. One that has no fix yet waits at the origin."""
    return _in_square(context.tracks.positions[:, :1]).flatten(2).to(context.device, context.dtype)


def later_fixes(context: Context) -> Iterator[FixesAtTime]:
    """Yield the fixes of each later time at which any may arrive, and of the record's last time."""
    tracks = context.tracks
    length = max(_BLOCK_FIXES // (tracks.batch * tracks.tracers), 1)
    for start in range(1, len(tracks.fix_rows), length):
        yield from _prepare(context, tracks.fix_rows[start : start + length])


def _prepare(context: Context, rows: np.ndarray) -> Iterator[FixesAtTime]:
    tracks = context.tracks
    _, moves, spans, variance = tracks.displacements_at(rows)
    positions = tracks.positions[:, rows]
    arrived = positions.isfinite().all(-1, keepdim=True)

    def by_time(tensor: Tensor) -> Tensor:
        """From `[B, S, L, 2]`, or one number for both coordinates, to `[S, B, 1, 2L]`."""
        flat = tensor.expand_as(positions).flatten(2)
        return upload(flat.transpose(0, 1)[:, :, None].contiguous(), context.device, context.dtype)

    usable = by_time(spans[..., None] > 0)
    return map(
        FixesAtTime,
        tracks.times[rows].tolist(),
        arrived.transpose(0, 1).flatten(1).all(1).tolist(),
        by_time(arrived).bool(),
        by_time(_in_square(positions)),
        usable,
        by_time(moves),
        by_time(spans[..., None])[:, :, 0],
        by_time(variance.where(spans > 0, 1.0)[..., None])[:, :, 0],
        usable.sum(-1, keepdim=True),
    )


def _in_square(positions: Tensor) -> Tensor:
    return (positions % math.tau).nan_to_num(0.0)
