"""Cells: boxes that tile space and time, each with a kriging neighbourhood of its own."""

import math
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from lagtorch.drifters.model.sites import Sites
from lagtorch.parallel import Progress, map_in_threads

_OVERLAP = 0.08  # a cell fades out over this share of its size, on either side of each face
_PADDING = 0.05  # the written grid reaches this much beyond the steps


@dataclass(frozen=True)
class Cell:
    """A box in (x, y, time). Where it has no neighbour, it also serves everything beyond its face."""

    steps: np.ndarray  # indices of the steps whose middles lie in the box
    low: np.ndarray  # [3]
    high: np.ndarray  # [3]
    open_below: np.ndarray  # [3] whether the face at `low` has no neighbour
    open_above: np.ndarray  # [3]

    @property
    def margin(self) -> np.ndarray:
        """How far `[3]` the cell reaches beyond its faces."""
        return _OVERLAP * (self.high - self.low)

    @property
    def support(self) -> tuple[np.ndarray, np.ndarray]:
        """The corners `[3]` of the region in which the cell has any weight."""
        return (
            np.where(self.open_below, -np.inf, self.low - self.margin),
            np.where(self.open_above, np.inf, self.high + self.margin),
        )

    def weight(self, points: np.ndarray) -> np.ndarray:
        r"""Return the cell's weight `[P]` at points `[P, 3]`: 1 well inside, 1/2 on a face, and 0 outside its support.

        It is the product over the three axes of $\sin^2(\frac{\pi}{2} \min(d / 2 m, 1))$, where $d$ is the distance
        from the edge of the support and $m$ is the margin.
        """
        low, high = self.support
        depth = np.minimum(points - low, high - points) / (2 * self.margin)
        return np.prod(np.sin(np.clip(depth, 0, 1) * np.pi / 2) ** 2, axis=1)


def make_cells(points: np.ndarray, capacity: int, speed: float) -> list[Cell]:
    """Cut the box around some steps across its longest side, again and again, until each part holds few enough.

    Args:
        points: The middles `[S, 3]` of the steps, as (x, y, time).
        capacity: About the most steps that a cell may hold.
        speed: The distance that counts as much as one unit of time.

    Returns:
        Cells that together cover all space and time.
    """
    scale = np.array([1.0, 1.0, speed])
    extent = np.ptp(points, axis=0)
    extent[:2] = extent[:2].max()
    padding = _PADDING * np.where(extent > 0, extent, 1.0) * [1, 1, 1e-3]
    everywhere = np.ones(3, bool)
    whole = Cell(np.arange(len(points)), points.min(0) - padding, points.max(0) + padding, everywhere, everywhere)
    return list(_split(whole, points, capacity, scale))


def _split(cell: Cell, points: np.ndarray, capacity: int, scale: np.ndarray) -> Iterator[Cell]:
    inside = points[cell.steps]
    # The quantiles ignore a few stray steps, which would otherwise draw many cuts through a tight group.
    sides = (np.ptp(np.quantile(inside, [0.1, 0.9], axis=0), axis=0) + 1e-6 * np.ptp(inside, axis=0)) * scale
    parts = math.ceil(len(inside) / capacity)
    if parts == 1 or not sides.any():
        yield cell
        return
    axis = int(sides.argmax())
    cut = _cut_between(inside[:, axis], (parts // 2) / parts)
    is_below = inside[:, axis] < cut
    across = np.arange(3) == axis
    lower = replace(cell, high=np.where(across, cut, cell.high), open_above=cell.open_above & ~across)
    upper = replace(cell, low=np.where(across, cut, cell.low), open_below=cell.open_below & ~across)
    yield from _split(replace(lower, steps=cell.steps[is_below]), points, capacity, scale)
    yield from _split(replace(upper, steps=cell.steps[~is_below]), points, capacity, scale)


def _cut_between(values: np.ndarray, share: float) -> float:
    """Find a value between two distinct ones, with about this share of all values below it."""
    distinct, counts = np.unique(values, return_counts=True)
    last_below = np.abs(np.cumsum(counts)[:-1] - share * len(values)).argmin()
    middle = distinct[last_below : last_below + 2].mean()
    return float(max(middle, np.nextafter(distinct[last_below], np.inf)))


def blend(
    cells: list[Cell],
    sites: Sites,
    evaluate: Callable[[Cell, Sites], np.ndarray],
    width: int,
    threads: int,
    progress: Progress,
) -> np.ndarray:
    """Average what the cells say about each site, by their weights there.

    Args:
        cells: Cells whose supports together hold all the sites.
        sites: The N sites, at least one.
        evaluate: It gives the values `[n, V]` of one cell at the n sites in its support.
        width: V, the number of values at a site.
        threads: How many cells are worked on at once. Each gets one thread: more would mostly wait for each other.
        progress: It is told the share of the cells that are done.

    Returns:
        The values `[N, V]`.
    """
    sums = np.zeros((len(sites), width))
    weights = np.zeros((len(sites), 1))
    lock = threading.Lock()

    def add(task: tuple[Cell, Sites, np.ndarray], report: Progress) -> None:
        cell, inside, indices = task
        weight = cell.weight(inside.table()[:, :3])[:, None]
        values = weight * evaluate(cell, inside)
        with lock:
            sums[indices] += values
            weights[indices] += weight
        report(1.0)

    tasks = [(cell, *sites.within(*cell.support)) for cell in cells]
    tasks = [(cell, inside, indices) for cell, inside, indices in tasks if len(inside)]
    map_in_threads(add, tasks, min(threads, len(tasks)), progress)
    return np.divide(sums, weights, out=sums)
