"""The likelihood of a summarised record under the swept model, with its gradient and curvature, in torch."""

from typing import NamedTuple, Protocol

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from lagtorch.filters.kalman import kalman_update
from lagtorch.filters.learned.swept.dynamics import Step, linear_step, turn
from lagtorch.kernels.swept_learning import Drives

CURVATURE_STRIDE = 4  # neighbouring innovations carry nearly the same information about the parameters


class Summary(NamedTuple):
    """One seed's tracks as one observation an interval: `values = rows @ state + unit noise`."""

    rows: Tensor  # [T, n, n]
    values: Tensor  # [T, n]
    interval: float
    mean: Tensor  # [n]: a broad first law, from the tracers' velocities
    covariance: Tensor  # [n, n]


class Gradient(NamedTuple):
    by_step: tuple[Tensor, Tensor, Tensor]  # by the step's matrix, shift and noise
    states: ndarray  # [T, n]: the smoothed state in the middle of each step
    scores: ndarray  # [T, n]: the gradient by the mean there


class Passes(Protocol):
    """All but the first refer to the latest call of `log_likelihood`."""

    def log_likelihood(self, step: Step) -> float:
        """Of the filter's innovations, up to a constant."""

    def gradient(self) -> Gradient:
        """Exact: the covariances' dependence on the means is included."""

    def curvature(self, sources: ndarray, drives: Drives, count: int) -> ndarray:
        """[count, count]: the Gauss-Newton matrix of the innovations, for parameters that act through `drives`."""

    def moments(self) -> tuple[ndarray, ndarray]:
        """The state's mean and covariance over the record."""


def record_moments(means: ndarray, mean_covariance: ndarray) -> tuple[ndarray, ndarray]:
    centred = means - means.mean(0)
    return means.mean(0), centred.T @ centred / len(means) + mean_covariance


class TorchPasses:
    def __init__(self, summary: Summary) -> None:
        self.summary = summary

    def _update(self, mean: Tensor, covariance: Tensor, t: int) -> tuple[Tensor, Tensor, Tensor]:
        rows = self.summary.rows[t]
        update = kalman_update(covariance, rows, self.summary.values[t] - rows @ mean)
        return mean + update.shift, update.covariance, update.log_density

    def _advance(self, mean: Tensor, covariance: Tensor, step: Step) -> tuple[tuple[Tensor, ...], ...]:
        first = turn(mean, covariance, step.angles)
        middle = linear_step(*first[:2], step)
        last = turn(*middle, step.angles)
        return first, middle, (last[0], (last[1] + last[1].mT) / 2, last[2])

    @torch.no_grad()
    def log_likelihood(self, step: Step) -> float:
        self.step, self.priors, self.posteriors = step, [], []
        mean, covariance, total = self.summary.mean, self.summary.covariance, self.summary.mean.new_zeros(())
        for t in range(len(self.summary.rows)):
            self.priors.append((mean, covariance))
            mean, covariance, log_density = self._update(mean, covariance, t)
            self.posteriors.append((mean, covariance))
            mean, covariance, _ = self._advance(mean, covariance, step)[-1]
            total += log_density
        return float(total)

    @torch.enable_grad()
    def gradient(self) -> Gradient:
        """Autograd, an interval at a time so that no long graph is kept."""
        leaves = [part.detach().requires_grad_() for part in self.step[:3]]
        step = Step(leaves[0], leaves[1], leaves[2], self.step.angles)
        totals, by_law = ([torch.zeros_like(part) for part in parts] for parts in (leaves, self.priors[0]))
        states, scores = [], []
        for t in reversed(range(len(self.priors))):
            prior = [part.detach().requires_grad_() for part in self.priors[t]]
            mean, covariance, log_density = self._update(prior[0], prior[1], t)
            first, middle, last = self._advance(mean, covariance, step)
            outputs, seeds = [log_density, *last[:2]], [torch.ones_like(log_density), *by_law]
            score, *gradients = torch.autograd.grad(outputs, [middle[0], *leaves, *prior], seeds)
            totals, by_law = [total + part for total, part in zip(totals, gradients[:3], strict=True)], gradients[3:]
            with torch.no_grad():
                states.append((first[0] + first[1] @ (score @ step.matrix) + middle[0] + middle[1] @ score) / 2)
                scores.append(score)
        states_array, scores_array = (torch.stack(series[::-1]).cpu().numpy() for series in (states, scores))
        return Gradient((totals[0], totals[1], (totals[2] + totals[2].mT) / 2), states_array, scores_array)

    @torch.no_grad()
    def curvature(self, sources: ndarray, drives: Drives, count: int) -> ndarray:
        like = self.summary.mean
        targets, origins, parameters, weights = (torch.as_tensor(part, device=like.device) for part in drives)
        pushes = torch.as_tensor(sources, device=like.device)
        tangent, total = like.new_zeros(len(like), count), like.new_zeros(count, count)
        for t in range(1, len(self.posteriors)):
            first, _, last = self._advance(*self.posteriors[t - 1], self.step)
            middle = self.step.matrix @ first[2] @ tangent
            prior = last[2] @ middle.index_put((targets, parameters), weights * pushes[t - 1, origins], accumulate=True)
            information = self.summary.rows[t].mT @ self.summary.rows[t]
            tangent = prior - self.posteriors[t][1] @ information @ prior
            if t % CURVATURE_STRIDE == 0:
                total += prior.mT @ information @ tangent
        return CURVATURE_STRIDE * total.cpu().numpy()

    def moments(self) -> tuple[ndarray, ndarray]:
        means, covariances = (torch.stack(series).cpu().numpy() for series in zip(*self.posteriors, strict=True))
        return record_moments(means, np.mean(covariances, 0))
