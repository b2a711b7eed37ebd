"""Where places and times fall along one coordinate of a grid."""

from typing import NamedTuple

import numpy as np

from lagtorch.drifters.model.steps import GAP_FACTOR

_SEAM = 1.5  # longitudes go round the Earth unless two neighbours are this many usual steps apart
_ROUNDING = 1e-3  # of a step; a place this far beyond an end still counts as on it


class Bracket(NamedTuple):
    """The two nodes about each of N values."""

    lower: np.ndarray  # [N] the number of the lower node
    share: np.ndarray  # [N] the weight of the upper one, and NaN where the axis does not reach


class Axis:
    """A coordinate whose nodes rise, whatever their order in the file. They need not be evenly spaced.

    Args:
        values: At least two different numbers, in the file's order. Of equal ones, the first is used.
        is_longitude: Whether they are degrees round a circle.
        reach: How far beyond its ends, in usual steps, the axis holds its first and last node.

    Attributes:
        nodes: The rising values. Longitudes rise without a jump, so across the seam they pass 360.
        order: The place in the file of each node.
        step: The usual distance between nodes.
        reach: The lowest and the highest value at which it holds.
        is_closed: Whether the last node is followed by the first.
    """

    def __init__(self, values: np.ndarray, is_longitude: bool = False, reach: float = _ROUNDING) -> None:
        self.nodes, self.order = np.unique(values % 360 if is_longitude else values, return_index=True)
        self.step = float(np.median(np.diff(self.nodes)))
        self.is_closed = False
        self._is_longitude = is_longitude
        self._beyond = reach * self.step
        if is_longitude:
            gaps = np.diff(self.nodes, append=self.nodes[0] + 360)
            self.is_closed = bool(gaps.max() < _SEAM * self.step)
            first = 0 if self.is_closed else (gaps.argmax() + 1) % len(gaps)
            self.nodes = np.concatenate([self.nodes[first:], self.nodes[:first] + 360])
            self.order = np.roll(self.order, -first)
        self.reach = (float(self.nodes[0] - self._beyond), float(self.nodes[-1] + self._beyond))
        self._ends = np.append(self.nodes, self.nodes[0] + 360) if self.is_closed else self.nodes
        self._widths = np.diff(self._ends)
        # A hole is much wider than the intervals on both sides, which a grid that stretches smoothly never is.
        beside = np.fmin(np.append(np.nan, self._widths[:-1]), np.append(self._widths[1:], np.nan))
        self._is_hole = self._widths > GAP_FACTOR * np.fmax(beside, self.step)

    def __len__(self) -> int:
        return len(self.nodes)

    def bracket(self, values: np.ndarray) -> Bracket:
        """Find the nodes on either side of each value `[N]`."""
        reach = 0.0 if self.is_closed else self._beyond
        if self._is_longitude:
            west = self.nodes[0] - reach
            values = west + (values - west) % 360
        lower = np.clip(np.searchsorted(self._ends, values, side="right") - 1, 0, len(self._widths) - 1)
        past = values - self._ends[lower]
        short = self._widths[lower] - past
        share = np.where(self._is_hole[lower], past > short, np.clip(past / self._widths[lower], 0, 1))
        nearest = np.minimum(np.abs(past), np.abs(short))
        is_reached = (nearest <= reach) | ((past >= 0) & (short >= 0) & ~self._is_hole[lower])
        return Bracket(lower, np.where(is_reached, share, np.nan))

    def holes(self) -> np.ndarray:
        """List the nodes `[H, 2]` on either side of each interval that is too wide to interpolate across."""
        return np.column_stack([self._ends[:-1], self._ends[1:]])[self._is_hole]

    def span(self, lower: np.ndarray, margin: int) -> np.ndarray:
        """List the successive nodes that hold these brackets, with a margin. On a circle they may pass the seam."""
        if self.is_closed:
            half = len(self) // 2
            lower = lower[0] + (lower - lower[0] + half) % len(self) - half
            return np.arange(lower.min() - margin, lower.max() + margin + 2)[: len(self)] % len(self)
        return np.arange(max(lower.min() - margin, 0), min(lower.max() + margin + 2, len(self)))
