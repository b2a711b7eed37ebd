"""Rules that tell, from how a track moves, which of its fixes do not follow the flow.

Every rule takes a `Motion` and returns a mask of the fixes to drop. All are vectorised over the tracks.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

EARTH_RADIUS = 6_371_000.0
MAX_SPEED = 3.0  # m/s: above the fastest ocean currents, and below a ship under way
POSITION_ERROR = 30.0  # m: without it, the jitter of fixes a second apart would pass for speed
LONGEST_STRAY = 5  # fixes in a row
STILL_RADIUS = 150.0  # m
STILL_TIME = 12 * 3600.0  # s
STILL_STEPS = 8
LONGEST_PAUSE = 1800.0  # s, of a ship that is still under way
SHORT_LEG_TIME = 24 * 3600.0  # s
SHORT_LEG_SHARE = 0.1  # of the track's longest leg
FAR_SHARE = 0.02  # of all fixes
FAR_FACTOR = 5.0
FAR_DISTANCE = 500e3  # m


@dataclass(frozen=True)
class Motion:
    """Fixes sorted by track and time. Step i leads from fix i to fix i + 1.

    Attributes:
        track: The number of each fix's track, `[fixes]`.
        time: `[fixes]`.
        place: Cartesian positions `[fixes, 2 or 3]`, in which neither the date line nor the pole is special.
        max_speed: The highest believable speed.
        metric: Whether places are in metres and times in seconds.
    """

    track: np.ndarray
    time: np.ndarray
    place: np.ndarray
    max_speed: float
    metric: bool

    @property
    def position_error(self) -> float:
        return POSITION_ERROR * self.metric

    def select(self, keep: np.ndarray) -> "Motion":
        return replace(self, track=self.track[keep], time=self.time[keep], place=self.place[keep])

    def windows(self, duration: float, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """Pair each fix with the first of its track that is both `duration` and `steps` later, if there is one."""
        # One clock that runs through all tracks in turn lets a single search find every window's end.
        clock = np.concatenate([[0.0], np.cumsum(np.where(self.within_track, np.diff(self.time), 0))])
        start = np.arange(len(clock))
        end = np.maximum(np.searchsorted(clock, clock + duration), start + steps)
        whole = (end < len(clock)) & (self.track[np.minimum(end, len(clock) - 1)] == self.track)
        return start[whole], end[whole]

    def distance(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self.place[end] - self.place[start], axis=-1)

    def reachable(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Whether a drifter could get from each fix in `start` to the one in `end` in time."""
        return self.distance(start, end) <= self.max_speed * (self.time[end] - self.time[start]) + self.position_error

    @cached_property
    def within_track(self) -> np.ndarray:
        return np.diff(self.track) == 0

    @cached_property
    def step_length(self) -> np.ndarray:
        return np.linalg.norm(np.diff(self.place, axis=0), axis=-1)

    @cached_property
    def step_speed(self) -> np.ndarray:
        return self.step_length / np.where(self.within_track, np.diff(self.time), np.nan)

    @cached_property
    def too_fast(self) -> np.ndarray:
        return self.within_track & (self.step_length > self.max_speed * np.diff(self.time) + self.position_error)


