"""A linear stochastic model on the unbounded plane, and the covariances that it gives to velocities.

Every wavenumber k has a rotational and a divergent mode in each of a few bands, and each mode is an
Ornstein-Uhlenbeck process, smoothed over a short time. A band of length l spreads its energy over k as
k^3 exp(-(k l)^2 / 2). The sum over modes then has a closed form, so there is no box and no grid of wavenumbers.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lagtorch.drifters.model.steps import Steps

_JITTER = 1e-8  # share of the variance added to each step, for tracks with no noise at all
_SMALLEST_EXPONENT = -50.0  # products of smaller numbers become denormal, which is very slow


class Lags(NamedTuple):
    """What the field's covariance needs to know about pairs of points. Any shape."""

    distance2: Tensor
    time: Tensor
    stretching: Tensor  # dx^2 - dy^2
    shearing: Tensor  # 2 dx dy

    @classmethod
    def between(cls, first: Tensor, second: Tensor) -> "Lags":
        """From points (x, y, t) [..., 3] that broadcast against each other."""
        dx, dy, dt = (first[..., axis] - second[..., axis] for axis in range(3))
        dx2, dy2 = dx * dx, dy * dy
        return cls(dx2 + dy2, dt, dx2 - dy2, 2 * dx * dy)


class StepPairs(NamedTuple):
    """Every pair within sets of M steps; each tensor is [..., M, M]."""

    lags: Lags
    same_track: Tensor
    shared_fixes: Tensor  # covariance of velocities per unit variance of a fix
    shared_time: Tensor  # the same per unit variance rate of a random walk

    @classmethod
    def of(cls, steps: Steps) -> "StepPairs":
        points = as_points(steps.position, steps.time)
        track, start, end = (torch.from_numpy(values) for values in (steps.track, steps.start, steps.end))
        same_track = track[..., :, None] == track[..., None, :]
        touching = same_track & (start[..., :, None] == end[..., None, :])
        rate = 1 / (end - start)
        shared_fixes = (
            torch.diag_embed(2 * rate**2) - (touching | touching.mT) * rate[..., :, None] * rate[..., None, :]
        )
        lags = Lags.between(points[..., :, None, :], points[..., None, :, :])
        return cls(lags, same_track, shared_fixes, torch.diag_embed(rate))


def as_points(position: np.ndarray, time: np.ndarray) -> Tensor:
    return torch.from_numpy(np.concatenate([position, time[..., None]], axis=-1))


@dataclass(frozen=True)
class BandModel:
    """The flow's bands [B], of which the last one rotates, and the ways in which a tracer departs from the flow."""

    variance: Tensor  # [B] of one velocity component
    length: Tensor  # [B]
    time_scale: Tensor  # [B] the lag at which correlation has fallen to 1/e
    divergent_share: Tensor  # [B] one half in the last band, as rotation mixes the two kinds
    frequency: Tensor  # of the last band; anticlockwise is positive
    smoothing: Tensor  # correlations decay like exp(-|t|) beyond this lag, and are rounded off within it
    tracer_noise: Tensor  # dX = u dt + tracer_noise dW
    position_error: Tensor  # standard deviation of a fix
    slip: Tensor  # standard deviation of a tracer's own velocity through the flow
    slip_time: Tensor  # and its time scale

    @property
    def total_variance(self) -> Tensor:
        return self.variance.sum()

    def noise_variance(self, duration: Tensor) -> Tensor:
        """Of one component of the velocity of a step that long, about the flow."""
        own = self.tracer_noise**2 / duration + 2 * (self.position_error / duration) ** 2 + self.slip**2
        return own + _JITTER * self.total_variance

    def field_covariance(self, lags: Lags) -> Tensor:
        """Covariance [..., 2 P, 2 Q] of the flow at P and Q points, from lags [..., P, Q]. Rows: u, v, u, v..."""
        return self._assemble(lags, 0.0)

    def step_covariance(self, pairs: StepPairs) -> Tensor:
        """Covariance [..., 2 M, 2 M] of the velocities of steps: the flow's and the tracers' own."""
        memory = (self._age(pairs.lags.time) / -self._age(self.slip_time)).clamp(min=_SMALLEST_EXPONENT).exp()
        own = (
            self.slip**2 * (pairs.same_track * memory)
            + self.position_error**2 * pairs.shared_fixes
            + self.tracer_noise**2 * pairs.shared_time
            + _JITTER * self.total_variance * torch.eye(memory.shape[-1], dtype=memory.dtype)
        )
        return self._assemble(pairs.lags, own)

    def _age(self, lag: Tensor) -> Tensor:
        """sqrt(lag^2 + smoothing^2) - smoothing, without the cancellation."""
        squared = lag * lag
        return squared / ((squared + self.smoothing**2).sqrt() + self.smoothing)

    def _assemble(self, lags: Lags, own: Tensor | float) -> Tensor:
        """A band's covariance is V exp(-q r^2 - age(t) / age(T)) ((1 - q r^2) I + (1 - 2 share) q S).

        Here q = 1 / (2 l^2) and S = [[dx^2 - dy^2, 2 dx dy], [2 dx dy, dy^2 - dx^2]]. The sums over bands are matrix
        products.
        """
        shape = lags.time.shape
        sharpness = 0.5 / self.length**2
        rates = -torch.stack([sharpness, 1 / self._age(self.time_scale)], dim=1)
        decay = (
            (rates @ torch.stack([lags.distance2, self._age(lags.time)]).view(2, -1))
            .clamp(min=_SMALLEST_EXPONENT)
            .exp()
        )
        last = torch.arange(len(sharpness)) == len(sharpness) - 1
        weights = torch.stack([~last, ~last * sharpness, (1 - 2 * self.divergent_share) * sharpness, last])
        level, slope, strain, rotating = ((weights * self.variance) @ decay).view(4, *shape)
        rotating = rotating * (1 - sharpness[-1] * lags.distance2)
        angle = self.frequency * lags.time
        even = level - slope * lags.distance2 + rotating * angle.cos() + own
        odd, stretching, shearing = rotating * angle.sin(), strain * lags.stretching, strain * lags.shearing
        u_rows = torch.stack([even + stretching, shearing - odd], dim=-1)
        v_rows = torch.stack([shearing + odd, even - stretching], dim=-1)
        return torch.stack([u_rows, v_rows], dim=-3).view(*shape[:-2], 2 * shape[-2], 2 * shape[-1])

    def describe(self) -> dict[str, Any]:
        """The parameters as plain numbers, with the bands in order of length."""
        frequencies = [0.0] * (len(self.length) - 1) + [float(self.frequency)]
        columns = (self.length, self.variance.sqrt(), self.time_scale, self.divergent_share)
        rows = sorted(zip(*(column.tolist() for column in columns), frequencies, strict=True))
        names = ("length", "std", "time_scale", "divergent_share", "frequency")
        scalars = ("smoothing", "tracer_noise", "position_error", "slip", "slip_time")
        own = {name: float(getattr(self, name)) for name in scalars}
        return {"bands": [dict(zip(names, row, strict=True)) for row in rows], **own}


def band_spectrum(wavenumbers: np.ndarray, length: float, std: float) -> np.ndarray:
    """Kinetic energy per unit wavenumber; its integral is std^2."""
    scaled = wavenumbers * length
    return std**2 * length * scaled**3 / 2 * np.exp(-(scaled**2) / 2)
