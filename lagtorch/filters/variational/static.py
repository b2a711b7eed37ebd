"""Background covariances that need no n x n matrix: a static one, and its hybrid with an ensemble."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from lagtorch.filters.ensemble.algebra import centred
from lagtorch.filters.ensemble.base import EnsembleFilter
from lagtorch.filters.ensemble.cycle import Cycle
from lagtorch.filters.ensemble.sites import grid_axis
from lagtorch.filters.ensemble.taper import periodic_taper
from lagtorch.filters.estimates import Ensemble, Estimate
from lagtorch.filters.variational.backgrounds import Background, Root, hermitian_root
from lagtorch.filters.variational.intervals import Interval, Model
from lagtorch.filters.variational.minimise import LinearMap
from lagtorch.flows.basis import Basis
from lagtorch.flows.cost import counting
from lagtorch.parallel import silent
from lagtorch.tracers.steps import equal_steps

# The static covariance comes from so many pairs of forecasts. Each pair starts this share of the way between two
# unrelated states apart, and runs for so many intervals between fixes.
_SAMPLES = 32
_FIRST_ERROR = 0.2
_GROWTH_INTERVALS = 2
_FADING = 0.9  # of older misfits at each time of fixes, in the estimate of its size
# The cost is stiffer than the preconditioner's plain guess, since errors grow within a window. It is stiffer still
# along the controls of a hybrid, many of which move the same large eddies. Neither factor moves the minimum.
_STIFFNESS = 2.0
_OVERLAP = 15.0
_TAPER_KEPT = 0.98  # the share of the taper's variance that its modes hold


@counting(None)
def forecast_errors(model: Model, states: Tensor, duration: float) -> Tensor:
    """Draw differences between two forecasts of the model, from nearby states and on other noises: `[B, S, n]`."""
    streams = model.context.streams
    pairs = torch.cat([states, states.lerp(states.roll(_SAMPLES // 2, 1), _FIRST_ERROR)], 1)
    steps, dt = equal_steps(duration, model.dt)
    for step in range(steps):
        noise = streams.by_step("forecast errors", (2 * _SAMPLES, model.noise_size), step, step + 1)[0]
        pairs = model.carry(pairs, dt, 1, noise)
    return pairs[:, :_SAMPLES] - pairs[:, _SAMPLES:]


class Spectrum(NamedTuple):
    """A covariance that is the same everywhere, in which each component of the tracers' velocity has the variance 1.

    Attributes:
        root: Of the covariance among the F fields, such as layers, at each wavenumber: `[B, ky, kx, F, F]`.
        shares: What each wavenumber adds to the variance of that velocity, `[B, ky, kx]`.
    """

    root: Tensor
    shares: Tensor

    @classmethod
    def of(cls, basis: Basis, errors: Tensor) -> "Spectrum":
        """Take the spectrum of some errors of the state, `[B, S, n]`."""
        velocity = basis.grid_velocity(errors, basis.grid_shape[1:])
        variance = velocity.square().flatten(1).mean(1).clamp(min=torch.finfo(errors.dtype).tiny)[:, None, None]
        fields = basis.to_grid(errors * variance.rsqrt()).unflatten(-1, basis.grid_shape)
        waves = torch.fft.rfft2(fields, norm="ortho").permute(0, 3, 4, 2, 1)
        power = torch.fft.rfft2(velocity, norm="forward").abs().square().mean((1, 2))
        return cls(hermitian_root(waves @ waves.mH / errors.shape[1]), power / variance)

    def coloured(self, white: Tensor) -> Tensor:
        """Give white fields `[B, F, y, x]` this covariance."""
        waves = torch.fft.rfft2(white).movedim(1, -1)
        return torch.fft.irfft2((self.root * waves[..., None, :]).sum(-1).movedim(-1, 1))


def taper_modes(side: int, radius: float | None) -> Tensor:
    """Give the leading modes `[M, side^2]` of the taper on a grid. Their outer products sum to it, nearly."""
    if radius is None:
        return torch.ones(1, side**2)
    axis = grid_axis(side)
    power = torch.fft.fft2(periodic_taper(axis, axis[:, None], radius), norm="forward").real
    ordered = power.flatten().sort(descending=True).values
    weakest = ordered[(ordered.cumsum(0) < _TAPER_KEPT * ordered.sum()).sum()]
    is_kept = power >= 0.999 * weakest  # so that rounding cannot part modes of equal power
    ky, kx = is_kept.nonzero().T[..., None, None]
    phases = (kx * axis + ky * axis[:, None]).flatten(1)
    return (power[is_kept] / power[is_kept].sum()).sqrt()[:, None] * (phases.cos() + phases.sin())


class Static(Background):
    """A covariance with the spectrum of the model's own forecast errors, and a size that follows the recent misfits.

    Args:
        model: The forward model.
        scale: The spread of B, as a multiple of the error that the misfits of recent forecasts show.
    """

    def __init__(self, model: Model, scale: float) -> None:
        super().__init__(model)
        context = model.context
        self._scale = scale
        self._basis = context.flow.basis
        self._excess = context.zeros(1, 1)
        self._sensitivity = context.zeros(1, 1)
        self._count = context.zeros(1, 1)
        self._ages = [context.zeros(1, 2 * context.tracks.tracers)]  # of the last fixes, at each node of the window
        states = model.prior(_SAMPLES)
        self.first_state = context.first_estimate(Estimate(states.mean(1))).mean[:, None]
        growth = _GROWTH_INTERVALS * context.tracks.fix_interval
        self._spectrum = Spectrum.of(self._basis, forecast_errors(model, states, growth))

    def add_interval(self, interval: Interval, misfits: Tensor) -> None:
        fixes = interval.fixes
        self._ages.append((self._ages[-1] + interval.dt * interval.steps).masked_fill(fixes.arrived, 0))
        # A velocity error of variance s^2 adds s^2 times the sensitivity to the misfits' expected sum of squares.
        fading = torch.full_like(fixes.total, _FADING).where(fixes.total > 0, 1.0)
        self._excess = fading * self._excess + misfits.square().sum(-1, keepdim=True) - fixes.total
        self._sensitivity = fading * self._sensitivity + interval.sensitivity
        self._count = fading * self._count + fixes.total

    def _speed(self) -> Tensor:
        """Estimate the error of each component of the forecasts' velocity, `[B, 1, 1]`."""
        # An excess that chance alone could give must not switch the analysis off.
        excess = self._excess.maximum((2 * self._count).sqrt())
        return (excess / self._sensitivity).where(self._sensitivity > 0, 0).sqrt()

    def root(self) -> Root:
        speed, ages = self._speed(), self._ages[0]
        members = self._ensemble_root()
        sizes = [math.prod(self._basis.grid_shape), members.size, ages.shape[-1]]

        def apply(normals: Tensor) -> Tensor:
            white, weights, offsets = normals.split(sizes, -1)
            fields = self._spectrum.coloured(white[:, 0].unflatten(-1, self._basis.grid_shape)).flatten(1)[:, None]
            states = self._basis.from_grid(self._scale * speed * fields + members.apply(weights))
            # A copy that is between two fixes has been carried by a wrong velocity since the first.
            return torch.cat([states, speed * ages * offsets], -1)

        return Root(sum(sizes), apply)

    def preconditioner(self, intervals: Sequence[Interval]) -> LinearMap:
        # Were the tracers spread evenly and the flow frozen, the Hessian would be diagonal in the wavenumbers.
        size = math.prod(self._basis.grid_shape)
        stiffness = _STIFFNESS * sum(interval.sensitivity for interval in intervals)
        of_waves = 1 / (1 + stiffness * (self._scale * self._speed()).square() * self._spectrum.shares)[:, None]
        of_weights = 1 / (1 + _OVERLAP * stiffness * self._ensemble_variances())

        def apply(controls: Tensor) -> Tensor:
            white, weights, others = controls.tensor_split([size, size + of_weights.shape[-1]], -1)
            waves = of_waves * torch.fft.rfft2(white[:, 0].unflatten(-1, self._basis.grid_shape))
            return torch.cat([torch.fft.irfft2(waves).flatten(1)[:, None], of_weights * weights, others], -1)

        return apply

    def _ensemble_root(self) -> Root:
        """Give the root of a further covariance of the values on the basis's grid. Here there is none."""
        return Root(0, lambda weights: weights.new_zeros(()))

    def _ensemble_variances(self) -> Tensor:
        """Give what each control of that root adds to the variance of a component of the velocity, `[B, 1, size]`."""
        return self.model.context.zeros(1, 0)

    def slide(self, intervals: Sequence[Interval], nodes: Tensor, noises: Sequence[Tensor], leaving: int) -> None:
        del self._ages[:leaving]


