"""From fixes on the periodic square to the `Tracks` that the benchmark's filters read."""

import heapq
import math
from dataclasses import replace

import numpy as np

from lagtorch.drifters.model.steps import Paths
from lagtorch.errors import LagtorchError

MAX_POSITIONS = 30_000_000  # times x tracers
_MOST_TICKS = 16  # in the usual interval between a tracer's fixes


def unwrap(paths: Paths) -> Paths:
    """Remove the jumps at the square's edges, by taking each move to the nearest image."""
    turns = np.cumsum(np.round(np.diff(paths.position, axis=0, prepend=0.0) / math.tau), axis=0)
    position = paths.position - math.tau * turns
    moves = np.hypot(*np.diff(position, axis=0)[np.isfinite(paths.intervals())].T)
    if len(moves) and np.median(moves) > math.pi / 2:
        raise LagtorchError(
            "Successive fixes are too far apart for the flow's square, whose side is 2 pi. Leave out flow to learn one."
        )
    return replace(paths, position=position)


def share_columns(paths: Paths, numbers: np.ndarray, pause: float) -> np.ndarray:
    """Give each of these tracks a column `[K]` of the array of positions.

    Args:
        paths: The fixes.
        numbers: The K tracks.
        pause: A new track may take over the column of one that ended more than this time before.
    """
    starts = paths.time[np.searchsorted(paths.track, numbers)]
    ends = paths.time[np.searchsorted(paths.track, numbers, side="right") - 1]
    columns = np.empty(len(numbers), int)
    free_from: list[tuple[float, int]] = []
    for track in np.argsort(starts, kind="stable"):
        is_free = free_from and free_from[0][0] < starts[track]
        columns[track] = heapq.heappop(free_from)[1] if is_free else len(free_from)
        heapq.heappush(free_from, (ends[track] + pause, columns[track]))
    return columns


def make_clock(times: np.ndarray, interval: float, columns: int) -> np.ndarray:
    """Choose the times at which a filter stops.

    These are the times of the fixes, and more in long gaps, so that a model is never stepped far at once. If the fixes
    have too many different times, the clock is an even one, with up to 16 ticks in the median `interval` between fixes.
    """
    times = np.unique(times)
    times = times[np.diff(times, prepend=-np.inf) > 1e-6 * interval]  # those that differ by rounding are one
    intervals = max(round((times[-1] - times[0]) / interval), 1)
    room = MAX_POSITIONS // columns
    if intervals >= room:
        raise LagtorchError(
            f"{columns:,} tracks at a time over {intervals + 1:,} times are more than the {MAX_POSITIONS:,} positions "
            "that a named flow takes. Choose a period."
        )
    most = intervals * min(_MOST_TICKS, (room - 1) // intervals) + 1
    counts = np.concatenate([[0], np.cumsum(np.maximum(np.rint(np.diff(times) / interval), 1))])
    if counts[-1] >= most:
        return np.linspace(times[0], times[-1], most)
    return np.interp(np.arange(counts[-1] + 1), counts, times)


def on_clock(
    paths: Paths, links: np.ndarray, clock: np.ndarray, numbers: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Enter each fix at the nearest tick. If that is not its own time, it is moved there along its track.

    Args:
        paths: The N fixes.
        links: Whether `[N - 1]` each fix is joined to the next.
        clock: The T ticks.
        numbers: The tracks to enter.
        columns: The column, out of L, of each of these.

    Returns:
        The positions `[T, L, 2]`, with NaN where there is no fix, and identities `[T, L]` that change at every gap.
    """
    positions = np.full((len(clock), columns.max() + 1, 2), np.nan)
    identities = np.zeros(positions.shape[:2], int)
    ticks = np.rint(np.interp(paths.time, clock, np.arange(len(clock)))).astype(int)
    velocity = np.zeros_like(paths.position)
    joined = np.flatnonzero(links)
    for fixes in (joined, joined + 1):  # the move that leads to a fix, if there is one, and otherwise the next
        velocity[fixes] = np.diff(paths.position, axis=0)[joined] / paths.intervals()[joined, None]
    moved = paths.position + velocity * (clock[ticks] - paths.time)[:, None]
    fixes = np.flatnonzero(np.isin(paths.track, numbers))
    column = columns[np.searchsorted(numbers, paths.track[fixes])]
    positions[ticks[fixes], column] = moved[fixes]
    is_start = np.concatenate([[True], ~links])[fixes]
    identities[ticks[fixes][is_start], column[is_start]] = 1
    return positions, identities.cumsum(axis=0)
