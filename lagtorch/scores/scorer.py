"""All the scores of one run, gathered as its estimates arrive so that none needs to be kept."""

import math
from collections import defaultdict
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from lagtorch.filters.estimates import Ensemble, Estimate, stack
from lagtorch.flows.basis import Basis, Part
from lagtorch.flows.projection import project
from lagtorch.flows.waves import GridShape
from lagtorch.scores.fields import FieldScores
from lagtorch.scores.finite import SPARE_MEMBERS, error_factor, honest_nees
from lagtorch.scores.grid import score_grid
from lagtorch.scores.information import dispersion, marginal, squared_distance

_WAITING_NUMBERS = 200_000  # estimates are scored together until they hold this many numbers, grids included
_BLOWN_UP = 1e8
# An estimate of zero has a relative error of 1, and an unrelated flow of the right strength has 1.4.
_RUNAWAY_ERROR = 10


def has_diverged(estimate: Estimate | Ensemble) -> bool:
    """Whether one run's estimate, on the CPU, is huge or not finite."""
    spread = None if isinstance(estimate, Ensemble) else estimate.spread
    is_bounded = np.abs(estimate.mean.numpy()).max() < _BLOWN_UP
    return not (is_bounded and (spread is None or np.isfinite(spread.numpy()).all()))


class _PartScores:
    """The scores of one part of the flow, and which coefficients belong to it in the truth and in the estimates."""

    def __init__(self, name: str, part: Part, truth_basis: Basis, basis: Basis) -> None:
        self.name = name
        self.true_mask = torch.from_numpy(part.mask(truth_basis))
        self.mask = torch.from_numpy(part.mask(basis))
        self.field = FieldScores()
        # Information is split only by type of mode, which is a split of the coefficients in every basis.
        self.has_information = bool(part.kinds and self.mask.any())


