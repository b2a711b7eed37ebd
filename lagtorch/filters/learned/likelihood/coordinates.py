"""Coordinates for the optimiser: every point is a stable model, and a unit is about one standard error."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lagtorch.filters.learned.matching import DAMPING_RANGE
from lagtorch.flows.linear import LinearModel
from lagtorch.tracers.tracks import Tracks

_LOG_RANGE = 5.0  # how far a logarithm may move
_RANGE = 1000.0  # the same for the others, in standard errors


class _Axis(NamedTuple):
    """Some parameters: where they start, their rough standard errors, and their least and greatest values."""

    start: Tensor
    error: Tensor | float
    limits: tuple[Tensor | float, Tensor | float]


def _logarithm(value: Tensor, error: Tensor | float) -> _Axis:
    return _Axis(value.log(), error, (value.log() - _LOG_RANGE, value.log() + _LOG_RANGE))


def _plain(value: Tensor, error: Tensor | float) -> _Axis:
    return _Axis(value, error, (value - _RANGE * error, value + _RANGE * error))


def _noise_error(damping: Tensor, signal: Tensor, duration: float) -> Tensor:
    """Guess the standard error of a mode's log sigma. The record holds one sample of it for each response time."""
    return (duration * (damping**2 + signal).sqrt() / 2).rsqrt()


def _mode_axes(model: LinearModel, duration: float, precision: float) -> dict[str, _Axis]:
    damping = model.damping.clamp(*DAMPING_RANGE)
    samples = model.damping * duration + 1
    centre = torch.view_as_real(model.forcing / torch.complex(model.damping, -model.frequency))
    signal = precision * 2 * model.damping * model.energy
    return {
        "damping": _Axis(damping.log(), samples.rsqrt(), (math.log(DAMPING_RANGE[0]), math.log(DAMPING_RANGE[1]))),
        "sigma": _logarithm(model.sigma, _noise_error(damping, signal, duration)),
        "frequency": _plain(model.frequency, samples.sqrt() / duration),
        "centre": _plain(centre, (model.variance / samples).sqrt()[:, None]),
    }


def _root_axes(name: str, matrix: Tensor, error: Tensor) -> dict[str, _Axis]:
    """Describe a positive matrix by its Cholesky factor: the logarithm of the diagonal, and the entry below it.

    That entry is divided by the diagonal one of its row.
    """
    root = torch.linalg.cholesky(matrix)
    below = root[1:, 0] / root.diagonal()[1:]
    return {name: _logarithm(root.diagonal(), error), f"{name}_below": _plain(below, error[1:] * math.sqrt(2))}


def _mean_flow_axes(model: LinearModel, duration: float, precision: float) -> dict[str, _Axis]:
    """Every stable drift is (spin J - D / 2) C^-1, with C the covariance, D the diffusion and J a quarter turn."""
    count = len(model.basis.mean_axes)
    mean, covariance = model.equilibrium()
    mean = mean[:count]
    covariance = covariance[:count, :count]
    diffusion = model.mean_sigma @ model.mean_sigma.mT
    damping = diffusion.diagonal() / (2 * covariance.diagonal())
    samples = damping * duration + 1
    moment = model.mean_drift @ covariance
    spin_error = (diffusion.trace() * covariance.trace() / (8 * duration)).sqrt()
    return {
        "mean": _plain(mean, (2 * covariance.diagonal() / samples).sqrt()),
        "spin": _plain((moment - moment.mT)[1:, 0] / 2, spin_error),
        **_root_axes("spread", covariance, (2 * samples).rsqrt()),
        **_root_axes("diffusion", diffusion, _noise_error(damping, precision * diffusion.diagonal(), duration / 2)),
    }


def _root(values: dict[str, Tensor], name: str) -> Tensor:
    lower = torch.diag_embed(values[f"{name}_below"], -1)
    return values[name].exp()[:, None] * (lower + torch.eye(len(lower)).to(lower))


def _mean_flow(values: dict[str, Tensor]) -> tuple[Tensor, Tensor, Tensor]:
    """Compute the mean flow's drift, forcing and sigma."""
    spread = _root(values, "spread")
    sigma = _root(values, "diffusion")
    spin = torch.diag_embed(values["spin"], -1)
    drift = (spin - spin.mT - sigma @ sigma.mT / 2) @ torch.cholesky_inverse(spread)
    return drift, -drift @ values["mean"], sigma


class Coordinates:
    """Turns the optimiser's points into models.

    Args:
        model: A single model, which is the origin.
        noise: The tracer noise at the origin.
        tracks: The record, whose size sets the standard errors.
        learn_noise: Whether the tracer noise is a coordinate too.
    """

    def __init__(self, model: LinearModel, noise: float, tracks: Tracks, learn_noise: bool) -> None:
        self.basis = model.basis
        self.noise = torch.tensor(noise, dtype=torch.float64, device=model.device)
        duration = float(tracks.lengths.sum())
        precision = tracks.tracers / noise**2
        self.axes = _mode_axes(model, duration, precision)
        if self.basis.mean_axes:
            self.axes |= _mean_flow_axes(model, duration, precision)
        if learn_noise:
            self.axes["noise"] = _logarithm(self.noise, (4 * tracks.tracers * tracks.steps) ** -0.5)

    def bounds(self) -> np.ndarray:
        """Give each coordinate's least and greatest value, `[coordinates, 2]`."""
        ends = [
            torch.cat([((axis.limits[end] - axis.start) / axis.error).flatten() for axis in self.axes.values()])
            for end in range(2)
        ]
        return torch.stack(ends, 1).numpy(force=True)

    def at(self, point: Tensor) -> tuple[LinearModel, Tensor]:
        """Give the model and the tracer noise at a point. Gradients pass through."""
        parts = point.split([axis.start.numel() for axis in self.axes.values()])
        values = {
            name: axis.start + axis.error * part.reshape(axis.start.shape)
            for (name, axis), part in zip(self.axes.items(), parts, strict=True)
        }
        damping = values["damping"].exp()
        frequency = values["frequency"]
        forcing = torch.complex(damping, -frequency) * torch.complex(*values["centre"].unbind(-1))
        mean_flow = _mean_flow(values) if self.basis.mean_axes else ()
        model = LinearModel(self.basis, damping, values["sigma"].exp(), frequency, forcing, *mean_flow)
        return model, values["noise"].exp() if "noise" in values else self.noise
