"""Where learning starts: a model with the tracers' own velocity statistics."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lagtorch.errors import LagtorchError
from lagtorch.flows.basis import Basis
from lagtorch.flows.linear import LinearModel
from lagtorch.tracers.tracks import Tracks

_DAMPING = 0.5
_SAMPLES = 4000
_SWEEPING_SHARE = 0.3  # of the eddies' speed: only the larger ones sweep a wave, and not all in one direction
_FLOOR = 0.05  # share of the energy that is spread evenly, so that no mode starts too quiet to be noticed


class VelocityStatistics(NamedTuple):
    """What the tracers' velocities say about a flow with m components of mean flow and K modes, for B runs.

    Attributes:
        mean: The time mean of the mean flow, `[B, m]`.
        mean_variance: Its variance, `[B, m]`.
        eddy_variance: The variance of u plus that of v, less the mean flow's and the tracers' noise, `[B]`.
        mode_variance: Each mode's part of `eddy_variance`, `[B, K]`. It is unbiased, so it may be negative.
    """

    mean: Tensor
    mean_variance: Tensor
    eddy_variance: Tensor
    mode_variance: Tensor


def first_guess(basis: Basis, tracks: Tracks, is_turbulent: bool = False) -> LinearModel:
    """Guess one model for each run. The modes share the tracers' velocity variance as pairs of tracers suggest.

    A current that varies carries a wave out of phase, at the rate of its wavenumber times the current's standard
    deviation. A linear model can only see that as damping. The current is the mean flow, and in turbulence also the
    eddies.
    """
    mean, mean_variance, eddy_variance, mode_variance = velocity_statistics(basis, tracks)
    shares = mode_variance.clamp(min=1e-30)
    shares = (1 - _FLOOR) * shares / shares.sum(1, keepdim=True) + _FLOOR / max(shares.shape[1], 1)
    variance = eddy_variance[:, None] * shares / (2 * torch.from_numpy(basis.squared_speeds))
    squares = torch.from_numpy(basis.wavenumbers).double().square()
    sweeping = mean_variance @ squares[:, list(basis.mean_axes)].T
    if is_turbulent:
        sweeping = sweeping + eddy_variance[:, None] / 2 * squares.sum(1) * _SWEEPING_SHARE**2
    damping = _DAMPING + sweeping.sqrt()
    return LinearModel(
        basis,
        damping,
        (2 * damping * variance).sqrt(),
        mean_drift=-_DAMPING,
        mean_forcing=_DAMPING * mean,
        mean_sigma=torch.diag_embed((2 * _DAMPING * mean_variance).sqrt()),
    )


def velocity_statistics(basis: Basis, tracks: Tracks) -> VelocityStatistics:
    """Measure the velocities' statistics, from a few thousand of the tracks' times.

    All learning starts with these, so this is where a run with no displacement is refused.
    """
    runs = [_measure_run(basis, tracks.select(slice(run, run + 1))) for run in range(tracks.batch)]
    return VelocityStatistics._make(torch.stack(values) for values in zip(*runs, strict=True))


def _measure_run(basis: Basis, tracks: Tracks) -> VelocityStatistics:
    """Two tracers have independent noise, so the mean product of their velocities is due to the flow alone."""
    places, velocity, present, noise = _sample_velocities(tracks)
    together = present.sum(1)
    count = present.sum().clamp(min=1)
    pairs = (together * (together - 1)).sum().clamp(min=1)
    axes = list(basis.mean_axes)
    has_mean_flow = torch.tensor([axis in axes for axis in range(2)]).double()

    mean = velocity.sum((0, 1)) / count
    velocity = (velocity - mean * has_mean_flow) * present
    total = (velocity.square().sum((0, 1)) / count - noise).clamp(min=0.01 * noise + 1e-9)
    if together.max() > 1:
        common = (velocity.sum(1).square() - velocity.square().sum(1)).sum(0) / pairs
        mean_variance = common.clamp(0.02 * total, 0.98 * total) * has_mean_flow
        mean_flow = has_mean_flow * velocity.sum(1, keepdim=True) / together[:, None].clamp(min=1)
        velocity = (velocity - mean_flow) * present
    else:
        mean_variance = total / 2 * has_mean_flow
    mode_variance = 2 * _pair_products(basis, places, velocity) / pairs
    return VelocityStatistics(mean[axes], mean_variance[axes], (total - mean_variance).sum(), mode_variance)


def _sample_velocities(tracks: Tracks) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Places and velocities `[S, L, 2]`, 1 where they exist `[S, L, 1]`, and the mean variance of their noise."""
    fix_indices = tracks.fix_rows[1:]
    chosen = fix_indices[np.unique(np.linspace(0, len(fix_indices) - 1, _SAMPLES).astype(int))]
    found = tracks.displacements_at(chosen)
    if not found.spans.any():  # the few that there are may lie between the chosen times
        found = tracks.displacements_at(fix_indices)
    if not found.spans.any():
        raise LagtorchError("There is nothing to learn from: no tracer has two positions in a row.")
    places, moves, spans, variance = (tensor[0] for tensor in found)
    if tracks.midpoint or tracks.sparse:
        places = places + moves / 2
    present = (spans > 0).double()
    spans = spans.where(spans > 0, 1.0)
    noise = (variance / spans**2).sum() / present.sum().clamp(min=1)
    return places, moves / spans[..., None], present[..., None], noise


def _pair_products(basis: Basis, places: Tensor, velocity: Tensor) -> Tensor:
    """Project each velocity on each mode, and add up the products of different tracers' projections: `[K]`."""
    wavenumbers = torch.from_numpy(basis.wavenumbers).double()
    directions = torch.from_numpy(basis.vectors / np.sqrt(basis.squared_speeds)[:, None]).conj()
    velocity = velocity.to(directions.dtype)
    sums = torch.zeros(len(wavenumbers), dtype=torch.float64)
    for mode, wavenumber in enumerate(wavenumbers):
        phases = -places @ wavenumber
        projections = torch.complex(phases.cos(), phases.sin()) * (velocity @ directions[mode])
        sums[mode] = (
            torch.view_as_real(projections.sum(1)).square().sum() - torch.view_as_real(projections).square().sum()
        )
    return sums
