r"""The learned flow: a linear stochastic model on the unbounded plane, and the covariances that it gives.

The flow is a sum of independent *bands*. In a band of length $l$, every wavenumber $k$ has a rotational and a divergent
mode, with energy in proportion to $k^3 \exp(-k^2 l^2 / 2)$. Each mode is an Ornstein-Uhlenbeck process whose
correlation is rounded off at short lags. The sum over the modes has a closed form, so there is no box and no grid of
wavenumbers. For two points $(x, y)$ apart in space and $t$ apart in time, one band gives the covariance

$$ C = V \, e^{-q r^2 - a(t) / a(T)} \, R(\omega t) \, [(1 - q r^2) I + (1 - 2 s) \, q S], $$

where $q = 1 / (2 l^2)$, $S$ has the rows $(x^2 - y^2, 2 x y)$ and $(2 x y, y^2 - x^2)$, $R$ is a rotation, and
$a(t) = \sqrt{t^2 + \tau^2} - \tau$. `BandModel` names the other symbols. The spatial part is that of a Gaussian stream
function and potential (Daley, Atmospheric Data Analysis, 1991, chapter 5).

A step is the mean velocity over its span $\Delta$. The mean of $e^{i \omega t}$ is its middle value times the
*response* $\sin(\omega \Delta / 2) / (\omega \Delta / 2)$, so a step sees only that share of a band that turns. Bands
that do not turn are taken at the step's middle, which is their mean to second order in $\Delta$.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, TypedDict

import numpy as np
import torch
from torch import Tensor

from lagtorch.drifters.model.steps import DrifterSteps

_JITTER = 1e-8  # share of the variance added to each step, for tracks with no noise at all
_SMALLEST_EXPONENT = {torch.float64: -50.0, torch.float32: -20.0}


class Band(TypedDict):
    """One band as summary.json holds it."""

    length: float
    std: float
    time_scale: float
    divergent_share: float
    frequency: float


class Lags(NamedTuple):
    """How far apart pairs of sites are. The four tensors have one shape."""

    distance2: Tensor  # x^2 + y^2
    time: Tensor
    stretching: Tensor  # x^2 - y^2
    shearing: Tensor  # 2 x y

    @classmethod
    def between(cls, first: Tensor, second: Tensor) -> "Lags":
        """Measure the lags between sites `[..., 4]` that broadcast against each other."""
        x, y, time = (first[..., axis] - second[..., axis] for axis in range(3))
        x2 = x * x
        y2 = y * y
        return cls(x2 + y2, time, x2 - y2, 2 * x * y)


class StepPairs(NamedTuple):
    """What the covariance of pairs of steps needs, apart from the model."""

    lags: Lags
    durations: tuple[Tensor, Tensor]
    same_step: Tensor
    same_track: Tensor
    touching: Tensor  # whether one step ends with the fix that starts the other

    @classmethod
    def of(cls, steps: DrifterSteps, first: np.ndarray, second: np.ndarray) -> "StepPairs":
        """Pair the steps at these indices of their last axis. The indices broadcast against each other."""
        sites = [torch.from_numpy(steps.sites.take(rows, axis=-2)) for rows in (first, second)]
        same_track = steps.track.take(first, axis=-1) == steps.track.take(second, axis=-1)
        follows = steps.start.take(first, axis=-1) == steps.end.take(second, axis=-1)
        precedes = steps.end.take(first, axis=-1) == steps.start.take(second, axis=-1)
        flags = map(torch.from_numpy, (first == second, same_track, same_track & (follows | precedes)))
        return cls(Lags.between(*sites), (sites[0][..., 3].clone(), sites[1][..., 3].clone()), *flags)


class Entries(NamedTuple):
    """The 2 x 2 covariances of the velocities at pairs of sites."""

    uu: Tensor
    uv: Tensor
    vu: Tensor
    vv: Tensor

    @classmethod
    def of(cls, even: Tensor, odd: Tensor, strain: Tensor, stretching: Tensor, shearing: Tensor) -> "Entries":
        """Add `even` times the identity, `odd` times a quarter turn, and `strain` times S, whose entries follow."""
        stretching = strain * stretching
        shearing = strain * shearing
        return cls(even + stretching, shearing - odd, shearing + odd, even - stretching)

    def matrix(self) -> Tensor:
        """Join entries `[P, Q]` into one matrix `[2 P, 2 Q]`."""
        rows = torch.stack([torch.stack([self.uu, self.uv], dim=-1), torch.stack([self.vu, self.vv], dim=-1)], dim=1)
        return rows.view(2 * len(self.uu), -1)


@dataclass(frozen=True)
class BandModel:
    """The flow's B bands, of which the last R turn, and the ways in which a tracer departs from the flow.

    A *site* is a row (x, y, time, span): the mean velocity at a place over a span of time, which is 0 for an instant.
    All numbers are in the units of the steps. Covariances have their rows and columns in the order u, v, u, v, ...
    """

    variance: Tensor  # [B] V, of one velocity component
    length: Tensor  # [B] l
    time_scale: Tensor  # [B] T, the lag at which correlation has fallen to 1/e
    divergent_share: Tensor  # [B] s, which is one half in a band that turns, because turning mixes the two kinds
    frequency: Tensor  # [R] omega, positive if anticlockwise
    smoothing: Tensor  # tau: correlations are rounded off within this lag, and decay exponentially beyond it
    tracer_noise: Tensor  # dX = u dt + tracer_noise dW
    position_error: Tensor  # standard deviation of a fix
    slip: Tensor  # standard deviation of a tracer's own velocity through the flow
    slip_time: Tensor  # the time scale of that velocity

    def flow_variance(self, span: Tensor) -> Tensor:
        """Return the variance `[P]` of one component of the flow's mean over each of these spans `[P]`."""
        turning = len(self.frequency)
        return self.variance[:-turning].sum() + self.variance[-turning:] @ self.response(span).square()

    def noise_variance(self, duration: Tensor) -> Tensor:
        """Return the variance, about the flow, of one component of the velocity of steps that last this long."""
        own = self.tracer_noise**2 / duration + 2 * (self.position_error / duration) ** 2 + self.slip**2
        return own + _JITTER * self.variance.sum()

    def flow_covariance(self, first: Tensor, second: Tensor) -> Entries:
        """Return the covariance of the flow at sites `[..., 4]` that broadcast against each other."""
        lags = Lags.between(first, second)
        return Entries.of(*self._sum_bands(lags, first[..., 3], second[..., 3]), lags.stretching, lags.shearing)

    def component_covariance(self, first: Tensor, second: Tensor) -> Tensor:
        """Return the mean of the covariances of u with u and of v with v, which has no direction."""
        return self._sum_bands(Lags.between(first, second), first[..., 3], second[..., 3])[0]

    def step_covariance(self, pairs: StepPairs) -> Entries:
        """Return the covariance of the velocities of steps: the flow's plus the tracers' own."""
        memory = decay(self.age(pairs.lags.time) / -self.age(self.slip_time))
        first, second = pairs.durations
        own = (
            self.slip**2 * (pairs.same_track * memory)
            + self.position_error**2 * ((2.0 * pairs.same_step - 1.0 * pairs.touching) / (first * second))
            + (self.tracer_noise**2 / first + _JITTER * self.variance.sum()) * pairs.same_step
        )
        even, odd, strain = self._sum_bands(pairs.lags, first, second)
        return Entries.of(even + own, odd, strain, pairs.lags.stretching, pairs.lags.shearing)

    def bands(self) -> list[Band]:
        """List the bands as plain numbers, in order of length."""
        still = [0.0] * (len(self.length) - len(self.frequency))
        columns = (self.length, self.variance.sqrt(), self.time_scale, self.divergent_share)
        rows = zip(*(column.tolist() for column in columns), still + self.frequency.tolist(), strict=True)
        return [
            Band(length=length, std=std, time_scale=time_scale, divergent_share=share, frequency=frequency)
            for length, std, time_scale, share, frequency in sorted(rows)
        ]

    def response(self, span: Tensor) -> Tensor:
        """Return the share `[R, ...]` of each turning band that is left in a mean over these spans."""
        return torch.sinc(torch.tensordot(self.frequency.to(span.dtype), span, dims=0) / math.tau)

    def age(self, lag: Tensor) -> Tensor:
        """Return a(t), computed so that nothing cancels."""
        squared = lag * lag
        return squared / ((squared + self.smoothing**2).sqrt() + self.smoothing)

    def _sum_bands(self, lags: Lags, first_span: Tensor, second_span: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Sum C over the bands, as the factors of the identity, of a quarter turn and of S."""
        dtype = lags.time.dtype
        still = len(self.length) - len(self.frequency)
        sharpness = 0.5 / self.length**2
        rates = -torch.stack([sharpness, 1 / self.age(self.time_scale)], dim=1)
        decays = decay(torch.tensordot(rates.to(dtype), torch.stack([lags.distance2, self.age(lags.time)]), dims=1))
        still_decay, turning_decay = decays.split([still, len(self.frequency)])
        # The sums over the bands that do not turn are one matrix product.
        weights = torch.stack([torch.ones_like(sharpness), sharpness, (1 - 2 * self.divergent_share) * sharpness])
        level, slope, strain = torch.tensordot((weights * self.variance)[:, :still].to(dtype), still_decay, dims=1)
        even = level - slope * lags.distance2
        odd = torch.zeros_like(even)
        turning = zip(self.frequency, turning_decay, self.response(first_span), self.response(second_span), strict=True)
        for band, (frequency, band_decay, first, second) in enumerate(turning, still):
            size = self.variance[band] * first * second * band_decay * (1 - sharpness[band] * lags.distance2)
            angle = frequency * lags.time
            even = even + size * angle.cos()
            odd = odd + size * angle.sin()
        return even, odd, strain


def decay(exponent: Tensor) -> Tensor:
    """Return the exponential, overwriting its argument. It is kept from zero, because tiny numbers are very slow."""
    least = _SMALLEST_EXPONENT[exponent.dtype]
    return (torch.threshold_(exponent, least, least) * math.log2(math.e)).exp2_()


def band_spectrum(wavenumbers: np.ndarray, length: float, std: float) -> np.ndarray:
    """Return a band's kinetic energy per unit wavenumber. Its integral is `std` squared."""
    scaled = wavenumbers * length
    return std**2 * length * scaled**3 / 2 * np.exp(-(scaled**2) / 2)
