"""The cross-covariance between M observed sites and the N sites at which the flow is wanted, block by block.

Scattered sites are taken pair by pair. A grid is about ten times as fast, because a band's covariance is separable: it
is a function of place times a function of time. Each is computed once, and matrix products combine them. The symbols
are those of `bands`, and `observed` holds the sites `[M, 4]` of the steps.
"""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from lagtorch.drifters.model.learned.bands import BandModel, VelocityCovariance, decay
from lagtorch.drifters.model.sites import Sites

PAIRS_AT_ONCE = 32_768  # this keeps the work in the processor's cache

# Given the times [T] by which steps must have ended: the weights [M, 2, T] of the steps, or [M, 2, 1] for all times.
Weights = Callable[[np.ndarray], Tensor]


def covariances(
    model: BandModel, observed: np.ndarray, sites: Sites, dtype: torch.dtype
) -> Iterator[tuple[Tensor, VelocityCovariance]]:
    """Yield the indices `[n]` of each block of sites, and its covariance `[M, n]` with the `observed` `[M, 4]`."""
    indices = torch.arange(sites.on_grid).view(len(sites.times), len(sites.places))
    for times in block_slices(len(sites.times), 32):
        cosine, sine = (part.mT for part in _in_time(model, observed, sites.times[times], dtype))
        for places in block_slices(len(sites.places), 4 * PAIRS_AT_ONCE // (len(observed) * len(indices[times])) + 1):
            isotropic, traceless, *s_entries = _in_space(model, observed, sites.places[places], dtype)
            entries = VelocityCovariance.of(cosine @ isotropic, -(sine @ isotropic), cosine @ traceless, *s_entries)
            yield indices[times, places].flatten(), VelocityCovariance(*(entry.flatten(1) for entry in entries))
    for block, entries in _pair_by_pair(model, observed, sites.scattered, dtype):
        yield sites.on_grid + torch.arange(block.start, block.stop), entries


def kriging_mean(
    model: BandModel, observed: np.ndarray, sites: Sites, weights: Weights, dtype: torch.dtype
) -> np.ndarray:
    r"""Return the kriging mean $k^T \alpha$ (Rasmussen and Williams, 2006, section 2.2).

    Args:
        model: It gives the cross-covariance $k$.
        observed: The sites `[M, 4]` of the steps.
        sites: The N sites at which the mean is wanted.
        weights: It gives $\alpha = K^{-1} y$, in units of 1 / speed.
        dtype: The precision of $k$.

    Returns:
        The velocities `[N, 2]`.
    """
    sums = [_sum_on_grid(model, observed, sites, weights(sites.times).to(dtype))] if sites.on_grid else []
    for block, (uu, uv, vu, vv) in _pair_by_pair(model, observed, sites.scattered, dtype):
        weight_u, weight_v = weights(end_times(sites.scattered[block])).unbind(dim=1)
        u = (weight_u * uu + weight_v * vu).sum(dim=0)
        v = (weight_u * uv + weight_v * vv).sum(dim=0)
        sums.append(torch.stack([u, v], dim=1))
    return torch.cat(sums).numpy()


def end_times(sites: np.ndarray) -> np.ndarray:
    """Return the times `[N]` at which sites `[N, 4]` end. A filter may use the steps that have ended by then."""
    return sites[:, 2] + sites[:, 3] / 2 * (1 + 1e-6)


def block_slices(count: int, size: int) -> list[slice]:
    """Cut `count` things into slices of at most `size`."""
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]


def _pair_by_pair(
    model: BandModel, observed: np.ndarray, scattered: np.ndarray, dtype: torch.dtype
) -> Iterator[tuple[slice, VelocityCovariance]]:
    origin = observed[0] * [1, 1, 1, 0]  # single precision could not hold seconds since 1970
    given = torch.from_numpy(observed - origin).to(dtype)
    wanted = torch.from_numpy(scattered - origin).to(dtype)
    for block in block_slices(len(scattered), PAIRS_AT_ONCE // len(observed) + 1):
        yield block, model.flow_covariance(given[:, None], wanted[None, block])


def _sum_on_grid(model: BandModel, observed: np.ndarray, sites: Sites, weights: Tensor) -> Tensor:
    """Apply the weights to the parts that depend on time first, so that no covariance is ever formed."""
    total = weights.new_zeros(2 * len(sites.times), len(sites.places))
    for block in block_slices(len(observed), 64):
        cosine, sine = _in_time(model, observed[block], sites.times, total.dtype)
        weight_u, weight_v = weights[block, :, None].unbind(dim=1)
        # The factors [2 T, 64 B] of the identity's part of the covariance, and of the two parts of S.
        weight_identity, weight_xx, weight_xy = (
            torch.cat(components, dim=-1).flatten(0, 1).T
            for components in (
                (cosine * weight_u - sine * weight_v, cosine * weight_v + sine * weight_u),
                (cosine * weight_u, -cosine * weight_v),
                (cosine * weight_v, cosine * weight_u),
            )
        )
        for places in block_slices(len(sites.places), 128):
            isotropic, traceless, s_xx, s_xy = _in_space(model, observed[block], sites.places[places], total.dtype)
            total[:, places].addmm_(weight_identity, isotropic.flatten(0, 1))
            total[:, places].addmm_(weight_xx, (traceless * s_xx).flatten(0, 1))
            total[:, places].addmm_(weight_xy, (traceless * s_xy).flatten(0, 1))
    return total.view(2, -1).T.double()


def _in_time(model: BandModel, observed: np.ndarray, times: np.ndarray, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    r"""The factors `[M, B, n]` of each band's covariance that depend on time, at the instants `[n]`.

    They are $V e^{-a(t) / a(T)}$ times the step's response, times $\cos \omega t$ and $\sin \omega t$.
    """
    lag = torch.from_numpy(times - observed[:, 2, None])[:, None]
    exponent = model.smoothed_lag(lag) / -model.smoothed_lag(model.time_scale)[:, None]
    amplitude = model.variance[:, None] * decay(exponent.to(dtype))
    turning = slice(-len(model.frequency), None)
    amplitude[:, turning] *= model.response(torch.from_numpy(observed[:, 3])).T[..., None]
    sine = torch.zeros_like(amplitude)
    sine[:, turning] = amplitude[:, turning] * (model.frequency[:, None] * lag).sin()
    amplitude[:, turning] *= (model.frequency[:, None] * lag).cos()
    return amplitude.to(dtype), sine.to(dtype)


def _in_space(model: BandModel, observed: np.ndarray, places: np.ndarray, dtype: torch.dtype) -> tuple[Tensor, ...]:
    """The factors of each band's covariance that depend on place, at places `[P, 2]`.

    They are $(1 - q r^2) e^{-q r^2}$ and $(1 - 2 s) q e^{-q r^2}$, each `[M, B, P]`, and the entries $S_{xx}$ and
    $S_{xy}$, each `[M, 1, P]`.
    """
    x, y = (torch.from_numpy(places[:, axis] - observed[:, axis, None, None]).to(dtype) for axis in range(2))
    q = model.q[:, None].to(dtype)
    exponent = -q * (x * x + y * y)
    isotropic = 1 + exponent
    gaussian = decay(exponent)
    isotropic *= gaussian
    gaussian *= (1 - 2 * model.divergent_share[:, None]).to(dtype) * q
    return isotropic, gaussian, x * x - y * y, 2 * x * y
