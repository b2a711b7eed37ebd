"""The members' velocities at their own places, interpolated from nodes that they all share.

A draw is costly at one site, and hardly more so for all members at once. So the draws are evaluated on a lattice in
space and time, but only at the nodes that some member is near. They are interpolated by cubics in space, and linearly
in time.
"""

import math
from collections.abc import Callable

import numpy as np

from lagtorch.drifters.model.learned.bands import BandModel

_TOLERANCE = 0.002  # the share of the flow's variance that interpolation may get wrong, in space and again in time
_WIDEST_CLOUD = 4  # spacings in a standard deviation of one start's members; a wider cloud skips nodes
_CORNERS = np.mgrid[-1:3, -1:3, 0:2].reshape(3, -1).T  # [32, 3] the nodes around a cell


def resolution(model: BandModel) -> tuple[float, float]:
    """Return the spacing in space and the interval in time with which a lattice resolves a model's flow."""
    share = (model.variance / model.variance.sum()).numpy()
    length, time_scale = model.length.numpy(), model.time_scale.numpy()
    frequency = np.pad(model.frequency.numpy(), (len(share) - len(model.frequency), 0))
    trials = np.geomspace(1e-3, 1, 200)[:, None]
    spacing = trials * length.max()
    interval = trials * time_scale.max()
    # These are the leading terms of the mean square error in each band, over its variance.
    in_space = 0.3 * (spacing / length) ** 8
    in_time = (interval / time_scale) ** 2 / 12 + (interval * frequency) ** 4 / 120
    return _largest(spacing, in_space.clip(max=1) @ share), _largest(interval, in_time.clip(max=1) @ share)


def _largest(trials: np.ndarray, errors: np.ndarray) -> float:
    return float(trials[errors <= _TOLERANCE].max(initial=trials.min()))


class Lattice:
    """A lattice whose nodes are evaluated when they are needed, and forgotten when the members have moved on.

    Args:
        evaluate: It gives the complex velocities `[N, M]` of all members at sites `[N, 4]`.
        spacing: The distance between nodes.
        interval: The time between them.
        origin: A time that lies on the lattice.
    """

    def __init__(
        self, evaluate: Callable[[np.ndarray], np.ndarray], spacing: float, interval: float, origin: float
    ) -> None:
        self._evaluate = evaluate
        self._size = np.array([spacing, spacing, interval])
        self._origin = np.array([0, 0, origin])
        self._nodes = np.empty((0, 3), np.int64)
        self._values = np.empty((0, 0), np.complex64)

    def __call__(self, places: np.ndarray, times: np.ndarray, is_wanted: np.ndarray) -> np.ndarray:
        """Give each member's velocity at its own place.

        Args:
            places: The places `[P, M, 2]` of the M members of P starts.
            times: Their times `[P, M]`.
            is_wanted: Which `[P, M]` of them are asked about, W in all.

        Returns:
            The velocities `[W]`.
        """
        start, member = np.nonzero(is_wanted)
        # A cloud is spread by eddies of its own size, so a wide one loses little with every second or fourth node.
        width = np.sqrt(places.var(axis=1).mean(axis=1)) / (_WIDEST_CLOUD * self._size[0])
        stride = np.ones((len(start), 3), np.int64)
        stride[:, :2] = 2 ** np.ceil(np.log2(width.clip(min=1)))[start, None]
        scaled = (np.column_stack([places[is_wanted], times[is_wanted]]) - self._origin) / (self._size * stride)
        lowest = np.floor(scaled).astype(np.int64)

        some, cell = _distinct(np.column_stack([lowest, stride[:, 0]]))
        corners = ((lowest[some, None] + _CORNERS) * stride[some, None]).reshape(-1, 3)
        some, node = _distinct(corners)
        self._move_to(corners[some])

        rows = node.reshape(-1, len(_CORNERS))[cell]
        values = self._values.take(rows * places.shape[1] + member[:, None]).reshape(-1, 16, 2)
        x, y, later = (scaled - lowest).T.astype(np.float32)
        weights = (_cubic(x)[:, :, None] * _cubic(y)[:, None]).reshape(-1, 1, 16)
        before, after = (weights @ values.view(np.float32)).view(np.complex64)[:, 0].T
        return before + later * (after - before)

    def _move_to(self, nodes: np.ndarray) -> None:
        """Hold the values at these nodes `[N, 3]`, and evaluate those that are new."""
        known = len(self._nodes)
        first, number = _distinct(np.concatenate([self._nodes, nodes]))
        rows = first[number[known:]]
        is_new = rows >= known
        if is_new.any():
            sites = np.pad(self._origin + self._size * nodes[is_new], [(0, 0), (0, 1)])
            new = self._evaluate(sites).astype(np.complex64)
            self._values = np.concatenate([self._values, new]) if known else new
            rows[is_new] = known + np.arange(len(new))
        self._nodes = nodes
        self._values = self._values[rows]


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The index of the first of each distinct row of whole numbers `[N, D]`, and which of them each row is."""
    columns = [column - column.min() for column in rows.T]
    sizes = [int(column.max()) + 1 for column in columns]
    if math.prod(sizes) >= 2**62:  # one number for each row is far faster to sort, but cannot hold such a range
        return np.unique(rows, axis=0, return_index=True, return_inverse=True)[1:]
    return np.unique(np.ravel_multi_index(columns, sizes), return_index=True, return_inverse=True)[1:]


def _cubic(x: np.ndarray) -> np.ndarray:
    """Lagrange's weights `[N, 4]` for the nodes -1, 0, 1 and 2, at places `[N]` between 0 and 1."""
    a, b, c, d = x + 1, x, x - 1, x - 2
    return np.stack([-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6], axis=1)
