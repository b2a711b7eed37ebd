"""All the scores of one run, gathered as its estimates arrive so that none needs to be kept."""

import math
from collections import defaultdict
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from lagtorch.filters.estimates import Ensemble, Estimate
from lagtorch.flows.basis import Basis, Part, project
from lagtorch.scores.fields import FieldScores
from lagtorch.scores.grid import score_grid
from lagtorch.scores.information import dispersion, marginal, squared_distance

_WAITING_NUMBERS = 200_000  # estimates are scored together until they hold this many numbers, grids included
_BLOWN_UP = 1e8


def spread_of(estimate: Estimate) -> Tensor | None:
    """An estimate's covariance, or else its variance, or None."""
    return estimate.variance if estimate.covariance is None else estimate.covariance


def has_diverged(estimate: Estimate | Ensemble) -> bool:
    """Whether one run's estimate, on the CPU, is huge or not finite."""
    spread = None if isinstance(estimate, Ensemble) else spread_of(estimate)
    is_bounded = np.abs(estimate.mean.numpy()).max() < _BLOWN_UP
    return not (is_bounded and (spread is None or np.isfinite(spread.numpy()).all()))


class Scorer:
    """Scores the estimates of one run against its truth. All tensors are float64, on the CPU and without a batch axis.

    Args:
        truth: The true states at the scored times, `[T, n]`.
        truth_basis: The basis of those states.
        parts: The parts of the flow that are also scored on their own.
        basis: The basis of the estimates.
        equilibrium: The long-run law of the filter's own model, for `signal` and `dispersion`.
        members: How many states a covariance was computed from. It has no inverse unless they outnumber its rows.
        later_truth: The true states one lead time after the scored times, `[T, n]`, for `rmse_forecast`.
    """

    def __init__(
        self,
        truth: Tensor,
        truth_basis: Basis,
        parts: Mapping[str, Part],
        basis: Basis,
        equilibrium: Estimate | Ensemble | None = None,
        members: float = math.inf,
        later_truth: Tensor | None = None,
    ) -> None:
        self._truth = truth
        self._later_truth = later_truth
        self._truth_basis = truth_basis
        self._basis = basis
        self._projected_truth = project(truth, truth_basis, basis)
        self._equilibrium = self._moments(equilibrium) if isinstance(equilibrium, Ensemble) else equilibrium
        self._members = members
        self._grid = score_grid(truth_basis, basis)
        self._parts = parts
        self._masks = {
            name: (torch.from_numpy(part.mask(truth_basis)), torch.from_numpy(part.mask(basis)))
            for name, part in parts.items()
        }
        self._waiting: dict[int, Estimate | Ensemble] = {}
        self._whole = FieldScores()
        self._forecast = FieldScores()
        self._lower = FieldScores()
        self._by_part = {name: FieldScores() for name in parts}
        self._by_time: dict[str, list[float]] = defaultdict(list)

    def add(self, index: int, estimate: Estimate | Ensemble) -> None:
        """Take the estimate for the scored time `index`."""
        self._waiting[index] = estimate
        numbers = 2 * math.prod(self._grid) + sum(tensor.numel() for tensor in estimate if tensor is not None)
        if len(self._waiting) * numbers >= _WAITING_NUMBERS:
            self._score_waiting()

    def add_forecast(self, index: int, mean: Tensor) -> None:
        """Take the mean `[n]` that was forecast from the scored time `index`."""
        assert self._later_truth is not None
        truth = self._velocity(self._truth_basis, self._later_truth[index, None])
        self._forecast.add(truth, self._velocity(self._basis, mean[None]))

    def scores(self) -> dict[str, float]:
        """The scores that apply to the estimates, by name."""
        self._score_waiting()
        scores = self._whole.scores()
        for part, field in self._by_part.items():
            scores |= {f"{name}_{part}": value for name, value in field.scores().items()}
        scores["rmse_lower"] = self._lower.scores().get("rmse", math.nan)
        scores["rmse_forecast"] = self._forecast.scores().get("rmse", math.nan)
        for name, values in self._by_time.items():
            if name == "rmse_psi":
                scores[name] = math.sqrt(np.mean(values))
            elif not name.endswith("_by_time"):
                scores[name] = float(np.mean(values))
        return {name: value for name, value in scores.items() if math.isfinite(value)}

    def series(self) -> dict[str, np.ndarray]:
        """Small arrays for figures.

        Returns:
            The histograms of `FieldScores`. Also `error_by_time` and `spread_by_time`, `[T]`: root mean squares over
            the grid, in units of the truth's typical standard deviation.
        """
        self._score_waiting()
        series = {name: shares.numpy() for name, shares in self._whole.histograms().items()}
        scale = self._whole.typical_deviation
        for name, values in self._by_time.items():
            if name.endswith("_by_time") and scale > 0:
                series[name] = (np.sqrt(values) / scale).astype(np.float32)
        return series

    def _score_waiting(self) -> None:
        if not self._waiting:
            return
        indices = list(self._waiting)
        waiting = _stack(list(self._waiting.values()))
        self._waiting = {}
        truth = self._truth[indices]
        true_velocity = self._velocity(self._truth_basis, truth)
        if isinstance(waiting, Ensemble):
            self._members = waiting.members.shape[1]
            velocities = self._velocity(self._basis, waiting.members)
            self._whole.add_ranks(true_velocity, velocities)
            estimate = self._moments(waiting)
            variance: Tensor | None = velocities.var(1)
        else:
            estimate = waiting
            spread = spread_of(estimate)
            variance = None if spread is None else self._basis.grid_variance(spread, self._grid).flatten(1)
        self._score_velocity(true_velocity, self._velocity(self._basis, estimate.mean), variance)
        self._score_parts(truth, estimate.mean)
        if self._truth_basis.layer_count > 1:
            self._score_layers(truth, estimate.mean)
        self._score_information(self._projected_truth[indices], estimate)

    def _moments(self, ensemble: Ensemble) -> Estimate:
        """The mean, with the covariance if that has an inverse, and else with its diagonal."""
        if ensemble.members.shape[-2] > self._basis.size:
            return ensemble.moments()
        return Estimate(ensemble.mean, variance=ensemble.members.var(-2))

    def _velocity(self, basis: Basis, states: Tensor, layer: int = 0) -> Tensor:
        return basis.grid_velocity(states, self._grid, layer).flatten(-3)

    def _note(self, name: str, values: Tensor) -> None:
        self._by_time[name] += values.tolist()

    def _score_velocity(self, truth: Tensor, mean: Tensor, variance: Tensor | None) -> None:
        self._whole.add(truth, mean, None if variance is None else variance.sqrt())
        self._note("error_by_time", (mean - truth).square().mean(1))
        if variance is not None:
            self._note("spread_by_time", variance.mean(1))

    def _score_parts(self, truth: Tensor, mean: Tensor) -> None:
        for name, (true_mask, mask) in self._masks.items():
            true_velocity = self._velocity(self._truth_basis, truth * true_mask)
            self._by_part[name].add(true_velocity, self._velocity(self._basis, mean * mask))

    def _score_layers(self, truth: Tensor, mean: Tensor) -> None:
        """A filter that estimates the top layer alone gets no scores for the others."""
        if self._basis.layer_count != self._truth_basis.layer_count:
            return
        bottom = self._basis.layer_count - 1
        self._lower.add(self._velocity(self._truth_basis, truth, bottom), self._velocity(self._basis, mean, bottom))
        error = self._basis.streamfunction(mean, self._grid) - self._truth_basis.streamfunction(truth, self._grid)
        self._note("rmse_psi", error.square().flatten(1).mean(1))

    def _score_information(self, truth: Tensor, estimate: Estimate) -> None:
        spread = spread_of(estimate)
        if spread is None:
            return
        has_inverse = self._members > self._basis.size
        if has_inverse:
            self._note("nees", squared_distance(estimate.mean - truth, spread) / self._basis.size)
        if self._equilibrium is None or (prior := spread_of(self._equilibrium)) is None:
            return
        # Information is also split by type of mode, which is a split of the coefficients in every basis.
        masks = {f"_{name}": mask for name, (_, mask) in self._masks.items() if self._parts[name].kinds and mask.any()}
        whole = (estimate.mean - self._equilibrium.mean, spread, prior[None])
        marginals = {suffix: [marginal(tensor, mask) for tensor in whole] for suffix, mask in masks.items()}
        for suffix, (shift, part_spread, part_prior) in ({"": list(whole)} | marginals).items():
            self._note(f"signal{suffix}", squared_distance(shift, part_prior) / 2)
            if has_inverse:
                self._note(f"dispersion{suffix}", dispersion(part_spread, part_prior))


def _stack(estimates: list[Estimate | Ensemble]) -> Estimate | Ensemble:
    """Estimates of several times as one, with time as its first axis."""
    fields = zip(*estimates, strict=True)
    return type(estimates[0])._make(None if tensors[0] is None else torch.stack(tensors) for tensors in fields)
