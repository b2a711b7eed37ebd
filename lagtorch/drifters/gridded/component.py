"""One component of a gridded velocity, which is read window by window so that its files may be larger than memory."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from lagtorch.drifters.gridded.axes import Axis, Bracket
from lagtorch.drifters.io.values.fills import is_fill
from lagtorch.errors import LagtorchError

_MARGIN = 16  # nodes around those that are needed, so that moving drifters stay in a window for a while
_VALUES_A_READ = 1_000_000
_VALUES_KEPT = 16_000_000
_LEAST_FILL = 999.0
_TIME_REACH = 0.5  # a daily mean that is dated noon stands for its whole day

Opener = Callable[[], AbstractContextManager[xr.Dataset]]


@dataclass(frozen=True)
class Part:
    """A variable in one file, with its coordinates in the units of the tracks."""

    label: str
    open: Opener
    variable: str
    levels: dict[str, int]  # the index that is taken along each other dimension
    dims: tuple[str | None, str, str]  # of time, y and x; None if the variable has one time or none
    times: np.ndarray  # empty if it has none
    y: np.ndarray
    x: np.ndarray
    factor: float  # that turns its values into the unit of the estimate

    def read(self, times: slice, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Read the values `[T, rows, columns]` at these places in the file. Missing ones are NaN."""
        time, y, x = self.dims
        wanted, order = np.unique(columns, return_inverse=True)
        with self.open() as dataset:
            variable = dataset[self.variable].variable.isel(self.levels | {y: slice(rows.min(), rows.max() + 1)})
            variable = variable.isel({time: times}) if time else variable
            pieces = [variable.isel({x: run}).load().transpose(..., y, x).to_numpy() for run in _runs(wanted)]
        values = np.concatenate(pieces, axis=-1, dtype=np.float32)[..., rows - rows.min(), :][..., order]
        if (np.abs(values) >= _LEAST_FILL).any():
            values[is_fill(values)] = np.nan
        return self.factor * values.reshape(-1, len(rows), len(columns))


class Window(NamedTuple):
    """The values `[rows, columns]` of one time, from the node (row, column) on."""

    row: int
    column: int
    values: np.ndarray


class Component:
    """A variable over time, y and x. Its parts share a grid, and each has some of the times.

    Attributes:
        time: None if the variable has only one time, or none. It then holds at all times.
    """

    def __init__(self, parts: Sequence[Part], is_longitude: bool) -> None:
        first = parts[0]
        self.x = Axis(first.x, is_longitude)
        self.y = Axis(first.y)
        for part in parts[1:]:
            if not (_same(part.x, first.x, self.x.step) and _same(part.y, first.y, self.y.step)):
                raise LagtorchError(f"{part.label} and {first.label} have different grids. Give files of one grid.")
            if not (len(part.times) and len(first.times)):
                raise LagtorchError(f"{part.label} and {first.label} both hold {part.variable!r}, and one has no time.")
        times = np.concatenate([part.times for part in parts])
        self.time = Axis(times, reach=_TIME_REACH) if len(np.unique(times)) > 1 else None
        self.repeats = len(times) - len(np.unique(times))
        stored = [(part, index) for part in parts for index in range(max(len(part.times), 1))]
        self._frames = [stored[place] for place in self.time.order] if self.time else stored[:1]
        self._numbers = {(id(part), index): number for number, (part, index) in enumerate(self._frames)}
        self._windows: dict[int, Window] = {}
        self._kept = 0

    def at(self, x: np.ndarray, y: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Interpolate linearly at N places and times. The result is NaN outside the grid and on its land."""
        column = self.x.bracket(x)
        row = self.y.bracket(y)
        frame = self.time.bracket(times) if self.time else Bracket(np.zeros(len(x), int), np.zeros(len(x)))
        inside = np.flatnonzero(np.isfinite(column.share + row.share + frame.share))
        inside = inside[np.argsort(frame.lower[inside], kind="stable")]
        result = np.full(len(x), np.nan)
        if not len(inside):
            return result
        # One read serves many times, so its window takes in the places of all of them.
        span = (self.y.span(row.lower[inside], _MARGIN), self.x.span(column.lower[inside], _MARGIN))
        for group in np.split(inside, np.flatnonzero(np.diff(frame.lower[inside])) + 1):
            rows = Bracket(row.lower[group], row.share[group])
            columns = Bracket(column.lower[group], column.share[group])
            result[group] = 0
            for number, weight in enumerate((1 - frame.share[group], frame.share[group]), frame.lower[group[0]]):
                if weight.any():
                    window = self._windows.get(number)
                    if window is None or not self._holds(window, rows, columns):
                        window = self._read(number, *span)
                    result[group] += np.where(weight > 0, weight * self._in_window(window, rows, columns), 0)
        return result

    def _in_window(self, window: Window, row: Bracket, column: Bracket) -> np.ndarray:
        """Interpolate between the nodes that have values. Where those have under half of the weight, there is land."""
        total = np.zeros(len(row.lower))
        weights = np.zeros(len(row.lower))
        for rows, row_weight in _corners(row, window.row, self.y):
            for columns, column_weight in _corners(column, window.column, self.x):
                values = window.values[rows, columns]
                weight = row_weight * column_weight * np.isfinite(values)
                total += weight * np.where(weight > 0, values, 0)
                weights += weight
        return total / np.where(weights >= 0.5, weights, np.nan)

    def _holds(self, window: Window, row: Bracket, column: Bracket) -> bool:
        height, width = window.values.shape
        has_rows = all(rows.max() < height for rows, _ in _corners(row, window.row, self.y))
        return has_rows and all(columns.max() < width for columns, _ in _corners(column, window.column, self.x))

    def _read(self, number: int, rows: np.ndarray, columns: np.ndarray) -> Window:
        """Read the window of these nodes, at this time and at those beside it in its file."""
        part, index = self._frames[number]
        count = max(_VALUES_A_READ // (len(rows) * len(columns)), 1)
        first = index // count * count
        block = part.read(slice(first, first + count), self.y.order[rows], self.x.order[columns])
        self._kept += block.size
        if self._kept > _VALUES_KEPT:
            self._windows.clear()
            self._kept = block.size
        for place, values in enumerate(block, first):
            if (id(part), place) in self._numbers:
                self._windows[self._numbers[id(part), place]] = Window(rows[0], columns[0], values)
        return self._windows[number]


def _corners(bracket: Bracket, first: int, axis: Axis) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The lower and then the upper nodes, counted from the `first` of a window, with their weights."""
    yield (bracket.lower - first) % len(axis), 1 - bracket.share
    yield (bracket.lower + 1 - first) % len(axis), bracket.share


def _runs(rising: np.ndarray) -> list[slice]:
    """Cut indices into runs of successive ones. A window across the seam of the longitudes has two."""
    return [slice(run[0], run[-1] + 1) for run in np.split(rising, np.flatnonzero(np.diff(rising) > 1) + 1)]


def _same(first: np.ndarray, second: np.ndarray, step: float) -> bool:
    return first.shape == second.shape and bool(np.abs(first - second).max() < 0.01 * step)
