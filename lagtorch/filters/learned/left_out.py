"""A linear filter of the largest modes of a flow that has too many for a covariance.

The tracers also feel the modes that are left out. Unless that counts as noise in the observations, the filter explains
it with the modes that it has, and is sure of a wrong answer.
"""

import math
import warnings
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from lagtorch.errors import require_number, require_positive
from lagtorch.filters.base import ModelFile
from lagtorch.filters.context import Context
from lagtorch.filters.estimates import Estimate
from lagtorch.filters.learned.first_guess import velocity_statistics
from lagtorch.filters.linear.exact import ExactFilter
from lagtorch.flows.basis import Basis
from lagtorch.tracers.steps import Schedule, Steps

_LEFT_OUT_SHARES = (0.01, 0.9)  # limits on the measured share of the variance that the filtered modes lack


def largest_modes(basis: Basis, max_wavenumber: int | None) -> np.ndarray:
    """Mark the modes `[K]` that the tracers feel, with |kx| and |ky| up to the limit."""
    return (basis.layers == 0) & (np.abs(basis.wavenumbers).max(1) <= (max_wavenumber or math.inf))


class ModeMoments(NamedTuple):
    """Each mode's complex mean, its variance, and its covariance with the mode above it in the top layer: `[B, K]`."""

    mode_mean: Tensor
    mode_variance: Tensor
    mode_covariance: Tensor

    @classmethod
    def of(cls, basis: Basis, paths: Tensor) -> Self:
        """Take them from free runs `[B, T, n]`."""
        top = basis.layers == 0
        partners = np.flatnonzero(top)[_sources(basis, top)]
        mean = basis.modes(paths.mean(1))
        variance = torch.zeros_like(mean.real)
        covariance = torch.zeros_like(mean)
        for states in paths.split(100, 1):  # a few at a time bounds the memory
            anomalies = basis.modes(states) - mean[:, None]
            variance += (anomalies * anomalies.conj()).real.sum(1) / paths.shape[1]
            covariance += (anomalies * anomalies[..., partners].conj()).sum(1) / paths.shape[1]
        return cls(mean, variance, covariance)


def _sources(basis: Basis, kept: np.ndarray) -> np.ndarray:
    """For each mode, give the number among the `kept` ones of that with its wavenumber, or -1 if there is none."""
    filtered = {tuple(k): number for number, k in enumerate(basis.wavenumbers[kept].tolist())}
    sources = np.array([filtered.get(tuple(k), -1) for k in basis.wavenumbers.tolist()], int)
    sources[kept] = np.arange(kept.sum())
    return sources


class LeftOut(NamedTuple):
    """How each of a basis's K modes follows from the filtered ones, in each of B runs.

    A mode is `offset + slope z`, plus an independent remainder, where z is the filtered mode of the same wavenumber.
    So a filtered mode has the slope 1, a smaller one the slope 0, and one in a lower layer that of its regression.

    Attributes:
        basis: All the modes that the estimates report.
        kept: Which of them are filtered, `[K]`.
        sources: The number of each one's z among the filtered modes, `[K]`.
        offset: Complex, `[B, K]`.
        slope: Complex, `[B, K]`.
        remainder: The variance of the remainder, `[B, K]`.
        eddy_variance: The variance of u plus that of v in the whole top layer, `[B]`.
    """

    basis: Basis
    kept: np.ndarray
    sources: np.ndarray
    offset: Tensor
    slope: Tensor
    remainder: Tensor
    eddy_variance: Tensor

    @classmethod
    def from_climate(cls, basis: Basis, kept: np.ndarray, moments: ModeMoments) -> Self:
        """Take the statistics from those of free runs. Lower layers are regressed on the top one, mode by mode."""
        sources = _sources(basis, kept)
        has_source = torch.from_numpy(kept | ((sources >= 0) & (basis.layers > 0)))
        partners = np.flatnonzero(kept)[sources]
        mean, variance, covariance = moments
        slope = covariance / variance[:, partners].clamp(min=1e-300) * has_source
        remainder = (variance - (slope * covariance.conj()).real).clamp(min=0)
        offset = mean - slope * mean[:, partners]
        return cls(basis, kept, sources, offset, slope, remainder, _velocity_variance(basis, variance))

    @classmethod
    def spread_evenly(cls, basis: Basis, kept: np.ndarray, left_variance: Tensor, eddy_variance: Tensor) -> Self:
        """Share the velocity variance `left_variance` `[B]` among the modes of one layer that are not `kept`."""
        shares = torch.from_numpy(~kept / (2 * basis.squared_speeds * max((~kept).sum(), 1)))
        remainder = left_variance[:, None] * shares
        slope = torch.from_numpy(kept).to(torch.complex128).expand(remainder.shape)
        return cls(basis, kept, kept.cumsum() - 1, torch.zeros_like(slope), slope, remainder, eddy_variance)

    @property
    def left_variance(self) -> Tensor:
        """The variance of u plus that of v that the tracers feel and the filter lacks, `[B]`."""
        return _velocity_variance(self.basis, self.remainder)

    def of_run(self, run: int) -> Self:
        """Take one run of the batch."""
        batched = ("offset", "slope", "remainder", "eddy_variance")
        return self._replace(**{name: getattr(self, name)[run : run + 1] for name in batched})

    def to_json(self, run: int) -> ModelFile:
        """Give what a model file holds of one run, which `read_variances` reads."""
        return {"left_out_variance": float(self.left_variance[run]), "eddy_variance": float(self.eddy_variance[run])}

    def add_noise(self, schedule: Schedule) -> None:
        """Give the observations of these steps the left-out velocity as further noise.

        That velocity stays alike while a tracer crosses one of its eddies, which takes about `tau = 1 / (k s)`, for
        its wavenumber k and the tracers' speed s. Fixes a time D apart then have errors that are correlated by
        `rho = exp(-D / tau)`. Those tell as much as independent errors with `(1 + rho) / (1 - rho)` times the variance.
        """
        wavenumber = np.abs(self.basis.wavenumbers[self.kept]).max() + 1
        rho = torch.exp(-schedule.tracks.fix_interval * wavenumber * (self.eddy_variance / 2).sqrt())
        variance = self.left_variance / 2 * (1 + rho) / (1 - rho)
        schedule.adjust(partial(_add_variance, variance.numpy()))

    def complete(self, estimate: Estimate) -> Estimate:
        """Extend an estimate of the filtered modes to all modes. It keeps variances, and no covariance."""
        first = len(self.basis.mean_axes)
        variance = estimate.variance if estimate.covariance is None else estimate.covariance.diagonal(0, -2, -1)
        assert variance is not None
        modes = self.basis.modes(estimate.mean)[:, self.sources]
        slope = self.slope.to(modes)
        modes = self.offset.to(modes) + slope * modes
        mode_variance = variance[:, first:].unflatten(1, (-1, 2)).sum(-1)[:, self.sources]
        mode_variance = slope.abs().square() * mode_variance + self.remainder.to(variance)
        return Estimate(
            torch.cat([estimate.mean[:, :first], torch.view_as_real(modes).flatten(1)], 1),
            variance=torch.cat([variance[:, :first], mode_variance.repeat_interleave(2, 1) / 2], 1),
            log_likelihood=estimate.log_likelihood,
        )


