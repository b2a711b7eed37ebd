"""Which steps matter where: cells that tile space and time, and the steps around each of them."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from lagtorch.drifters.model.steps import Steps

# Large eddies come and go quickly for their size and small ones linger, so no one exchange rate between time and
# distance suits all bands. Neighbours are taken in turn at each of these multiples of the tracers' speed.
_SPEED_FACTORS = (300.0, 10.0, 0.3)
_OVERLAP = 0.3  # share of the smaller side of a cut


class Neighbours:
    def __init__(self, steps: Steps) -> None:
        self._points = np.column_stack([steps.position, (steps.time - steps.time.min()) * steps.speed])
        self._end = steps.end
        self._scales = [np.array([1, 1, factor]) for factor in _SPEED_FACTORS]
        self._trees = [KDTree(self._points * scale) for scale in self._scales]

    def simultaneous(self, index: int, count: int) -> np.ndarray:
        """The steps nearest to one step, where closeness in time counts most. It comes first."""
        return self._nearest(0, np.array([index]), count)[0]

    def around(self, core: np.ndarray, count: int, ended_by: float = np.inf) -> np.ndarray:
        """Up to `count` steps: the core, then each core step's nearest, then each one's second nearest, and so on."""
        depth = max(8, 4 * count // len(core))
        while True:
            ranked = np.concatenate([self._nearest(tree, core, depth) for tree in range(len(self._trees))]).T.ravel()
            chosen = pd.unique(np.concatenate([core, ranked]))
            chosen = chosen[self._end[chosen] <= ended_by]
            if len(chosen) >= count or depth >= 2 * count:
                return chosen[:count]
            depth *= 4

    def _nearest(self, tree: int, indices: np.ndarray, count: int) -> np.ndarray:
        found = self._trees[tree].query(self._points[indices] * self._scales[tree], min(count, len(self._points)))[1]
        return np.reshape(found, (len(indices), -1))


class _Cut(NamedTuple):
    axis: int
    threshold: float
    margin: float  # within this distance of the threshold, both sides have a say
    lower: "_Cut | int"  # a further cut, or a cell's number
    upper: "_Cut | int"


class Cells:
    """A tiling of all space and time in which no cell holds more than `capacity` steps.

    Time is cut first. Space is cut only where more steps than that are under way at once, and there the cells overlap
    and fade into each other, so that a map has no seams.
    """

    def __init__(self, steps: Steps, capacity: int) -> None:
        self._points = np.column_stack([steps.position, steps.time])
        self._capacity, self._duration = capacity, steps.usual_duration
        self.members: list[np.ndarray] = []
        self.last_time: list[float] = []
        self._root = self._split(np.arange(len(steps)), np.inf)

    def _split(self, indices: np.ndarray, last_time: float) -> _Cut | int:
        points = self._points[indices]
        extent = np.ptp(points, axis=0)
        if len(indices) <= self._capacity or not extent.any():
            self.members.append(indices[: self._capacity])
            self.last_time.append(last_time)
            return len(self.members) - 1
        in_time = extent[2] > 0.75 * self._duration or not extent[:2].any()
        axis = 2 if in_time else int(extent[:2].argmax())
        threshold = _threshold(points[:, axis])
        offset = points[:, axis] - threshold
        margin = 0.0 if in_time else _OVERLAP * min(-offset.min(), offset.max())
        lower = self._split(indices[offset <= 0], threshold if in_time else last_time)
        return _Cut(axis, threshold, margin, lower, self._split(indices[offset > 0], last_time))

    def locate(self, position: np.ndarray, time: np.ndarray) -> list[tuple[int, np.ndarray, np.ndarray]]:
        """Each cell that holds any of these points, with their indices and weights. A point's weights sum to one."""
        coordinates, found = (*position.T, time), []
        pending = [(self._root, np.arange(len(time)), np.ones(len(time)))]
        while pending:
            node, indices, weights = pending.pop()
            if not len(indices):
                continue
            if isinstance(node, int):
                found.append((node, indices, weights))
                continue
            offset = coordinates[node.axis][indices] - node.threshold
            above = (1 + np.sin(np.clip(offset / node.margin, -1, 1) * np.pi / 2)) / 2 if node.margin else offset > 0
            for side, share in ((node.upper, above), (node.lower, 1 - above)):
                inside = share > 0
                pending.append((side, indices[inside], (weights * share)[inside]))
        return found


def _threshold(values: np.ndarray) -> float:
    """A value near the median that parts the values, in the widest opening there, so that clusters stay whole."""
    ordered = np.sort(values)
    openings = np.diff(ordered)
    off_centre = np.abs(np.arange(1, len(ordered)) / len(ordered) - 0.5)
    central = openings * (off_centre <= 0.15)
    cut = central.argmax() if central.any() else np.where(openings > 0, off_centre, 1).argmin()
    middle = ordered[cut] + openings[cut] / 2
    return float(middle if middle < ordered[cut + 1] else ordered[cut])