def on_sphere(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """Turn degrees into Cartesian positions `[fixes, 3]`, in metres from the centre of the Earth."""
    lon = np.radians(longitude)
    lat = np.radians(latitude)
    return EARTH_RADIUS * np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def strays(motion: Motion) -> np.ndarray:
    """Mark a few fixes that leave the track and come back, impossibly fast at least one way."""
    count = len(motion.time)
    drop = np.zeros(count, dtype=bool)
    steps = np.flatnonzero(motion.too_fast)
    for length in range(1, LONGEST_STRAY + 1):
        before = np.union1d(steps, steps - length)
        before = before[(before >= 0) & (before + length + 1 < count)]
        after = before + length + 1
        shorter_jump = np.minimum(motion.step_length[before], motion.step_length[after - 1])
        returns = motion.distance(before, after) < shorter_jump / 2
        found = (motion.track[before] == motion.track[after]) & returns & motion.reachable(before, after)
        # A good fix between two strays looks like a stray itself. Go from the left, and trust the fix after a stray.
        trusted = -1
        for start in before[found]:
            if start >= trusted and not drop[start : start + length + 2].any():
                drop[start + 1 : start + length + 1] = True
                trusted = start + length + 1
    return drop


def loose_ends(motion: Motion) -> np.ndarray:
    """Mark a track's first or last few fixes, where they are out of reach of a longer run of fixes next to them."""
    starts = np.flatnonzero(np.concatenate([[True], motion.too_fast | ~motion.within_track]))
    sizes = np.diff(starts, append=len(motion.time))
    linked = np.diff(motion.track[starts]) == 0
    before = np.pad(sizes[:-1] * linked, (1, 0))  # the size of the run before, or 0 at the start of a track
    after = np.pad(sizes[1:] * linked, (0, 1))
    loose = (sizes <= LONGEST_STRAY) & (np.minimum(before, after) == 0) & (np.maximum(before, after) >= 2 * sizes)
    return np.repeat(loose, sizes)


def stationary(motion: Motion) -> np.ndarray:
    """Mark half a day or more in one spot: on the quay, ashore or aground.

    Sea ice does stop for days, so a halt in mid-track counts only if the track also shows a ride on a ship or in a car.
    """
    start, end = motion.windows(STILL_TIME, STILL_STEPS)
    if not len(start):
        return np.zeros(len(motion.time), dtype=bool)
    # Tides and inertial circles bring a drifter back in half a day, so look inside the window too.
    reach = np.max([motion.distance(start, start + (end - start) * k // 4) for k in (1, 2, 3, 4)], axis=0)
    still = reach < min(STILL_RADIUS, 0.05 * np.quantile(reach, 0.9))  # the radius shrinks in a slow flow
    halted = _covered(start[still], end[still] + 1, len(motion.time))
    index = np.arange(len(halted))
    from_start = index - np.searchsorted(motion.track, motion.track, "left")
    to_end = np.searchsorted(motion.track, motion.track, "right") - 1 - index
    at_an_end = np.minimum(from_start, to_end) < STILL_STEPS
    handled = np.isin(motion.track, motion.track[1:][motion.too_fast])
    return _runs_with(halted, at_an_end | handled)


def carried(motion: Motion) -> np.ndarray:
    """Mark rides on a ship: impossible steps, and the brisk ones around them as it slows, stops and goes on."""
    # Between fixes seconds apart, a ship moves less than the position error. Over a minute it does not.
    start, end = motion.windows(60.0 * motion.metric, 1)
    beyond = ~motion.reachable(start, end)
    in_fast_minute = _covered(start[beyond], end[beyond], len(motion.time) - 1)
    fast = motion.too_fast | (in_fast_minute & (motion.step_speed > motion.max_speed))
    if not fast.any():
        return np.zeros(len(motion.time), dtype=bool)
    usual = pd.Series(np.where(fast, np.nan, motion.step_speed)).groupby(motion.track[1:]).transform("median")
    brisk = motion.step_speed > np.fmax(3 * usual.to_numpy(), motion.max_speed / 6)
    brisk = fast | brisk & (motion.step_length > motion.position_error)
    earlier = np.flatnonzero(brisk)[:-1]
    later = np.flatnonzero(brisk)[1:]
    pause = (motion.track[earlier] == motion.track[later]) & (
        motion.time[later] - motion.time[earlier + 1] <= LONGEST_PAUSE * motion.metric
    )
    under_way = _runs_with(brisk | _covered(earlier[pause], later[pause], len(brisk)), fast)
    # A fix with a drifting step on one side is where the drifter was launched or picked up, and stays.
    drifting = np.pad(motion.within_track & ~under_way, 1)
    touched = np.pad(under_way, 1)
    return (touched[:-1] | touched[1:]) & ~drifting[:-1] & ~drifting[1:]


def short_legs(motion: Motion, leg: np.ndarray) -> np.ndarray:
    """Mark brief legs of a track that has a far longer one: a ship on station, or the walk from beach to car."""
    times = pd.Series(motion.time).groupby(leg)
    duration = times.transform("max") - times.transform("min")
    longest = duration.groupby(motion.track).transform("max")
    return (duration < np.minimum(SHORT_LEG_SHARE * longest, SHORT_LEG_TIME)).to_numpy()


def far_away(motion: Motion) -> np.ndarray:
    """Mark a few fixes with a wide empty space between them and all the rest, such as a test in another sea."""
    return outliers(np.linalg.norm(motion.place - np.median(motion.place, axis=0), axis=-1), FAR_DISTANCE)


def outliers(distance: np.ndarray, least_gap: float) -> np.ndarray:
    """Mark the few largest distances, if they are several times all the others and `least_gap` beyond them."""
    outer = np.sort(distance)[-int(FAR_SHARE * len(distance)) - 1 :]
    gaps = outer[1:] > np.maximum(FAR_FACTOR * outer[:-1], outer[:-1] + least_gap)
    return distance > (outer[gaps.argmax()] if gaps.any() else np.inf)


def _covered(start: np.ndarray, stop: np.ndarray, count: int) -> np.ndarray:
    """Mark the union of the ranges [start, stop)."""
    edges = np.bincount(start, minlength=count + 1) - np.bincount(stop, minlength=count + 1)
    return np.cumsum(edges)[:count] > 0


def _runs_with(mask: np.ndarray, marks: np.ndarray) -> np.ndarray:
    """Keep the unbroken runs of `mask` that hold at least one of `marks`."""
    run = np.cumsum(~mask)
    return mask & np.isin(run, run[mask & marks])
