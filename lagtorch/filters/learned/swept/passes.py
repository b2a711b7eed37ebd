"""The likelihood of a summarised record under the swept model, with its gradient and curvature, in torch."""

from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from lagtorch.filters.kalman import Gaussian, matvec, symmetrised
from lagtorch.filters.learned.swept.dynamics import Step
from lagtorch.filters.learned.swept.iterated import Cycles, join_series, take_cycles
from lagtorch.filters.learned.swept.segments import SEGMENT, differentiate_record, filter_record
from lagtorch.filters.scan import carry_columns, scan_pays, window_length
from lagtorch.kernels.swept_learning import Forcings


class PooledTracks(NamedTuple):
    """One seed's tracks as one observation an interval: `values = operator @ state + unit noise`."""

    operator: Tensor  # [T, n, n]
    values: Tensor  # [T, n]
    shares: ndarray  # [T]: how much each interval counts in the curvature
    mean: Tensor  # [n]: a broad prior, from the tracers' velocities
    covariance: Tensor  # [n, n]


class Gradient(NamedTuple):
    """The log-likelihood's gradient, and what the curvature needs of the backward pass."""

    grad_step: tuple[Tensor, Tensor, Tensor]  # with respect to the step's matrix, shift and noise
    states: ndarray  # [T, n]: the smoothed state in the middle of each step
    scores: ndarray  # [T, n]: the gradient with respect to the mean there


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
        covariance = summary.covariance
        length = window_length(covariance.numel(), covariance.device) if scan_pays(covariance) else 1
        count = len(summary.operator)
        length = length // SEGMENT * SEGMENT or length
        bounds = sorted({*range(0, count, length), count - count % SEGMENT, count})
        self.windows = [slice(*ends) for ends in pairwise(bounds)]
        self.priors: Gaussian | None = None  # before each interval, and after the last

    def _priors(self, window: slice) -> Gaussian:
        assert self.priors is not None
        return self.priors.at(window)

    def _steps(self, window: slice) -> Step:
        return Step._make(part.detach().expand(window.stop - window.start, *part.shape) for part in self.step)

    def _cycles(self, window: slice) -> Cycles:
        return take_cycles(
            self._priors(window), self.summary.operator[window], self.summary.values[window], self._steps(window)
        )

    def _contraction(self, window: slice, cycles: Cycles) -> Tensor:
        """Compute `I - P H' H`, the share of the prior's error that each update keeps."""
        operator = self.summary.operator[window]
        identity = torch.eye(operator.shape[-1], dtype=operator.dtype, device=operator.device)
        return identity - cycles.analysis.covariance.detach() @ operator.mT @ operator

    def log_likelihood(self, step: Step) -> float:
        self.step = step
        summary = self.summary
        series = [Gaussian(summary.mean[None], summary.covariance[None])]
        for window in self.windows:
            guess = None if self.priors is None else self.priors.at(slice(window.start, window.stop + 1))
            inputs = summary.operator[window], summary.values[window], self._steps(window)
            series.append(filter_record(series[-1].at(-1), *inputs, guess, SEGMENT).at(slice(1, None)))
        self.priors = join_series(*series)
        return float(torch.cat([self._cycles(window).log_density for window in self.windows]).sum())

    def gradient(self) -> Gradient:
        grad_prior = Gaussian(torch.zeros_like(self.summary.mean), torch.zeros_like(self.summary.covariance))
        found = []
        for window in reversed(self.windows):
            grad_prior, part = self._adjoint(window, grad_prior)
            found.append(part)
        grad_steps, states, scores = zip(*reversed(found), strict=True)
        grad_matrix, grad_shift, grad_noise = (torch.stack(parts).sum(0) for parts in zip(*grad_steps, strict=True))
        return Gradient(
            (grad_matrix, grad_shift, symmetrised(grad_noise)), np.concatenate(states), np.concatenate(scores)
        )

    @torch.enable_grad()
    def _adjoint(self, window: slice, grad_last: Gaussian) -> tuple[Gaussian, Gradient]:
        """From the gradient for the Gaussian after a window, find those for the one before it and for its steps."""
        inputs = self._priors(window), self.summary.operator[window], self.summary.values[window]
        steps = self._steps(window)
        grad_priors = differentiate_record(*inputs, steps, grad_last, SEGMENT)
        leaves = [part.clone().requires_grad_() for part in steps[:3]]
        turned, stepped, last, _, _ = take_cycles(*inputs, Step._make([*leaves, steps.angles])).forecast
        grad_matrix, scores, grad_noise = torch.autograd.grad(last, leaves, grad_priors.at(slice(1, None)))
        before = turned.mean + matvec(turned.covariance, matvec(steps.matrix.mT, scores))
        after = stepped.mean + matvec(stepped.covariance, scores)
        grad_step = grad_matrix.sum(0), scores.sum(0), grad_noise.sum(0)
        return grad_priors.at(0), Gradient(
            grad_step, ((before + after) / 2).numpy(force=True), scores.numpy(force=True)
        )

    def curvature(self, sources: ndarray, forcings: Forcings, count: int) -> ndarray:
        like = self.summary.mean
        tangent = like.new_zeros(len(like), count)  # the prior mean's derivative in each parameter
        total = like.new_zeros(count, count)
        entries = torch.as_tensor(forcings.targets * count + forcings.parameters, device=like.device)
        for window in self.windows:
            cycles = self._cycles(window)
            contraction = self._contraction(window, cycles)
            pushes = like.new_tensor(forcings.weights * sources[window, forcings.origins])
            driving = (
                like.new_zeros(len(contraction), len(like) * count)
                .index_add(1, entries, pushes)
                .unflatten(1, (-1, count))
            )
            jacobian = cycles.forecast.jacobian(self._steps(window))
            tangents = carry_columns(tangent, jacobian @ contraction, cycles.forecast.last_jacobian @ driving)
            tangent = tangents[-1]
            shares = self.summary.shares[window]
            some = torch.as_tensor(np.flatnonzero(shares), device=like.device)
            weighted = like.new_tensor(shares)[some, None, None] * tangents[some]
            operator = self.summary.operator[window][some]
            total += (operator @ weighted).flatten(0, 1).T @ (operator @ contraction[some] @ tangents[some]).flatten(
                0, 1
            )
        return total.numpy(force=True)

    def moments(self) -> tuple[ndarray, ndarray]:
        means, covariances = join_series(*(self._cycles(window).analysis for window in self.windows))
        return record_moments(means.numpy(force=True), covariances.mean(0).numpy(force=True))
