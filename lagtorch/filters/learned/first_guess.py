"""Where learning starts: a model with the tracers' own velocity statistics."""

import numpy as np
import torch

from lagtorch.flows.basis import Basis
from lagtorch.flows.linear import LinearModel
from lagtorch.tracers.tracks import Tracks

_DAMPING = 0.5
_SAMPLES = 4000
_FLOOR = 0.05  # share of the energy that is spread evenly, so that no mode starts too quiet to be noticed


def first_guess(basis: Basis, tracks: Tracks) -> LinearModel:
    """One model for each run. Modes share the tracers' velocity variance as pairs of tracers suggest."""
    runs = [_statistics(basis, tracks.select(slice(run, run + 1))) for run in range(tracks.batch)]
    mean, mean_variance, variance = (torch.stack(values) for values in zip(*runs, strict=True))
    # A mean flow that varies carries each mode out of phase, which a linear model can only see as damping.
    along = torch.from_numpy(basis.wavenumbers[:, list(basis.mean_axes)]).double()
    damping = _DAMPING + (mean_variance @ along.square().T).sqrt()
    return LinearModel(
        basis,
        damping,
        (2 * damping * variance).sqrt(),
        mean_drift=-_DAMPING,
        mean_forcing=_DAMPING * mean,
        mean_sigma=torch.diag_embed((2 * _DAMPING * mean_variance).sqrt()),
    )


def _statistics(basis: Basis, tracks: Tracks) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """The mean flow's mean and variance, and the modes' variances."""
    rows = tracks.fix_rows[1:]
    chosen = rows[np.unique(np.linspace(0, len(rows) - 1, _SAMPLES).astype(int))]
    places, moves, spans, variance = (tensor[0] for tensor in tracks.displacements_at(chosen))
    if tracks.midpoint or tracks.sparse:
        places = places + moves / 2
    present = (spans > 0).double()[..., None]
    lengths = spans.where(spans > 0, 1.0)[..., None]
    velocity = moves / lengths
    count = present.sum().clamp(min=1)
    together = present.sum(1)
    pairs = (together * (together - 1)).sum().clamp(min=1)
    axes = list(basis.mean_axes)
    carried = torch.zeros(2, dtype=torch.float64).index_fill(0, torch.tensor(axes, dtype=torch.int64), 1)

    mean = velocity.sum((0, 1)) / count
    velocity = (velocity - mean * carried) * present
    noise = (variance[..., None] / lengths**2).sum() / count
    total = (velocity.square().sum((0, 1)) / count - noise).clamp(min=0.01 * noise + 1e-9)
    # What different tracers have in common is the mean flow's, or at a wavenumber's phase that mode's.
    common = (velocity.sum(1).square() - velocity.square().sum(1)).sum(0) / pairs
    common = (common.clamp(0.02 * total, 0.98 * total) if together.max() > 1 else total / 2) * carried
    velocity = (
        velocity - carried * velocity.sum(1, keepdim=True) / together[:, None].clamp(min=1) * (pairs > 1)
    ) * present

    speeds, directions = torch.from_numpy(basis.squared_speeds), torch.from_numpy(basis.vectors).conj()
    shared = torch.zeros_like(speeds)
    for mode, wavenumber in enumerate(torch.from_numpy(basis.wavenumbers).double()):
        seen = torch.polar(present[..., 0], -places @ wavenumber) * (velocity.to(directions) @ directions[mode])
        shared[mode] = (seen.sum(1).abs().square().sum() - seen.abs().square().sum()) / speeds[mode]
    shares = shared.clamp(min=1e-30)
    shares = (1 - _FLOOR) * shares / shares.sum() + _FLOOR / max(len(shares), 1)
    return mean[axes], common[axes], (total - common).sum() * shares / (2 * speeds)