def read_variances(content: ModelFile) -> list[float]:
    """Read the left-out and the whole variance from a model file. Only a model of a layered flow has them."""
    names = ("left_out_variance", "eddy_variance") if "left_out_variance" in content else ()
    for name in names:
        require_positive(f"its {name}", content[name], or_zero=name == "left_out_variance")
    return [require_number(name, content[name]) for name in names]


def find_left_out(context: Context, max_wavenumber: int | None, saved: list[float] | None) -> LeftOut | None:
    """Find what a learned model of the top layer's largest modes leaves out. A flow with one layer gives None.

    Args:
        context: The runs.
        max_wavenumber: The model has the modes up to this.
        saved: What `read_variances` gave for a saved model. With None, the variances are measured on the tracks.
    """
    if context.basis.layer_count == 1:
        return None
    top = context.basis.select(context.basis.layers == 0)
    kept = largest_modes(top, max_wavenumber)
    if saved is None:
        _, _, whole, mode_variance = velocity_statistics(top.select(kept), context.tracks)
        left = whole * (1 - mode_variance.sum(1) / whole).clamp(*_LEFT_OUT_SHARES)
    elif saved:
        left, whole = torch.tensor([saved] * context.batch, dtype=torch.float64).T
    else:
        if not kept.all():
            warnings.warn(
                "The saved model has no left_out_variance, so the filter cannot allow for the modes that it lacks, and "
                "will be overconfident. Use the file that a run on this flow has written.",
                stacklevel=2,
            )
        return None
    return LeftOut.spread_evenly(top, kept, left, whole)


def _velocity_variance(basis: Basis, mode_variance: Tensor) -> Tensor:
    return 2 * mode_variance @ torch.from_numpy(basis.squared_speeds * (basis.layers == 0))


def _add_variance(variance: np.ndarray, steps: Steps) -> Steps:
    """Add each run's `variance` `[B]` to that of every component of a measured velocity."""
    precision = steps.weights**2 * steps.lengths[:, None] / steps.noise**2
    growth = 1 + variance[:, None, None] * precision
    log_jacobian = steps.log_jacobian - np.log(growth).sum(-1)
    return steps._replace(weights=steps.weights / np.sqrt(growth), log_jacobian=log_jacobian)


class LargeScaleFilter(ExactFilter):
    """The exact filter of a linear model. If `left_out` is set while the model is chosen, it is accounted for."""

    left_out: LeftOut | None = None

    def bind(self, context: Context) -> None:
        """Choose the model, and report on the modes that it leaves out too."""
        super().bind(context)
        if self.left_out is not None:
            self.reported_basis = self.left_out.basis
            self.equilibrium = self.left_out.complete(self.equilibrium)

    def schedule(self, context: Context) -> Schedule:
        """Count the left-out velocity as noise in the observations."""
        schedule = super().schedule(context)
        if self.left_out is not None:
            self.left_out.add_noise(schedule)
        return schedule

    def estimate(self, state: Estimate) -> Estimate:
        """Add the left-out modes to the filtered ones."""
        return state if self.left_out is None else self.left_out.complete(state)
