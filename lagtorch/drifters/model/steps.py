"""Steps between successive fixes: the finite-difference velocities that a field is estimated from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from lagtorch.errors import LagtorchError

GAP_FACTOR = 3.5  # an interval this many times the usual one is a gap


@dataclass(frozen=True)
class Paths:
    """Fixes in a plane, sorted by track and then time."""

    track: np.ndarray  # [N] whole numbers
    leg: np.ndarray  # [N] changes with the track, and wherever the tracer left the flow for a while
    time: np.ndarray  # [N]
    position: np.ndarray  # [N, 2]

    def intervals(self) -> np.ndarray:
        """Return the time `[N - 1]` from each fix to the next, and NaN from one leg to another."""
        return np.where(np.diff(self.leg) == 0, np.diff(self.time), np.nan)

    def median_interval(self, links: np.ndarray) -> float:
        """Return the median time between two fixes that `links` `[N - 1]` joins."""
        return float(np.median(self.intervals()[links]))


@dataclass(frozen=True)
class DrifterSteps:
    """S steps. Each is the mean velocity between two fixes of one track, and stands halfway between them."""

    track: np.ndarray  # [S]
    start: np.ndarray  # [S]
    end: np.ndarray  # [S]
    position: np.ndarray  # [S, 2]
    velocity: np.ndarray  # [S, 2]
    steering: np.ndarray | None = None  # [S, 2, 2] how a coast steers the flow at each step, if one does

    def __len__(self) -> int:
        return len(self.track)

    @property
    def time(self) -> np.ndarray:
        """The middle of each step."""
        return (self.start + self.end) / 2

    @property
    def span(self) -> np.ndarray:
        """The time `[S]` between the two fixes of each step."""
        return self.end - self.start

    @cached_property
    def sites(self) -> np.ndarray:
        """The sites `[S, 4]` of the steps: x, y, time and span."""
        return np.concatenate([self.position, np.stack([self.time, self.span], axis=-1)], axis=-1)

    @property
    def median_span(self) -> float:
        """The median time between the two fixes of a step."""
        return float(np.median(self.span))

    @property
    def speed(self) -> float:
        """The upper quartile of the speeds, which outliers do not sway."""
        speeds = np.hypot(*self.velocity.T)
        return float(np.quantile(speeds, 0.75) or speeds.max())

    @property
    def concurrent_count(self) -> float:
        """How many steps are under way during a typical one."""
        started = np.searchsorted(np.sort(self.start), self.time, side="right")
        return float(np.median(started - np.searchsorted(np.sort(self.end), self.time, side="right")))

    def select(self, which: np.ndarray) -> "DrifterSteps":
        """Take some steps, by their indices or by a mask."""
        columns = (self.track, self.start, self.end, self.position, self.velocity)
        track, start, end, position, velocity = (column[which] for column in columns)
        return DrifterSteps(
            track, start, end, position, velocity, None if self.steering is None else self.steering[which]
        )

    def to_bands(self, weights: np.ndarray) -> np.ndarray:
        """Turn weights `[S, 2, K]` of the flow at the steps into weights of the flow before a coast steers it."""
        return weights if self.steering is None else self.steering.swapaxes(1, 2) @ weights

    def with_successor(self) -> np.ndarray:
        """List the indices i of the steps that step i + 1 continues."""
        return np.flatnonzero((np.diff(self.track) == 0) & (self.start[1:] == self.end[:-1]))


def find_links(paths: Paths, max_gap: float | None = None) -> np.ndarray:
    """Tell `[N - 1]` which fixes are joined to the next: those on one track, with no gap between them."""
    intervals = paths.intervals()
    if np.isnan(intervals).all():
        raise LagtorchError("No track has two fixes, so there is no motion to learn from. Check columns.id.")
    if max_gap is not None:
        if max_gap < np.nanmin(intervals):
            raise LagtorchError(
                f"max_gap is below the shortest time between fixes, {np.nanmin(intervals):g}. Raise it."
            )
        return intervals <= max_gap * (1 + 1e-9)
    # Instruments report at different rates, so a track that is long enough to show its own rate is judged by it.
    per_track = pd.Series(intervals).groupby(paths.track[1:])
    own = per_track.transform("median").where(per_track.transform("count") >= 5).to_numpy()
    return intervals <= GAP_FACTOR * np.fmax(own, np.nanquantile(intervals, 0.5, method="lower"))


def segment_numbers(links: np.ndarray) -> np.ndarray:
    """Number `[N]` each fix by its segment, given whether `[N - 1]` it is joined to the next."""
    return np.concatenate([[0], np.cumsum(~links)])


def join_fixes(paths: Paths, links: np.ndarray, span: float = 0.0) -> DrifterSteps:
    """Make the steps along each segment.

    Fixes at $(x_1, t_1)$ and $(x_2, t_2)$ give the velocity $(x_2 - x_1) / (t_2 - t_1)$, at the middle of the two.

    Args:
        paths: The N fixes.
        links: Whether `[N - 1]` each fix is joined to the next.
        span: Fixes are skipped so that steps last about this time. With 0, all are used.
    """
    segment = segment_numbers(links)
    kept = np.arange(len(segment))
    if span > 0:
        # One clock for all tracks, so that those that reported together still do.
        tick = np.floor((paths.time - paths.time.min()) / span + 1e-6)
        kept = np.flatnonzero(np.concatenate([[True], (np.diff(tick) > 0) | ~links]))
    joined = np.diff(segment[kept]) == 0
    first = kept[:-1][joined]
    last = kept[1:][joined]
    middle = (paths.position[first] + paths.position[last]) / 2
    velocity = (paths.position[last] - paths.position[first]) / (paths.time[last] - paths.time[first])[:, None]
    return DrifterSteps(paths.track[first], paths.time[first], paths.time[last], middle, velocity)
