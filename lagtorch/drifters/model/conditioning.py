"""The law of the flow given one set of steps: Gaussian conditioning, made robust to heavy tails."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lagtorch.drifters.model.model import BandModel, Lags, StepPairs, as_points
from lagtorch.drifters.model.steps import Steps

_SINGLE_PRECISION_NOISE = 1e-4  # of the flow's variance
_REWEIGHTINGS = 2
_BELIEVABLE = 2.0  # squared error, in variances
_MOST_SURPRISE = 25.0  # likewise; one bad fix must not widen the intervals all around it
_POINTS_AT_ONCE = 128  # keeps the work in the processor's cache
_LOCAL_SHARE = 0.9  # the most say that the neighbours have in the local error level


class Prediction(NamedTuple):
    """The flow at P points, along the plane's axes."""

    mean: np.ndarray  # [P, 2]
    covariance: np.ndarray  # [P, 2, 2]
    level: np.ndarray  # [P] the factor on the model's variances that `covariance` already includes


class Conditioned:
    """The flow given these steps. If `causal`, a prediction uses only the steps that have ended by a given time.

    The steps are ordered by their ends, so a leading block of the Cholesky factor belongs to each such past.
    """

    _factor: Tensor

    def __init__(self, model: BandModel, steps: Steps, causal: bool) -> None:
        steps = steps.select(np.argsort(steps.end, kind="stable"))
        self._model, self._causal = model, causal
        self._points, self._end = as_points(steps.position, steps.time), torch.from_numpy(steps.end)
        self._noise = model.noise_variance(torch.from_numpy(steps.duration))
        self._velocity = torch.from_numpy(steps.velocity).flatten()
        covariance = model.step_covariance(StepPairs.of(steps))
        excess = torch.zeros_like(self._noise)
        self._whiten(covariance, excess)
        # Heavy tails: a step that the others contradict gets just enough extra noise to make it believable.
        for _ in range(_REWEIGHTINGS):
            squared_error, variance = self._residuals()
            variance = (variance - excess).maximum(self._noise / 100)
            excess = (squared_error / _BELIEVABLE - variance).clamp(min=0)
            self._whiten(covariance, excess)
        self._surprise = (squared_error / variance).clamp(max=_MOST_SURPRISE)
        # Single precision is twice as fast, and is enough unless the steps pin the flow down very tightly.
        if self._noise.min() > _SINGLE_PRECISION_NOISE * model.total_variance:
            self._factor = self._factor.float()

    def _whiten(self, covariance: Tensor, excess: Tensor) -> None:
        self._factor = torch.linalg.cholesky(covariance + torch.diag(excess.repeat_interleave(2)))
        self._innovations = torch.linalg.solve_triangular(self._factor, self._velocity[:, None], upper=False)[:, 0]

    def _residuals(self) -> tuple[Tensor, Tensor]:
        """Squared error and expected variance [M] of each step, predicted from the earlier steps or from all others."""
        if self._causal:
            variance = self._factor.diagonal().square()
            error = self._innovations * self._factor.diagonal()
        else:
            precision = torch.cholesky_inverse(self._factor)
            variance = precision.diagonal().reciprocal()
            error = variance * (precision @ self._velocity)
        return error.square().view(-1, 2).mean(dim=1), variance.view(-1, 2).mean(dim=1)

    def predict(self, position: np.ndarray, time: np.ndarray, known_by: np.ndarray) -> Prediction:
        points, limits = as_points(position, time), torch.from_numpy(known_by)
        whole = Prediction(np.empty((len(time), 2)), np.empty((len(time), 2, 2)), np.empty(len(time)))
        for first in range(0, len(time), _POINTS_AT_ONCE):
            rows = slice(first, first + _POINTS_AT_ONCE)
            for array, values in zip(whole, self._predict(points[rows], limits[rows]), strict=True):
                array[rows] = values.numpy()
        return whole

    def _predict(self, points: Tensor, known_by: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        prior = self._model.total_variance
        cross = self._model.field_covariance(Lags.between(points[:, None], self._points))
        # Errors are larger than the model says in a storm or a shear zone, and smaller in a calm. The steps most
        # like the point, by the expected square of their difference from it, tell which, as far as they know about it.
        likeness = (prior + self._noise - (cross[::2, ::2] + cross[1::2, 1::2]) / 2) ** -3
        gains = torch.linalg.solve_triangular(self._factor, cross.to(self._factor.dtype).T, upper=False)
        gains = gains.T.double().reshape(len(points), 2, -1)
        if self._causal:
            known = self._end <= known_by[:, None]
            gains, likeness = gains * known.repeat_interleave(2, dim=1)[:, None], likeness * known
        nearby = (likeness @ self._surprise / likeness.sum(dim=1)).nan_to_num(nan=1.0)
        explained = gains @ gains.mT
        level = 1 + _LOCAL_SHARE * (explained[:, 0, 0] + explained[:, 1, 1]) / (2 * prior) * (nearby - 1)
        covariance = prior * torch.eye(2, dtype=gains.dtype) - explained
        return gains @ self._innovations, level[:, None, None] * covariance, level
