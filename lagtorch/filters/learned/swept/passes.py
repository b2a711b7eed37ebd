"""The likelihood of a summarised record under the swept model, with its gradient and curvature, in torch."""

from typing import NamedTuple, Protocol

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from lagtorch.filters.kalman import matvec, symmetrised
from lagtorch.filters.learned.swept.dynamics import Step
from lagtorch.filters.learned.swept.iterated import Cycles, filter_swept, iterate, join_series, take_cycles
from lagtorch.filters.scan import Law, carry_columns, carry_squares, carry_vectors, scan_pays, window_length
from lagtorch.kernels.swept_learning import Drives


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

    def curvature(self, sources: ndarray, drives: Drives, count: int) -> ndarray:
        """Compute the innovations' Gauss-Newton matrix, for `count` parameters that act through `drives`."""

    def moments(self) -> tuple[ndarray, ndarray]:
        """Compute the state's mean and covariance over the record."""


def record_moments(means: ndarray, mean_covariance: ndarray) -> tuple[ndarray, ndarray]:
    """Compute the state's mean and covariance over a record, from the filter's means and its mean covariance."""
    centred = means - means.mean(0)
    return means.mean(0), centred.T @ centred / len(means) + mean_covariance


class TorchFitPasses:
    """Each pass works on a window of intervals at a time, by scans."""

    step: Step

    def __init__(self, summary: PooledTracks) -> None:
        self.summary = summary
        square = summary.covariance
        length = window_length(square.numel(), square.device) if scan_pays(square) else 1
        count = len(summary.rows)
        self.windows = [slice(start, min(start + length, count)) for start in range(0, count, length)]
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
            series.append(filter_swept(series[-1].at(-1), *inputs, guess).at(slice(1, None)))
        self.laws = join_series(*series)
        return float(torch.cat([self._cycles(window).log_density for window in self.windows]).sum())

    def gradient(self) -> Gradient:
        by_law = Law(torch.zeros_like(self.summary.mean), torch.zeros_like(self.summary.covariance))
        found = []
        waiting = list(self.windows)
        while waiting:
            window = waiting.pop()
            if result := self._pull_back(window, by_law):
                by_law, part = result
                found.append(part)
            else:
                middle = (window.start + window.stop) // 2
                waiting += [slice(window.start, middle), slice(middle, window.stop)]
        by_steps, states, scores = zip(*reversed(found), strict=True)
        by_matrix, by_shift, by_noise = (torch.stack(parts).sum(0) for parts in zip(*by_steps, strict=True))
        return Gradient((by_matrix, by_shift, symmetrised(by_noise)), np.concatenate(states), np.concatenate(scores))

    @torch.enable_grad()
    def _pull_back(self, window: slice, by_last: Law) -> tuple[Law, Gradient] | None:
        """From the gradient by the law after a window, find that by the law before it, or None if it does not settle.

        Autograd takes a guess of the gradient by every law one step back, all at once. What that changes is carried
        further back as a linear filter would carry it, which leaves only the effects of the turns for the next round.
        """
        priors = Law._make(part.detach().requires_grad_() for part in self._priors(window))
        *linear, angles = self._steps(window)
        leaves = [part.clone().requires_grad_() for part in linear]
        cycles = take_cycles(
            priors, self.summary.rows[window], self.summary.values[window], Step._make([*leaves, angles])
        )
        turned, stepped, last, _, _ = cycles.forecast
        backward = (cycles.jacobian.detach() @ self._kept_share(window, cycles)).mT.flip(0)

        def differentiate(by_laws: Law, inputs: list[Tensor]) -> tuple[Tensor, ...]:
            weights = torch.ones_like(cycles.log_density), *by_laws.at(slice(1, None))
            return torch.autograd.grad([cycles.log_density, *last], inputs, weights, retain_graph=True)

        def improve(by_laws: Law) -> Law:
            by_mean, by_covariance = differentiate(by_laws, list(priors))
            mean_defect = (by_mean - by_laws.mean[:-1]).flip(0)
            covariance_defect = (by_covariance - by_laws.covariance[:-1]).flip(0)
            mean_change = carry_vectors(torch.zeros_like(by_mean[0]), backward, mean_defect).flip(0)
            covariance_change = carry_squares(torch.zeros_like(backward[0]), backward, covariance_defect).flip(0)
            # Nothing would correct an asymmetry, so that of rounding would grow.
            return Law(by_laws.mean + mean_change, symmetrised(by_laws.covariance + covariance_change))

        count = len(backward)
        by_laws = iterate(improve, Law._make(part.expand(count + 1, *part.shape) for part in by_last), enough=count)
        if by_laws is None:
            return None
        by_matrix, scores, by_noise = differentiate(by_laws, leaves)
        before = turned.mean + matvec(turned.covariance, matvec(linear[0].mT, scores))
        after = stepped.mean + matvec(stepped.covariance, scores)
        by_step = by_matrix.sum(0), scores.sum(0), by_noise.sum(0)
        return by_laws.at(0), Gradient(by_step, ((before + after) / 2).numpy(force=True), scores.numpy(force=True))

    def curvature(self, sources: ndarray, drives: Drives, count: int) -> ndarray:
        like = self.summary.mean
        tangent = like.new_zeros(len(like), count)  # of the prior mean, by each parameter
        total = like.new_zeros(count, count)
        entries = torch.as_tensor(drives.targets * count + drives.parameters, device=like.device)
        for window in self.windows:
            cycles = self._cycles(window)
            kept = self._kept_share(window, cycles)
            pushes = like.new_tensor(drives.weights * sources[window, drives.origins])
            forcing = (
                like.new_zeros(len(kept), len(like) * count).index_add(1, entries, pushes).unflatten(1, (-1, count))
            )
            tangents = carry_columns(tangent, cycles.jacobian @ kept, cycles.forecast.last_jacobian @ forcing)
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
