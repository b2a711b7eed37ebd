"""Choosing a cell's kriging neighbourhood: the steps that say most about it.

The nearest steps are a poor choice: most of them follow each other along a few tracks and repeat what is known, while
a track that crossed the place weeks earlier may say something new. Both ways of choosing here look at where and when
the steps are, and never at their velocities.
"""

import numpy as np
import torch
from scipy.linalg.blas import dger

from lagtorch.drifters.model.learned.bands import BandModel
from lagtorch.drifters.model.learned.cells import Cell
from lagtorch.drifters.model.learned.covariances import block_slices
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
        self._time_order = np.argsort(steps.time, kind="stable")
        self._times = steps.time[self._time_order]
        self._uniform = 1 - np.random.default_rng(0).random(len(steps))

    def sample(self, cell: Cell, count: int, allowed: np.ndarray) -> np.ndarray:
        r"""Take the steps in a cell, and an ever thinner sample of those further away.

        This is priority sampling (Duffield, Lund and Thorup, 2007). Step $i$ has a fixed uniform number $u_i$, and
        those with the largest $w_i^2 / u_i$ are taken, where

        $$ w_i = \sum_b \frac{p_b}{d_{ib}^3 (1 + d_{ib}^2 / 9)}. $$

        Band $b$ measures the distance $d_{ib}$ from the cell by its own length and time scale. The factor $p_b$ gives
        it a share of the weight in proportion to its standard deviation.

        Args:
            cell: The cell.
            count: The most steps to take.
            allowed: Whether each step `[S]` may be taken.

        Returns:
            The indices of the steps.
        """
        first, last = np.searchsorted(self._times, [cell.low[2], cell.high[2]])
        rank = np.arange(len(self._times))
        indices = self._time_order[np.maximum(first - rank, rank - last) * self._uniform[::-1] < _NEAR_IN_TIME]
        indices = indices[allowed[indices]]
        if len(indices) <= count:
            return indices
        points = self._sites[indices, :3]
        outside2 = np.maximum(np.maximum(cell.low - points, points - cell.high), 0) ** 2
        model = self._model
        scales = torch.stack([model.length, model.length, model.time_scale]).numpy()
        distance2 = outside2 @ scales**-2 + _FINEST**2
        nearness = 1 / (distance2 * np.sqrt(distance2) * (1 + distance2 / 9))
        is_outside = outside2.any(axis=1)
        share = model.variance.numpy() ** 0.5 / (is_outside @ nearness + nearness.max(axis=0))
        priority = np.where(is_outside, nearness @ share / self._uniform[indices] ** 0.5, np.inf)
        # The steps in the cell all tie. Chance decides among them, so that a crowded cell is sampled evenly.
        return indices[np.lexsort((self._uniform[indices], -priority))[:count]]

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
        for block in block_slices(len(candidates), 32):
            first = block.start
            part = model.component_covariance(sites[block, None], sites[None, first:]).numpy()
            covariance[block, first:] = part
            covariance[first:, block] = part[:, : len(candidates) - first].T
        noise = model.noise_variance(sites[: len(candidates), 3]).numpy()
        return candidates[_take_greedily(covariance, model.flow_variance(sites[:, 3]).numpy(), noise, count)]


def _take_greedily(covariance: np.ndarray, variance: np.ndarray, noise: np.ndarray, most: int) -> list[int]:
    """List the pivots of a Cholesky factorisation of C candidates, chosen as `Selector.choose` says.

    Args:
        covariance: Of the flow at the candidates with that at the candidates and the T targets, `[C, C + T]`.
        variance: Of the flow at both, `[C + T]`.
        noise: The noise variance `[C]` of the candidates. All three are in units of speed squared.
        most: The largest number of pivots.
    """
    count = len(covariance)
    usual_noise = np.median(noise)
    cross_covariance = np.asfortranarray(covariance[:, count:])
    factor = np.empty((min(count, most), len(variance)))
    order: list[int] = []
    remaining: list[float] = []
    for taken in range(len(factor)):
        gain = np.square(cross_covariance) @ (1 / (variance[count:] + usual_noise)) / (variance[:count] + noise)
        gain[order] = -1
        best = int(np.argmax(gain >= (1 - _TIE) * gain.max()))  # the first of the best
        conditional_covariance = covariance[best] - factor[:taken, best] @ factor[:taken]
        pivot_column = conditional_covariance / np.sqrt(variance[best] + noise[best])
        factor[taken] = pivot_column
        variance = np.maximum(variance - pivot_column**2, 0)
        cross_covariance = dger(-1.0, pivot_column[:count], pivot_column[count:], a=cross_covariance, overwrite_a=True)
        order.append(best)
        remaining.append(float(np.log(variance[count:] + usual_noise).mean()))
        if taken >= _FEWEST_STEPS and remaining[-_RECENT] - remaining[-1] < _WORTHWHILE:
            break
    return order
