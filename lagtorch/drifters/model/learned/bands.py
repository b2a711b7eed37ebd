r"""The learned flow: a linear stochastic model on the unbounded plane, and the covariances that it gives.

The flow is a sum of independent *bands*. In a band of length $l$, every wavenumber $k$ has a rotational and a divergent
mode, with energy in proportion to $k^3 \exp(-k^2 l^2 / 2)$. Each mode is an Ornstein-Uhlenbeck process whose
correlation is rounded off at short lags. The sum over the modes has a closed form, so there is no box and no grid of
wavenumbers. For two points $(x, y)$ apart in space and $t$ apart in time, one band gives the covariance

$$ C = V \, e^{-q r^2 - a(t) / a(T)} \, R(\omega t) \, [(1 - q r^2) I + (1 - 2 s) \, q S], $$

where $q = 1 / (2 l^2)$, $S$ has the rows $(x^2 - y^2, 2 x y)$ and $(2 x y, y^2 - x^2)$, $R$ is a rotation, and
$a(t) = \sqrt{t^2 + \tau^2} - \tau$. `BandModel` names the other symbols. The spatial part is that of a Gaussian stream
function and potential (Daley, Atmospheric Data Analysis, 1991, chapter 5).

The code holds a covariance as three factors, $C = c_\text{isotropic} I + c_\text{antisymmetric} J +
c_\text{traceless} S$, where $J$ is the rotation by a right angle.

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
    s_xx: Tensor  # x^2 - y^2
    s_xy: Tensor  # 2 x y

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
    spans: tuple[Tensor, Tensor]
    same_step: Tensor
    same_track: Tensor
    shares_fix: Tensor  # whether one step ends with the fix that starts the other
    steering: tuple[Tensor, ...]  # the matrices [2, 2, ...] of the first and the second step, or none with no coast

    @classmethod
    def of(cls, steps: DrifterSteps, first: np.ndarray, second: np.ndarray) -> "StepPairs":
        """Pair the steps at these indices of their last axis. The indices broadcast against each other."""
        sites = [torch.from_numpy(steps.sites.take(indices, axis=-2)) for indices in (first, second)]
        same_track = steps.track.take(first, axis=-1) == steps.track.take(second, axis=-1)
        follows = steps.start.take(first, axis=-1) == steps.end.take(second, axis=-1)
        precedes = steps.end.take(first, axis=-1) == steps.start.take(second, axis=-1)
        flags = map(torch.from_numpy, (first == second, same_track, same_track & (follows | precedes)))
        same_step, on_one_track, shares_fix = flags
        spans = sites[0][..., 3].clone(), sites[1][..., 3].clone()
        steering: tuple[Tensor, ...] = ()
        if steps.steering is not None:
            matrices = np.moveaxis(steps.steering, (-2, -1), (0, 1))
            steering = tuple(torch.from_numpy(matrices.take(indices, axis=-1)) for indices in (first, second))
        return cls(Lags.between(*sites), spans, same_step, on_one_track, shares_fix, steering)


class VelocityCovariance(NamedTuple):
    """The 2 x 2 covariances of the velocities at pairs of sites."""

    uu: Tensor
    uv: Tensor
    vu: Tensor
    vv: Tensor

    @classmethod
    def of(
        cls, isotropic: Tensor, antisymmetric: Tensor, traceless: Tensor, s_xx: Tensor, s_xy: Tensor
    ) -> "VelocityCovariance":
        """Add up the three factors times I, J and S. The last two arguments are the entries of S."""
        s_xx = traceless * s_xx
        s_xy = traceless * s_xy
        return cls(isotropic + s_xx, s_xy - antisymmetric, s_xy + antisymmetric, isotropic - s_xx)

    def steered(self, first: Tensor, second: Tensor) -> "VelocityCovariance":
        """Return $A C B^T$, for the matrices `[2, 2, ...]` A at the first sites and B at the second."""
        rows = [(of_u * self.uu + of_v * self.vu, of_u * self.uv + of_v * self.vv) for of_u, of_v in first]
        return VelocityCovariance(*(with_u * of_u + with_v * of_v for with_u, with_v in rows for of_u, of_v in second))

    def matrix(self) -> Tensor:
        """Join entries `[P, Q]` into one matrix `[2 P, 2 Q]`."""
        joined = torch.stack([torch.stack([self.uu, self.uv], dim=-1), torch.stack([self.vu, self.vv], dim=-1)], dim=1)
        return joined.view(2 * len(self.uu), -1)


@dataclass(frozen=True)
class BandModel:
    """The flow's B bands, of which the last R turn, and the ways in which a tracer departs from the flow.

    All numbers are in the units of the steps. Covariances have their rows and columns in the order u, v, u, v, ...
    """

    variance: Tensor  # [B] V, of one velocity component, in speed^2
    length: Tensor  # [B] l
    time_scale: Tensor  # [B] T, the lag at which correlation has fallen to 1/e
    divergent_share: Tensor  # [B] s, which is one half in a band that turns, because turning mixes the two kinds
    frequency: Tensor  # [R] omega, in radians per unit of time, positive if anticlockwise
    smoothing: Tensor  # tau: correlations are rounded off within this lag, and decay exponentially beyond it
    tracer_noise: Tensor  # sigma in dX = u dt + sigma dW, in length / sqrt(time)
    position_error: Tensor  # epsilon, the standard deviation of a fix
    slip: Tensor  # gamma, the standard deviation of a tracer's own velocity through the flow
    slip_time: Tensor  # T_gamma, the time scale of that velocity

    @property
    def q(self) -> Tensor:
        """The rate `[B]` at which each band's correlation falls with the squared distance, 1 / (2 l^2)."""
        return 0.5 / self.length**2

    def flow_variance(self, span: Tensor) -> Tensor:
        """Return the variance `[P]` of one component of the flow's mean over each of these spans `[P]`."""
        turning = len(self.frequency)
        return self.variance[:-turning].sum() + self.variance[-turning:] @ self.response(span).square()

    def prior_variances(self, readouts: np.ndarray) -> np.ndarray:
        """Return the variances `[P, F]` of readouts `[P, F, 3, 2]` of the bands at an instant.

        The velocity, its vorticity, its divergence and its two rates of strain are uncorrelated at one place. A band's
        mean squared vorticity is $16 q V (1 - s)$, its divergence has $16 q V s$, and each rate of strain $8 q V$.
        """
        total = 16 * (self.q * self.variance).numpy()
        divergence = total @ self.divergent_share.numpy()
        (u, v), (u_x, v_x), (u_y, v_y) = np.moveaxis(readouts, (2, 3), (0, 1))
        of_slopes = (total.sum() - divergence) * (v_x - u_y) ** 2 + divergence * (u_x + v_y) ** 2
        of_slopes += total.sum() / 2 * ((u_x - v_y) ** 2 + (v_x + u_y) ** 2)
        return float(self.variance.sum()) * (u**2 + v**2) + of_slopes / 4

    def noise_variance(self, span: Tensor) -> Tensor:
        r"""Return the nugget `[P]`: the noise variance of one component of steps with these spans `[P]`.

        It is $\sigma^2 / \Delta + 2 \epsilon^2 / \Delta^2 + \gamma^2$, in units of speed squared.
        """
        noise = self.tracer_noise**2 / span + 2 * (self.position_error / span) ** 2 + self.slip**2
        return noise + _JITTER * self.variance.sum()

    def step_variance(self, span: Tensor) -> Tensor:
        """Return the prior variance `[P]` of one component of steps with these spans `[P]`, with their noise."""
        return self.flow_variance(span) + self.noise_variance(span)

    def flow_covariance(self, first: Tensor, second: Tensor) -> VelocityCovariance:
        """Return the covariance of the flow at sites `[..., 4]` that broadcast against each other."""
        lags = Lags.between(first, second)
        return VelocityCovariance.of(*self._sum_bands(lags, first[..., 3], second[..., 3]), lags.s_xx, lags.s_xy)

    def component_covariance(self, first: Tensor, second: Tensor) -> Tensor:
        """Return the mean of the covariances of u with u and of v with v, which has no direction."""
        return self._sum_bands(Lags.between(first, second), first[..., 3], second[..., 3])[0]

    def step_covariance(self, pairs: StepPairs) -> VelocityCovariance:
        r"""Return the covariance of the velocities of pairs of steps, in units of speed squared.

        It is the bands' $C$ as a coast steers it, plus $I$ times the covariance of the noise. For steps $i$ and $j$ of
        one track, that is

        $$ \gamma^2 e^{-a(t) / a(T_\gamma)} + \epsilon^2 \frac{2 \delta_{ij} - n_{ij}}{\Delta_i \Delta_j}
        + \sigma^2 \frac{\delta_{ij}}{\Delta_i}, $$

        where $n_{ij}$ is 1 if one step continues the other. The noises of different tracks are independent.
        """
        slip_correlation = decay(self.smoothed_lag(pairs.lags.time) / -self.smoothed_lag(self.slip_time))
        first, second = pairs.spans
        noise = (
            self.slip**2 * (pairs.same_track * slip_correlation)
            + self.position_error**2 * ((2.0 * pairs.same_step - 1.0 * pairs.shares_fix) / (first * second))
            + (self.tracer_noise**2 / first + _JITTER * self.variance.sum()) * pairs.same_step
        )
        flow = VelocityCovariance.of(*self._sum_bands(pairs.lags, first, second), pairs.lags.s_xx, pairs.lags.s_xy)
        if pairs.steering:
            flow = flow.steered(*pairs.steering)
        return flow._replace(uu=flow.uu + noise, vv=flow.vv + noise)

    def bands(self) -> list[Band]:
        """List the bands as plain numbers, in order of length."""
        frequencies = [0.0] * (len(self.length) - len(self.frequency)) + self.frequency.tolist()
        columns = (self.length, self.variance.sqrt(), self.time_scale, self.divergent_share)
        bands = zip(*(column.tolist() for column in columns), frequencies, strict=True)
        return [
            Band(length=length, std=std, time_scale=time_scale, divergent_share=share, frequency=frequency)
            for length, std, time_scale, share, frequency in sorted(bands)
        ]

    def response(self, span: Tensor) -> Tensor:
        """Return the frequency response `[R, ...]` of a mean over these spans `[...]`, for each band that turns."""
        return torch.sinc(torch.tensordot(self.frequency.to(span.dtype), span, dims=0) / math.tau)

    def smoothed_lag(self, lag: Tensor) -> Tensor:
        """Return a(t) = sqrt(t^2 + tau^2) - tau for lags in time of any shape, computed so that nothing cancels."""
        squared = lag * lag
        return squared / ((squared + self.smoothing**2).sqrt() + self.smoothing)

    def _sum_bands(self, lags: Lags, first_span: Tensor, second_span: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Sum C over the bands, as the factors of I, J and S. Each has the shape of the lags."""
        dtype = lags.time.dtype
        non_turning = len(self.length) - len(self.frequency)
        q = self.q
        rates = -torch.stack([q, 1 / self.smoothed_lag(self.time_scale)], dim=1)
        separations = torch.stack([lags.distance2, self.smoothed_lag(lags.time)])
        decays = decay(torch.tensordot(rates.to(dtype), separations, dims=1))
        non_turning_decay, turning_decay = decays.split([non_turning, len(self.frequency)])
        # The sums over the bands that do not turn are one matrix product.
        weights = torch.stack([torch.ones_like(q), q, (1 - 2 * self.divergent_share) * q])
        weights = (weights * self.variance)[:, :non_turning].to(dtype)
        total, total_q, traceless = torch.tensordot(weights, non_turning_decay, dims=1)
        isotropic = total - total_q * lags.distance2
        antisymmetric = torch.zeros_like(isotropic)
        turning = zip(self.frequency, turning_decay, self.response(first_span), self.response(second_span), strict=True)
        for band, (frequency, band_decay, first, second) in enumerate(turning, non_turning):
            amplitude = self.variance[band] * first * second * band_decay * (1 - q[band] * lags.distance2)
            angle = frequency * lags.time
            isotropic = isotropic + amplitude * angle.cos()
            antisymmetric = antisymmetric + amplitude * angle.sin()
        return isotropic, antisymmetric, traceless


def decay(exponent: Tensor) -> Tensor:
    """Return the exponential, overwriting its argument. Tiny values become zero, because they are very slow."""
    least = _SMALLEST_EXPONENT[exponent.dtype]
    return (torch.threshold_(exponent, least, -math.inf) * math.log2(math.e)).exp2_()


def band_spectrum(wavenumbers: np.ndarray, length: float, std: float) -> np.ndarray:
    r"""Return a band's kinetic energy per unit wavenumber, $E(k) = \tfrac12 V l \, (k l)^3 e^{-k^2 l^2 / 2}$.

    Args:
        wavenumbers: The $k$, `[K]`, in radians per unit of length.
        length: The band's $l$.
        std: The speed $\sqrt{V}$. The integral of $E$ is its square.
    """
    scaled = wavenumbers * length
    return std**2 * length * scaled**3 / 2 * np.exp(-(scaled**2) / 2)
