"""The times and places at which a field is written."""

from dataclasses import dataclass

import numpy as np

from lagtorch.drifters.model.plane import Plane, longitudes_around
from lagtorch.drifters.model.record import DrifterRecord
from lagtorch.drifters.settings import in_time_unit
from lagtorch.errors import LagtorchError

MAX_VALUES = 10_000_000  # times x grid points
_MOST_TIMES = 500
_PADDING = 0.05
_CLOCK_STEPS = [1, 2, 5, 10, 15, 30] + [60 * n for n in (1, 2, 5, 10, 15, 30)] + [3600 * n for n in (1, 2, 3, 6, 12)]
_DAY = 86400.0


@dataclass(frozen=True)
class Grid:
    """T times and Y x X places. The axes are evenly spaced, in the plane or in longitude and latitude."""

    times: np.ndarray
    x: np.ndarray
    y: np.ndarray
    plane: Plane
    is_lonlat: bool

    @property
    def shape(self) -> tuple[int, int, int]:
        """T, Y and X."""
        return len(self.times), len(self.y), len(self.x)

    def coordinates(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the places `[Y X]` as the tracks gave theirs: as longitude and latitude, or as x and y."""
        nodes = self._nodes()
        return (nodes[:, 0], nodes[:, 1]) if self.is_lonlat else self.plane.unproject(nodes)

    def positions(self) -> np.ndarray:
        """Return the places `[Y X, 2]` in the plane, with x running fastest."""
        return self.plane.project(*self._nodes().T) if self.is_lonlat else self._nodes()

    def indices(self, positions: np.ndarray) -> np.ndarray:
        """Return the row and the column `[2, P]`, with fractions, at which places `[P, 2]` of the plane lie."""
        x, y = positions.T
        if self.is_lonlat:
            x, y = self.plane.unproject(positions)
            x = longitudes_around(x, float(self.x.mean()))
        return np.stack([(y - self.y[0]) / (self.y[1] - self.y[0]), (x - self.x[0]) / (self.x[1] - self.x[0])])

    def _nodes(self) -> np.ndarray:
        return np.stack(np.meshgrid(self.x, self.y), axis=-1).reshape(-1, 2)


def choose_grid(record: DrifterRecord) -> Grid:
    """Choose the times and places at which the field is written, by the record's settings."""
    side = record.settings.grid
    times = _choose_times(record)
    is_lonlat = record.settings.grid_type == "lonlat"
    if is_lonlat:
        x, y = np.linspace(*_lonlat_box(record.paths.position, record.plane), side).T
    elif record.named:
        x = y = np.arange(side) * 2 * np.pi / side
    else:
        x, y = np.linspace(*_box_around(record.paths.position), side).T
    return Grid(times, x, y, record.plane, is_lonlat)


def _lonlat_box(positions: np.ndarray, plane: Plane) -> tuple[np.ndarray, np.ndarray]:
    """The corners of a box in degrees. Its longitudes rise without a jump, so across the date line they pass 180."""
    if plane.centre is None:
        raise LagtorchError("grid_type=lonlat needs tracks in longitude and latitude, and these have x and y.")
    lon, lat = plane.unproject(positions)
    lon = longitudes_around(lon, plane.centre[0])
    scale = np.array([np.cos(np.radians(plane.centre[1])), 1])
    low, high = (corner / scale for corner in _box_around(np.column_stack([lon, lat]) * scale))
    if high[0] - low[0] > 180 or max(-low[1], high[1]) >= 90:
        raise LagtorchError(
            "These tracks pass too near a pole for a grid in longitude and latitude. Use grid_type=plane, or choose a "
            "region or period."
        )
    turn = [360 if low[0] < -180 else 0, 0]
    return low + turn, high + turn


def _box_around(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The corners of a box a little larger than the positions, and never much thinner than it is long."""
    low = positions.min(axis=0)
    high = positions.max(axis=0)
    half = (0.5 + _PADDING) * np.maximum(high - low, (high - low).max() / 4)
    return (low + high) / 2 - half, (low + high) / 2 + half


def _choose_times(record: DrifterRecord) -> np.ndarray:
    """Choose times within the record, `time_step` apart. By default they are round, and no denser than the fixes."""
    fixes = record.fixes
    side = record.settings.grid
    step = in_time_unit("time_step", record.settings.time_step, fixes)
    interval = record.paths.median_interval(record.links)
    first = record.paths.time.min()
    last = record.paths.time.max()
    most = MAX_VALUES // side**2
    if step is None:
        least = max(0.9 * interval, (last - first) / (min(_MOST_TIMES, most) - 1))
        unit = 1.0 if fixes.dated else fixes.given.seconds or 1.0
        step = _round_clock(least) if fixes.time_unit and unit == 1 else unit * _round_up(least / unit)
        # Fixes that are a whole step apart, say each noon, keep their own clock.
        ticks = (record.paths.time - first) / step
        if abs(step - interval) > 1e-6 * step or np.mean(np.abs(ticks - np.round(ticks)) < 1e-6) <= 0.9:
            aligned = np.ceil(first / step - 1e-9) * step
            first = aligned if aligned <= last else first
    count = np.floor((last - first) / step + 1e-9) + 1
    if count > most:
        unit_hint = ", in seconds or as in time_step=6h" if fixes.dated else ""
        raise LagtorchError(
            f"That time_step gives {count:,.0f} times, and a grid of {side} points a side may have {most:,}.\n"
            f"Raise time_step{unit_hint}, lower grid, or choose a period."
        )
    return np.minimum(np.round(first + step * np.arange(count), 9 - int(np.floor(np.log10(step)))), last)


def _round_up(value: float) -> float:
    decade = 10.0 ** np.floor(np.log10(value))
    return next(factor * decade for factor in (1, 2, 5, 10) if factor * decade >= value * (1 - 1e-9))


def _round_clock(seconds: float) -> float:
    if seconds < 1:
        return _round_up(seconds)
    return next((float(step) for step in _CLOCK_STEPS if step >= seconds), _DAY * _round_up(max(seconds / _DAY, 1)))
