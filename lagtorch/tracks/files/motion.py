"""Rules that tell, from how a track moves, which of its fixes do not follow the flow.

Every rule takes a `Motion` and returns a mask of the fixes to drop. All are vectorised over the tracks.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

EARTH_RADIUS = 6_371_000.0
MAX_SPEED = 3.0  # m/s: above the fastest ocean currents, and below a ship under way
POSITION_ERROR = 30.0  # m: without it, the jitter of fixes a second apart would pass for speed
LONGEST_STRAY = 5  # fixes in a row
STILL_RADIUS, STILL_TIME, STILL_STEPS = 150.0, 12 * 3600.0, 4
SHORT_LEG_TIME, SHORT_LEG_SHARE = 24 * 3600.0, 0.1
FAR_SHARE, FAR_FACTOR, FAR_DISTANCE = 0.02, 5.0, 500e3


@dataclass(frozen=True)
class Motion:
    """Fixes sorted by track and time. Step i leads from fix i to fix i + 1."""

    track: np.ndarray
    time: np.ndarray
    place: np.ndarray  # [fixes, 2 or 3], Cartesian, so that neither the date line nor the pole is special
    max_speed: float
    position_error: float

    def select(self, keep: np.ndarray) -> "Motion":
        return Motion(self.track[keep], self.time[keep], self.place[keep], self.max_speed, self.position_error)

    def distance(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self.place[end] - self.place[start], axis=-1)

    def reachable(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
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
    lon, lat = np.radians(longitude), np.radians(latitude)
    return EARTH_RADIUS * np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def strays(motion: Motion) -> np.ndarray:
    """A few fixes that leave the track and come back, impossibly fast at least one way. The shortest run explains it."""
    count = len(motion.time)
    drop = np.zeros(count, dtype=bool)
    steps = np.flatnonzero(motion.too_fast)
    for length in range(1, LONGEST_STRAY + 1):
        before = np.union1d(steps, steps - length)
        before = before[(before >= 0) & (before + length + 1 < count)]
        after = before + length + 1
        out, back = motion.step_length[before], motion.step_length[after - 1]
        returns = motion.distance(before, after) < np.minimum(out, back) / 2
        found = (motion.track[before] == motion.track[after]) & returns & motion.reachable(before, after)
        # A good fix between two strays looks like a stray itself. Go from the left, and trust the fix after a stray.
        trusted = -1
        for start in before[found]:
            if start >= trusted and not drop[start : start + length + 2].any():
                drop[start + 1 : start + length + 1] = True
                trusted = start + length + 1
    return drop


def loose_ends(motion: Motion) -> np.ndarray:
    """A track's first or last fix, where it is out of reach of the rest and the rest goes on at a believable speed."""
    fast, linked = (np.pad(steps, 2) for steps in (motion.too_fast, motion.within_track))
    first = ~linked[1:-2] & fast[2:-1] & ~fast[3:]
    last = ~linked[2:-1] & fast[1:-2] & ~fast[:-3]
    return first | last


def stationary(motion: Motion) -> np.ndarray:
    """Half a day or more in one spot: on the quay, ashore or aground."""
    count = len(motion.time)
    # One clock that runs through all tracks in turn lets a single search find every window's end.
    clock = np.concatenate([[0.0], np.cumsum(np.where(motion.within_track, np.diff(motion.time), 0))])
    start = np.arange(count)
    end = np.maximum(np.searchsorted(clock, clock + STILL_TIME), start + STILL_STEPS)
    whole = (end < count) & (motion.track[np.minimum(end, count - 1)] == motion.track)
    start, end = start[whole], end[whole]
    if not len(start):
        return np.zeros(count, dtype=bool)
    # Tides and inertial circles bring a drifter back in half a day, so look inside the window too.
    reach = np.max([motion.distance(start, start + (end - start) * k // 4) for k in (1, 2, 3, 4)], axis=0)
    still = reach < min(STILL_RADIUS, 0.05 * np.quantile(reach, 0.9))  # in a slow flow, slow is not still
    edges = np.bincount(start[still], minlength=count + 1) - np.bincount(end[still] + 1, minlength=count + 1)
    return np.cumsum(edges)[:count] > 0


def carried(motion: Motion) -> np.ndarray:
    """Fixes under way: between impossible steps, or the brisk steps around them as a ship gathers and loses speed."""
    if not motion.too_fast.any():
        return np.zeros(len(motion.time), dtype=bool)
    drift = pd.Series(np.where(motion.too_fast, np.nan, motion.step_speed))
    usual = drift.groupby(motion.track[1:]).transform("median").to_numpy()
    brisk = motion.too_fast | (motion.step_speed > np.fmax(3 * usual, motion.max_speed / 6))
    run = np.cumsum(~brisk)
    under_way = brisk & np.isin(run, run[motion.too_fast])
    # A fix with a drifting step on one side is where the drifter was launched or picked up, and stays.
    drifting = np.pad(motion.within_track & ~under_way, 1)
    touched = np.pad(under_way, 1)
    return (touched[:-1] | touched[1:]) & ~drifting[:-1] & ~drifting[1:]


def short_legs(motion: Motion, leg: np.ndarray) -> np.ndarray:
    """Brief legs of a track that has a far longer one: a ship on station, or the walk from the beach to the car."""
    times = pd.Series(motion.time).groupby(leg)
    duration = times.transform("max") - times.transform("min")
    longest = duration.groupby(motion.track).transform("max")
    return (
        (duration < SHORT_LEG_SHARE * longest) & (duration < SHORT_LEG_TIME) | (duration == 0) & (longest > 0)
    ).values


def far_away(motion: Motion) -> np.ndarray:
    """A few fixes with a wide empty space between them and all the rest, such as a test in another sea."""
    distance = np.linalg.norm(motion.place - np.median(motion.place, axis=0), axis=-1)
    outer = np.sort(distance)[-int(FAR_SHARE * len(distance)) - 1 :]
    gaps = outer[1:] > np.maximum(FAR_FACTOR * outer[:-1], outer[:-1] + FAR_DISTANCE)
    return distance > (outer[gaps.argmax()] if gaps.any() else np.inf)