class Hybrid(Static):
    """Adds the localised covariance of an ensemble filter that runs alongside (Lorenc, 2003).

    Each member's anomaly at the window's start is multiplied by a smooth field of further controls, whose correlation
    is the taper. After each analysis the members are centred on it.

    Args:
        model: The forward model.
        scale: As for `Static`.
        filter: The ensemble filter.
        radius: The distance at which the taper reaches zero, or None for no localisation.
    """

    def __init__(self, model: Model, scale: float, filter: EnsembleFilter, radius: float | None) -> None:
        super().__init__(model, scale)
        context = model.context
        self._cycle = Cycle(filter, replace(context, report=silent))
        self.first_state = self._cycle.copies.members.mean(1, keepdim=True)
        self._analyses = self._cycle.run(context.tracks.fix_times[1:])
        self._members = [self._cycle.copies.members]  # at each node of the window
        self._modes = taper_modes(self._basis.grid_shape[-1], radius).to(context.device, context.dtype)

    def add_interval(self, interval: Interval, misfits: Tensor) -> None:
        super().add_interval(interval, misfits)
        _, copies = next(self._analyses)
        self._members.append(copies.members)

    def _ensemble_root(self) -> Root:
        count = self._members[0].shape[1]
        anomalies = self._basis.to_grid(centred(self._members[0])) / math.sqrt(count - 1)
        by_field = anomalies.unflatten(-1, (self._basis.grid_shape[0], -1))

        def apply(weights: Tensor) -> Tensor:
            smooth = weights[:, 0].unflatten(-1, (count, -1)) @ self._modes
            return (by_field * smooth[:, :, None]).sum(1).flatten(1)[:, None]

        return Root(count * len(self._modes), apply)

    def _ensemble_variances(self) -> Tensor:
        velocity = self._basis.grid_velocity(centred(self._members[0]), self._basis.grid_shape[1:])
        of_members = velocity.square().flatten(2).mean(2) / (velocity.shape[1] - 1)
        return (of_members[..., None] * self._modes.square().mean(1)).flatten(1)[:, None]

    def slide(self, intervals: Sequence[Interval], nodes: Tensor, noises: Sequence[Tensor], leaving: int) -> None:
        super().slide(intervals, nodes, noises, leaving)
        del self._members[:leaving]
        state, places = self.model.split(nodes[:, -1:])
        copies = self._cycle.copies
        self._cycle.copies = copies._replace(
            members=state + centred(copies.members), places=places + centred(copies.places)
        )

    def estimate(self, state: Tensor, since_fixes: float) -> Ensemble:
        return Ensemble(self._cycle.look_ahead(self._cycle.copies, self._cycle.time, since_fixes).members)

    def forecast(self, state: Tensor, duration: float) -> Tensor:
        return self.estimate(state, duration).mean