class Scorer:
    """Scores the estimates of one run against its truth. All tensors are float64, on the CPU and without a batch axis.

    Args:
        truth: The true states at the scored times, `[T, n]`.
        truth_basis: The basis of those states.
        parts: The parts of the flow that are also scored on their own.
        basis: The basis of the estimates.
        equilibrium: The long-run distribution of the filter's own model, for `signal` and `dispersion`.
        members: How many states a covariance was computed from. An `Ensemble` tells that by itself.
        later_truth: The true states one lead time after the scored times, `[T, n]`, for `rmse_forecast`.
        grid: Where fields are scored, if not on the `score_grid` of the two bases.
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
        grid: GridShape | None = None,
    ) -> None:
        self._truth = truth
        self._later_truth = later_truth
        self._truth_basis = truth_basis
        self._basis = basis
        self._projected_truth = project(truth, truth_basis, basis)
        self._equilibrium = self._moments(equilibrium) if isinstance(equilibrium, Ensemble) else equilibrium
        self._members = members if members > 1 else math.inf
        self._grid = grid or score_grid(truth_basis, basis)
        self._parts = [_PartScores(name, part, truth_basis, basis) for name, part in parts.items()]
        self._waiting: dict[int, Estimate | Ensemble] = {}
        self._whole = FieldScores()
        self._forecast = FieldScores()
        self._lower = FieldScores()
        self._by_time: dict[str, list[float]] = defaultdict(list)  # each is averaged into a score
        # Means over the grid, for `series`. Estimates may come in any order, so each has the index of its time.
        self._squares: dict[str, dict[int, float]] = defaultdict(dict)

    def add(self, index: int, estimate: Estimate | Ensemble) -> None:
        """Take the estimate for the scored time `index`."""
        self._waiting[index] = estimate
        numbers = 2 * math.prod(self._grid) + sum(tensor.numel() for tensor in estimate if tensor is not None)
        if len(self._waiting) * numbers >= _WAITING_NUMBERS:
            self._score_waiting()

    def add_fields(self, means: Tensor, velocity: Tensor, spread: Tensor | None, lower: Tensor | None) -> None:
        """Take the estimates for all the scored times at once, as values on the grid.

        Args:
            means: Their coefficients `[T, n]`, for the parts and the streamfunction.
            velocity: The top layer's u and v, `[T, 2, y, x]`.
            spread: The standard deviation of each, if it is known.
            lower: The lowest layer's u and v, if they are known.
        """
        true_velocity = self._velocity(self._truth_basis, self._truth)
        variance = None if spread is None else spread.flatten(1).square()
        self._score_velocity(list(range(len(means))), true_velocity, velocity.flatten(1), variance, None)
        self._score_parts(self._truth, means)
        if lower is not None:
            self._score_layers(self._truth, means, lower.flatten(1))

    def add_forecast(self, index: int, mean: Tensor) -> None:
        """Take the mean `[n]` that was forecast from the scored time `index`."""
        assert self._later_truth is not None
        truth = self._velocity(self._truth_basis, self._later_truth[index, None])
        self._forecast.add(truth, self._velocity(self._basis, mean[None]))

    def has_run_away(self) -> bool:
        """Whether the velocity's error over the whole record is far larger than the flow itself, though finite."""
        self._score_waiting()
        return max(self._whole.relative_error, self._lower.relative_error) > _RUNAWAY_ERROR

    def scores(self) -> dict[str, float]:
        """The scores that apply to the estimates, by name."""
        self._score_waiting()
        scores = self._whole.scores()
        for part in self._parts:
            scores |= {f"{name}_{part.name}": value for name, value in part.field.scores().items()}
        scores["rmse_lower"] = self._lower.scores().get("rmse", math.nan)
        scores["rmse_forecast"] = self._forecast.scores().get("rmse", math.nan)
        scores |= {name: float(np.mean(values)) for name, values in self._by_time.items()}
        scores["rmse_psi"] = math.sqrt(scores.pop("squared_psi_error", math.nan))
        return {name: value for name, value in scores.items() if math.isfinite(value)}

    def series(self) -> dict[str, np.ndarray]:
        """Small arrays for figures.

        Returns:
            The histograms of `FieldScores`. Also `error_by_time` and `spread_by_time`, `[T]`: root mean squares over
            the grid, in units of the truth's typical standard deviation. The spread is that of `spread_skill`.
        """
        self._score_waiting()
        series = {name: shares.numpy() for name, shares in self._whole.histograms().items()}
        if scale := self._whole.typical_deviation:
            for name, squares in self._squares.items():
                in_order = [squares[index] for index in sorted(squares)]
                series[name] = (np.sqrt(in_order) / scale).astype(np.float32)
        return series

    def _score_waiting(self) -> None:
        if not self._waiting:
            return
        indices = list(self._waiting)
        waiting = stack(list(self._waiting.values()))
        self._waiting = {}
        truth = self._truth[indices]
        true_velocity = self._velocity(self._truth_basis, truth)
        velocities = None
        if isinstance(waiting, Ensemble):
            self._members = waiting.members.shape[1]
            velocities = self._velocity(self._basis, waiting.members)
            estimate = self._moments(waiting)
            variance: Tensor | None = velocities.var(1)
        else:
            estimate = waiting
            spread = estimate.spread
            variance = None if spread is None else self._basis.grid_variance(spread, self._grid).flatten(1)
        self._score_velocity(indices, true_velocity, self._velocity(self._basis, estimate.mean), variance, velocities)
        self._score_parts(truth, estimate.mean)
        # A filter that estimates the top layer alone gets no scores for the others.
        if self._basis.layer_count == self._truth_basis.layer_count > 1:
            lower = self._velocity(self._basis, estimate.mean, self._basis.layer_count - 1)
            self._score_layers(truth, estimate.mean, lower)
        self._score_information(self._projected_truth[indices], estimate)

    def _moments(self, ensemble: Ensemble) -> Estimate:
        """The mean, with the covariance if that has an inverse, and else with its diagonal."""
        return ensemble.moments(diagonal=ensemble.members.shape[-2] <= self._basis.size)

    def _velocity(self, basis: Basis, states: Tensor, layer: int = 0) -> Tensor:
        return basis.grid_velocity(states, self._grid, layer).flatten(-3)

    def _score_velocity(
        self, indices: list[int], truth: Tensor, mean: Tensor, variance: Tensor | None, members: Tensor | None
    ) -> None:
        spread = None if variance is None else variance.sqrt()
        self._whole.add(truth, mean, spread, self._members if members is None else members)
        squares = {"error_by_time": (mean - truth).square()}
        if variance is not None:
            squares["spread_by_time"] = variance * error_factor(self._members) ** 2
        for name, values in squares.items():
            self._squares[name].update(zip(indices, values.mean(1).tolist(), strict=True))

    def _score_parts(self, truth: Tensor, mean: Tensor) -> None:
        for part in self._parts:
            true_part = self._velocity(self._truth_basis, truth * part.true_mask)
            part.field.add(true_part, self._velocity(self._basis, mean * part.mask))

    def _score_layers(self, truth: Tensor, mean: Tensor, lower: Tensor) -> None:
        self._lower.add(self._velocity(self._truth_basis, truth, self._basis.layer_count - 1), lower)
        error = self._basis.streamfunction(mean, self._grid) - self._truth_basis.streamfunction(truth, self._grid)
        self._by_time["squared_psi_error"] += error.square().flatten(1).mean(1).tolist()

    def _score_information(self, truth: Tensor, estimate: Estimate) -> None:
        if estimate.spread is None:
            return
        size = self._basis.size
        if self._members >= size + SPARE_MEMBERS:
            # Variances are inverted one by one, each as a 1x1 covariance.
            honest = honest_nees(self._members, 1 if estimate.covariance is None else size)
            distance = squared_distance(estimate.mean - truth, estimate.spread)
            self._by_time["nees"] += (distance / (size * honest)).tolist()
        if self._equilibrium is None or self._equilibrium.spread is None:
            return
        whole = (estimate.mean - self._equilibrium.mean, estimate.spread, self._equilibrium.spread[None])
        self._score_entropy("", *whole)
        for part in self._parts:
            if part.has_information:
                self._score_entropy(f"_{part.name}", *(marginal(tensor, part.mask) for tensor in whole))

    def _score_entropy(self, suffix: str, shift: Tensor, spread: Tensor, prior: Tensor) -> None:
        """Note the two terms of the relative entropy between the estimates and the equilibrium."""
        self._by_time[f"signal{suffix}"] += (squared_distance(shift, prior) / 2).tolist()
        if self._members > self._basis.size:
            self._by_time[f"dispersion{suffix}"] += dispersion(spread, prior).tolist()
