"""Steps between successive fixes: the finite-difference velocities that a field is estimated from."""

from dataclasses import dataclass, fields

import numpy as np
import pandas as pd

from lagtorch.errors import LagtorchError

GAP_FACTOR = 3.5  # an interval this many times the usual one is a gap
_STEADY_HEADING = 0.5  # mean cosine of the turn between steps above which noise does not hide the flow
_FEWEST_TURNS = 100


@dataclass(frozen=True)
class Paths:
    """Fixes in a plane, sorted by track and then time."""

    track: np.ndarray  # [N] whole numbers
    leg: np.ndarray  # [N] changes with the track, and wherever the tracer left the flow for a while
    time: np.ndarray  # [N]
    position: np.ndarray  # [N, 2]

    def intervals(self) -> np.ndarray:
        """Time [N - 1] from each fix to the next; NaN from one leg to another."""
        return np.where(np.diff(self.leg) == 0, np.diff(self.time), np.nan)


@dataclass(frozen=True)
class Steps:
    """Each step is a velocity observed at the middle, in time and place, of two fixes of one track."""

    track: np.ndarray  # [S]
    start: np.ndarray  # [S]
    end: np.ndarray  # [S]
    position: np.ndarray  # [S, 2]
    velocity: np.ndarray  # [S, 2]

    def __len__(self) -> int:
        return len(self.track)

    @property
    def time(self) -> np.ndarray:
        return (self.start + self.end) / 2

    @property
    def duration(self) -> np.ndarray:
        return self.end - self.start

    @property
    def usual_duration(self) -> float:
        return float(np.median(self.duration))

    @property
    def speed(self) -> float:
        """A typical speed that a few wild steps do not sway."""
        speeds = np.hypot(*self.velocity.T)
        return float(np.quantile(speeds, 0.75) or speeds.max())

    @property
    def crowd(self) -> float:
        """How many steps are under way during a typical one."""
        started = np.searchsorted(np.sort(self.start), self.time, side="right")
        return float(np.median(started - np.searchsorted(np.sort(self.end), self.time, side="right")))

    def select(self, which: np.ndarray) -> "Steps":
        return Steps(*(getattr(self, field.name)[which] for field in fields(self)))

    def followed(self) -> np.ndarray:
        """Indices i of the steps that step i + 1 continues."""
        return np.flatnonzero((np.diff(self.track) == 0) & (self.start[1:] == self.end[:-1]))


def find_links(paths: Paths, max_gap: float | None = None) -> np.ndarray:
    """Whether [N - 1] each fix is joined to the next: they are on one track, with no gap between them."""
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


def make_steps(paths: Paths, links: np.ndarray, min_step: float | None = None) -> Steps:
    """The steps along the linked stretches of the paths. Fixes are skipped to make steps of about `min_step`.

    By default that happens only where successive steps are mostly noise.
    """
    if min_step is not None:
        steps = _steps_of(paths, links, min_step)
        if not len(steps):
            raise LagtorchError("min_step is longer than every unbroken stretch of track. Lower it.")
        return steps
    best = steps = _steps_of(paths, links, 0.0)
    length, best_heading = steps.usual_duration, _heading(steps)
    while best_heading < _STEADY_HEADING:
        length *= 2
        steps = _steps_of(paths, links, length)
        turns = len(steps.followed())
        if turns < _FEWEST_TURNS:
            break
        if _heading(steps) > best_heading + max(0.03, 1.5 / np.sqrt(turns)):
            best, best_heading = steps, _heading(steps)
    return best


def _steps_of(paths: Paths, links: np.ndarray, length: float) -> Steps:
    stretch = np.concatenate([[0], np.cumsum(~links)])
    kept = np.arange(len(stretch))
    if length > 0:
        # One clock for all tracks, so that those that reported together still do.
        tick = np.floor((paths.time - paths.time.min()) / length + 1e-6)
        kept = np.flatnonzero(np.concatenate([[True], (np.diff(tick) > 0) | ~links]))
    joined = np.diff(stretch[kept]) == 0
    first, last = kept[:-1][joined], kept[1:][joined]
    start, end = paths.time[first], paths.time[last]
    here, there = paths.position[first], paths.position[last]
    return Steps(paths.track[first], start, end, (here + there) / 2, (there - here) / (end - start)[:, None])


def _heading(steps: Steps) -> float:
    """The mean cosine of the turn from one step to the next: 0 for a random walk, 1 for smooth motion."""
    first = steps.followed()
    before, after = steps.velocity[first], steps.velocity[first + 1]
    sizes = np.hypot(*before.T) * np.hypot(*after.T)
    moving = sizes > 0
    return float(np.mean((before * after).sum(axis=1)[moving] / sizes[moving])) if moving.any() else 0.0
