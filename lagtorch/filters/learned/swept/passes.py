"""The likelihood of a summarised record under the swept model, with its gradient and curvature, in torch."""

from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from lagtorch.filters.kalman import matvec, symmetrised
from lagtorch.filters.learned.swept.blocks import BLOCK, differentiate_record, filter_record
from lagtorch.filters.learned.swept.dynamics import Step
from lagtorch.filters.learned.swept.iterated import Cycles, join_series, take_cycles
from lagtorch.filters.scan import Law, carry_columns, scan_pays, window_length
from lagtorch.kernels.swept_learning import Forcings


class PooledTracks(NamedTuple):
    """One seed's tracks as one observation an interval: `values = rows @ state + unit noise`."""

    rows: Tensor  # [T, n, n]
    values: Tensor  # [T, n]
    shares: ndarray  # [T]: how much each interval counts in the curvature
    mean: Tensor  # [n]: a broad first law, from the tracers' velocities
    covariance: Tensor  # [n, n]


class Gradient(NamedTuple):
    """The log-likelihood's gradient, and what the curvature needs of the backward pass."""

    by_step: tuple[Tensor, Tensor, Tensor]  # by the step's matrix, shift and noise
    states: ndarray  # [T, n]: the smoothed state in the middle of each step
    scores: ndarray  # [T, n]: the gradient by the mean there


class FitPasses(Protocol):
    """What fitting needs of a summarised record. All methods refer to the latest call of `log_likelihood`."""

    def log_likelihood(self, step: Step) -> float:
        """Filter the record, and return the log-density of the innovations, up to a constant."""

    def gradient(self) -> Gradient:
        """Differentiate that exactly, with the covariances' dependence on the means."""

    def curvature(self, sources: ndarray, forcings: Forcings, count: int) -> ndarray:
        """Compute the innovations' Gauss-Newton matrix, for `count` parameters that act through `forcings`."""

    def moments(self) -> tuple[ndarray, ndarray]:
        """Compute the state's mean and covariance over the record."""


def record_moments(means: ndarray, mean_covariance: ndarray) -> tuple[ndarray, ndarray]:
    """Compute the state's mean and covariance over a record, from the filter's means and its mean covariance."""
    centred = means - means.mean(0)
    return means.mean(0), centred.T @ centred / len(means) + mean_covariance


class TorchFitPasses:
    """Each pass works on a window of intervals at a time, parallel in time."""

    step: Step

    def __init__(self, summary: PooledTracks) -> None:
        self.summary = summary
        square = summary.covariance
        length = window_length(square.numel(), square.device) if scan_pays(square) else 1
        count = len(summary.rows)
        length = length // BLOCK * BLOCK or length
        bounds = sorted({*range(0, count, length), count - count % BLOCK, count})
        self.windows = [slice(*ends) for ends in pairwise(bounds)]
        self.laws: Law | None = None  # before each interval, and after the last

    def _priors(self, window: slice) -> Law:
        assert self.laws is not None
        return self.laws.at(window)

    def _steps(self, window: slice) -> Step:
        return Step._make(part.detach().expand(window.stop - window.start, *part.shape) for part in self.step)

    def _cycles(self, window: slice) -> Cycles:
        return take_cycles(
            self._priors(window), self.summary.rows[window], self.summary.values[window], self._steps(window)
        )

    def _kept_share(self, window: slice, cycles: Cycles) -> Tensor:
        """Compute `I - P H' H`, the share of the prior's error that each update keeps."""
        rows = self.summary.rows[window]
        identity = torch.eye(rows.shape[-1], dtype=rows.dtype, device=rows.device)
        return identity - cycles.analysis.covariance.detach() @ rows.mT @ rows

    def log_likelihood(self, step: Step) -> float:
        self.step = step
        summary = self.summary
        series = [Law(summary.mean[None], summary.covariance[None])]
        for window in self.windows:
            guess = None if self.laws is None else self.laws.at(slice(window.start, window.stop + 1))
            inputs = summary.rows[window], summary.values[window], self._steps(window)
            series.append(filter_record(series[-1].at(-1), *inputs, guess, BLOCK).at(slice(1, None)))
        self.laws = join_series(*series)
        return float(torch.cat([self._cycles(window).log_density for window in self.windows]).sum())

    def gradient(self) -> Gradient:
        by_law = Law(torch.zeros_like(self.summary.mean), torch.zeros_like(self.summary.covariance))
        found = []
        for window in reversed(self.windows):
            by_law, part = self._pull_back(window, by_law)
            found.append(part)
        by_steps, states, scores = zip(*reversed(found), strict=True)
        by_matrix, by_shift, by_noise = (torch.stack(parts).sum(0) for parts in zip(*by_steps, strict=True))
        return Gradient((by_matrix, by_shift, symmetrised(by_noise)), np.concatenate(states), np.concatenate(scores))

    @torch.enable_grad()
    def _pull_back(self, window: slice, by_last: Law) -> tuple[Law, Gradient]:
        """From the gradient by the law after a window, find that by the law before it, and that by its steps."""
        inputs = self._priors(window), self.summary.rows[window], self.summary.values[window]
        steps = self._steps(window)
        by_laws = differentiate_record(*inputs, steps, by_last, BLOCK)
        leaves = [part.clone().requires_grad_() for part in steps[:3]]
        turned, stepped, last, _, _ = take_cycles(*inputs, Step._make([*leaves, steps.angles])).forecast
        by_matrix, scores, by_noise = torch.autograd.grad(last, leaves, by_laws.at(slice(1, None)))
        before = turned.mean + matvec(turned.covariance, matvec(steps.matrix.mT, scores))
        after = stepped.mean + matvec(stepped.covariance, scores)
        by_step = by_matrix.sum(0), scores.sum(0), by_noise.sum(0)
        return by_laws.at(0), Gradient(by_step, ((before + after) / 2).numpy(force=True), scores.numpy(force=True))

    def curvature(self, sources: ndarray, forcings: Forcings, count: int) -> ndarray:
        like = self.summary.mean
        tangent = like.new_zeros(len(like), count)  # of the prior mean, by each parameter
        total = like.new_zeros(count, count)
        entries = torch.as_tensor(forcings.targets * count + forcings.parameters, device=like.device)
        for window in self.windows:
            cycles = self._cycles(window)
            kept = self._kept_share(window, cycles)
            pushes = like.new_tensor(forcings.weights * sources[window, forcings.origins])
            driving = (
                like.new_zeros(len(kept), len(like) * count).index_add(1, entries, pushes).unflatten(1, (-1, count))
            )
            jacobian = cycles.forecast.jacobian(self._steps(window))
            tangents = carry_columns(tangent, jacobian @ kept, cycles.forecast.last_jacobian @ driving)
            tangent = tangents[-1]
            shares = self.summary.shares[window]
            some = torch.as_tensor(np.flatnonzero(shares), device=like.device)
            weighted = like.new_tensor(shares)[some, None, None] * tangents[some]
            rows = self.summary.rows[window][some]
            total += (rows @ weighted).flatten(0, 1).T @ (rows @ kept[some] @ tangents[some]).flatten(0, 1)
        return total.numpy(force=True)

    def moments(self) -> tuple[ndarray, ndarray]:
        means, covariances = join_series(*(self._cycles(window).analysis for window in self.windows))
        return record_moments(means.numpy(force=True), covariances.mean(0).numpy(force=True))
