"""Choosing the steps that say most about a cell.

The nearest steps are a poor choice: most of them follow each other along a few tracks and repeat what is known, while
a track that crossed the place weeks earlier may say something new. Both ways of choosing here look at where and when
the steps are, and never at their velocities.
"""

import numpy as np
import torch
from scipy.linalg.blas import dger

from lagtorch.drifters.model.learned.bands import BandModel
from lagtorch.drifters.model.learned.cells import Cell
from lagtorch.drifters.model.learned.covariances import batches
from lagtorch.drifters.model.steps import DrifterSteps

_RECENT = 16  # greedy selection ends when this many steps together have lowered the variances by less than _WORTHWHILE
_WORTHWHILE = 0.02
_FEWEST_STEPS = 96
_NEAR_IN_TIME = 5000  # further than this many steps from a cell in time, a long record is thinned
_FINEST = 0.05  # in units of a band's length and time scale
_TIE = 1e-9  # gains that differ by less than this share are equal, since rounding differs between processors


class Selector:
    """Chooses among the steps of one record, for one model."""

    def __init__(self, model: BandModel, steps: DrifterSteps) -> None:
        self._model = model
        self._sites = steps.sites
        self._by_time = np.argsort(steps.time, kind="stable")
        self._times = steps.time[self._by_time]
        self._luck = 1 - np.random.default_rng(0).random(len(steps))

    def draw(self, cell: Cell, count: int, allowed: np.ndarray) -> np.ndarray:
        """Draw the steps in and near a cell, and an ever thinner sample of those further away.

        Each band measures distance by its own length and time scale, and has a share of the draw that grows with its
        energy. The draw is priority sampling (Duffield, Lund and Thorup, 2007).

        Args:
            cell: The cell.
            count: The most steps to draw.
            allowed: Whether each step `[S]` may be drawn.

        Returns:
            The indices of the steps.
        """
        first, last = np.searchsorted(self._times, [cell.low[2], cell.high[2]])
        rank = np.arange(len(self._times))
        rows = self._by_time[np.maximum(first - rank, rank - last) * self._luck[::-1] < _NEAR_IN_TIME]
        rows = rows[allowed[rows]]
        if len(rows) <= count:
            return rows
        points = self._sites[rows, :3]
        outside2 = np.maximum(np.maximum(cell.low - points, points - cell.high), 0) ** 2
        model = self._model
        scales = torch.stack([model.length, model.length, model.time_scale]).numpy()
        distance2 = outside2 @ scales**-2 + _FINEST**2
        nearness = 1 / (distance2 * np.sqrt(distance2) * (1 + distance2 / 9))
        is_outside = outside2.any(axis=1)
        share = model.variance.numpy() ** 0.5 / (is_outside @ nearness + nearness.max(axis=0))
        priority = np.where(is_outside, nearness @ share / self._luck[rows] ** 0.5, np.inf)
        # The steps in the cell all tie. Luck decides among them, so that a crowded cell is sampled evenly.
        return rows[np.lexsort((self._luck[rows], -priority))[:count]]

    def choose(self, candidates: np.ndarray, targets: np.ndarray, count: int) -> np.ndarray:
        r"""Take candidates one by one, each time the one that adds most to those already taken.

        This is greedy forward selection (Smola and Bartlett, 2001). With $c$ the covariance given the steps taken so
        far and $n$ a step's noise, the next step $i$ maximises

        $$ \sum_t \frac{c(t, i)^2}{(c(i, i) + n) \, (c(t, t) + n)}, $$

        the sum of the shares by which it lowers the variances at the targets $t$. One velocity component stands for
        both, which makes choosing several times cheaper.

        Args:
            candidates: Indices `[C]` of steps.
            targets: Sites `[T, 4]` that stand for the places and times at which the flow is wanted.
            count: The most steps to take. Fewer are taken if more would hardly lower the variances.

        Returns:
            The indices of the chosen steps.
        """
        if len(candidates) <= _FEWEST_STEPS:
            return candidates
        model = self._model
        sites = torch.from_numpy(np.concatenate([self._sites[candidates], targets]))
        covariance = np.empty((len(candidates), len(sites)))
        for rows in batches(len(candidates), 32):
            first = rows.start
            block = model.component_covariance(sites[rows, None], sites[None, first:]).numpy()
            covariance[rows, first:] = block
            covariance[first:, rows] = block[:, : len(candidates) - first].T
        noise = model.noise_variance(sites[: len(candidates), 3]).numpy()
        return candidates[_take_greedily(covariance, model.flow_variance(sites[:, 3]).numpy(), noise, count)]


def _take_greedily(covariance: np.ndarray, variance: np.ndarray, noise: np.ndarray, most: int) -> list[int]:
    """List the pivots of a Cholesky factorisation of C candidates. Their covariance `[C, C + T]` has targets too."""
    count = len(covariance)
    usual_noise = np.median(noise)
    with_targets = np.asfortranarray(covariance[:, count:])
    factor = np.empty((min(count, most), len(variance)))
    order: list[int] = []
    remaining: list[float] = []
    for taken in range(len(factor)):
        gain = np.square(with_targets) @ (1 / (variance[count:] + usual_noise)) / (variance[:count] + noise)
        gain[order] = -1
        best = int(np.argmax(gain >= (1 - _TIE) * gain.max()))  # the first of the best
        row = (covariance[best] - factor[:taken, best] @ factor[:taken]) / np.sqrt(variance[best] + noise[best])
        factor[taken] = row
        variance = np.maximum(variance - row**2, 0)
        with_targets = dger(-1.0, row[:count], row[count:], a=with_targets, overwrite_a=True)
        order.append(best)
        remaining.append(float(np.log(variance[count:] + usual_noise).mean()))
        if taken >= _FEWEST_STEPS and remaining[-_RECENT] - remaining[-1] < _WORTHWHILE:
            break
    return order
