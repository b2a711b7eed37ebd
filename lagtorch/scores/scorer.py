"""All the scores of one run, gathered as its estimates arrive so that no covariance needs to be kept."""

import math
from collections import defaultdict
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from lagtorch.filters.base import Estimate
from lagtorch.flows.basis import Basis, Part, project
from lagtorch.scores.grid import blocks, score_grid
from lagtorch.scores.information import dispersion, marginal, squared_distance
from lagtorch.scores.pathwise import correlation, deviation, normalised_error, varies
from lagtorch.scores.probabilistic import PIT_BINS, gaussian_crps, pit_counts

_WAITING_NUMBERS = 200_000
_BLOWN_UP = 1e8


def mean_and_spread(estimate: Estimate, run: int) -> tuple[Tensor, Tensor | None]:
    """One run's mean and its covariance, or else its variance, in float64 on the CPU."""
    spread = estimate.covariance if estimate.covariance is not None else estimate.variance
    mean = estimate.mean[run].to("cpu", torch.float64)
    return mean, None if spread is None else spread[run].to("cpu", torch.float64, copy=True)


def is_sound(mean: Tensor, spread: Tensor | None) -> bool:
    """False once a filter has diverged."""
    return bool(np.abs(mean.numpy()).max() < _BLOWN_UP and (spread is None or np.isfinite(spread.numpy()).all()))


class Scorer:
    """Scores estimates in `basis` against `truth` [T, n] in `truth_basis`.

    `equilibrium` is the forecast model's own mean and spread. The covariance of `members` states has no inverse unless
    they outnumber the coefficients.
    """

    def __init__(
        self,
        truth: Tensor,
        truth_basis: Basis,
        parts: Mapping[str, Part],
        basis: Basis,
        equilibrium: tuple[Tensor, Tensor | None] | None = None,
        members: float = math.inf,
    ) -> None:
        self.truth, self.truth_basis, self.basis = truth, truth_basis, basis
        self.parts, self.equilibrium, self.invertible = parts, equilibrium, members > basis.size
        self.grid = score_grid(truth_basis, basis)
        self.projected = project(truth, truth_basis, basis)
        self.means = torch.full_like(self.projected, math.nan)
        self.variances: Tensor | None = None  # of the coefficients, for a diagonal covariance
        self.field_variances: Tensor | None = None  # of the velocity, for a full one
        self.by_time: dict[str, list[Tensor]] = defaultdict(list)
        self.waiting: dict[int, Tensor] = {}
        # Information is also split by type of mode, which is a split of the coefficients in every basis.
        masks = {f"_{name}": torch.from_numpy(part.mask(basis)) for name, part in parts.items() if part.kinds}
        self.masks: dict[str, Tensor | None] = {"": None} | {name: mask for name, mask in masks.items() if mask.any()}

    def add(self, index: int, mean: Tensor, spread: Tensor | None) -> None:
        self.means[index] = mean
        if spread is not None:
            self.waiting[index] = spread
            if len(self.waiting) * spread.numel() >= _WAITING_NUMBERS:
                self._digest()

    def _digest(self) -> None:
        indices, spreads = list(self.waiting), torch.stack(list(self.waiting.values()))
        self.waiting = {}
        self._keep_variances(indices, spreads)
        means = self.means[indices]
        if self.invertible:
            self.by_time["nees"].append(squared_distance(means - self.projected[indices], spreads) / self.basis.size)
        if self.equilibrium is None or self.equilibrium[1] is None:
            return
        for suffix, mask in self.masks.items():
            tensors = means - self.equilibrium[0], spreads, self.equilibrium[1][None]
            shift, spread, prior = tensors if mask is None else (marginal(tensor, mask) for tensor in tensors)
            self.by_time[f"signal{suffix}"].append(squared_distance(shift, prior) / 2)
            if self.invertible:
                self.by_time[f"dispersion{suffix}"].append(dispersion(spread, prior))

    def _keep_variances(self, indices: list[int], spreads: Tensor) -> None:
        if spreads.ndim == 2:
            if self.variances is None:
                self.variances = torch.zeros_like(self.means)
            self.variances[indices] = spreads
            return
        if self.field_variances is None:
            self.field_variances = self.means.new_zeros(len(self.means), 2 * len(self.grid))
            # Single precision is twice as fast, and this product is most of the cost of scoring.
            self.matrix = self.basis.matrix(self.grid).float()
        self.field_variances[indices] = ((self.matrix @ spreads.float()) * self.matrix).sum(-1).double()

    def _field_spread(self, rows: slice, matrix: Tensor) -> Tensor | None:
        if self.variances is not None:
            return (self.variances @ matrix.square().T).sqrt()
        return None if self.field_variances is None else self.field_variances[:, rows].clamp(min=0).sqrt()

    def finish(self) -> tuple[dict[str, float], np.ndarray | None]:
        """The scores that apply, and the histogram of the probability integral transform if there is a spread."""
        if self.waiting:
            self._digest()
        by_point: dict[str, list[Tensor]] = defaultdict(list)
        pit = torch.zeros(PIT_BINS, dtype=torch.float64)
        versions = {"": (self.truth, self.means)} | {
            f"_{name}": (
                self.truth * torch.from_numpy(part.mask(self.truth_basis)),
                self.means * torch.from_numpy(part.mask(self.basis)),
            )
            for name, part in self.parts.items()
        }
        for rows, points in blocks(self.grid):
            truth_matrix, matrix = self.truth_basis.matrix(points), self.basis.matrix(points)
            for suffix, (true_states, means) in versions.items():
                truth = true_states @ truth_matrix.T
                live = varies(truth)
                truth, estimate = truth[:, live], means @ matrix[live].T
                if not live.any():
                    continue
                by_point[f"rmse{suffix}"].append(normalised_error(estimate, truth))
                by_point[f"corr{suffix}"].append(correlation(estimate, truth))
                if not suffix and (spread := self._field_spread(rows, matrix)) is not None:
                    spread, scale = spread[:, live], deviation(truth)
                    by_point["crps"].append(gaussian_crps(truth - estimate, spread).mean(0) / scale)
                    by_point["spread_skill"].append(spread.square().mean(0).sqrt() / scale)
                    pit += pit_counts(truth - estimate, spread)
        scores = {name: _average(name, torch.cat(values)) for name, values in (by_point | self.by_time).items()}
        if "spread_skill" in scores:
            scores["spread_skill"] /= scores["rmse"] or math.nan
        applicable = {name: value for name, value in scores.items() if math.isfinite(value)}
        return applicable, (pit / pit.sum()).numpy() if pit.any() else None


def _average(name: str, values: Tensor) -> float:
    # A component that is estimated as constant has no correlation: it counts as none, unless all are constant.
    return float((values.nan_to_num() if name.startswith("corr") and values.isfinite().any() else values).mean())
