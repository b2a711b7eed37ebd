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


@dataclass(frozen=True)
class DrifterSteps:
    """S steps. Each is the mean velocity between two fixes of one track, and stands halfway between them."""

    track: np.ndarray  # [S]
    start: np.ndarray  # [S]
    end: np.ndarray  # [S]
    position: np.ndarray  # [S, 2]
    velocity: np.ndarray  # [S, 2]

    def __len__(self) -> int:
        return len(self.track)

    @property
    def time(self) -> np.ndarray:
        """The middle of each step."""
        return (self.start + self.end) / 2

    @property
    def duration(self) -> np.ndarray:
        """How long each step lasts."""
        return self.end - self.start

    @cached_property
    def sites(self) -> np.ndarray:
        """Rows `[S, 4]` of x, y, time and duration."""
        return np.concatenate([self.position, np.stack([self.time, self.duration], axis=-1)], axis=-1)

    @property
    def usual_duration(self) -> float:
        """The median duration."""
        return float(np.median(self.duration))

    @property
    def speed(self) -> float:
        """A typical speed that a few wild steps do not sway."""
        speeds = np.hypot(*self.velocity.T)
        return float(np.quantile(speeds, 0.75) or speeds.max())

    @property
    def at_a_time(self) -> float:
        """How many steps are under way during a typical one."""
        started = np.searchsorted(np.sort(self.start), self.time, side="right")
        return float(np.median(started - np.searchsorted(np.sort(self.end), self.time, side="right")))

    def select(self, which: np.ndarray) -> "DrifterSteps":
        """Take some steps, by their indices or by a mask."""
        return DrifterSteps(
            self.track[which], self.start[which], self.end[which], self.position[which], self.velocity[which]
        )

    def followed(self) -> np.ndarray:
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
    by_track = pd.Series(intervals).groupby(paths.track[1:])
    own = by_track.transform("median").where(by_track.transform("count") >= 5).to_numpy()
    return intervals <= GAP_FACTOR * np.fmax(own, np.nanquantile(intervals, 0.5, method="lower"))


def join_fixes(paths: Paths, links: np.ndarray, length: float = 0.0) -> DrifterSteps:
    """Make the steps along the linked stretches of the paths, skipping fixes so that steps last about `length`."""
    stretch = np.concatenate([[0], np.cumsum(~links)])
    kept = np.arange(len(stretch))
    if length > 0:
        # One clock for all tracks, so that those that reported together still do.
        tick = np.floor((paths.time - paths.time.min()) / length + 1e-6)
        kept = np.flatnonzero(np.concatenate([[True], (np.diff(tick) > 0) | ~links]))
    joined = np.diff(stretch[kept]) == 0
    first = kept[:-1][joined]
    last = kept[1:][joined]
    middle = (paths.position[first] + paths.position[last]) / 2
    velocity = (paths.position[last] - paths.position[first]) / (paths.time[last] - paths.time[first])[:, None]
    return DrifterSteps(paths.track[first], paths.time[first], paths.time[last], middle, velocity)
