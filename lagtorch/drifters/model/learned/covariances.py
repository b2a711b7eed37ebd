"""The cross-covariance between the bands at M observed sites and what is wanted of them at N sites, block by block.

Scattered sites are taken pair by pair. A grid is about ten times as fast, because a band's covariance is separable: it
is a function of place times a function of time. Each is computed once, and matrix products combine them. The symbols
are those of `bands`, and `observed` holds the sites `[M, 4]` of the steps.

Each site has V values: u, v, and on a grid those of its `readouts`.
"""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from lagtorch.drifters.model.learned.bands import BandModel, decay
from lagtorch.drifters.model.sites import Sites

PAIRS_AT_ONCE = 32_768  # this keeps the work in the processor's cache

# Given the times [T] by which steps must have ended: the weights [M, 2, T] of the steps, or [M, 2, 1] for all times.
Weights = Callable[[np.ndarray], Tensor]


def covariances(
    model: BandModel, observed: np.ndarray, sites: Sites, dtype: torch.dtype
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield the indices `[T, P]` of each block of sites, and its covariance `[M, 2, T, V, P]` with the `observed`."""
    indices = torch.arange(sites.on_grid).view(len(sites.times), len(sites.places))
    for times in block_slices(len(sites.times), 128):
        in_time = _in_time(model, observed, sites.times[times], dtype).flatten(1, 2)
        size = min(8 * PAIRS_AT_ONCE // len(indices[times]), PAIRS_AT_ONCE // 2) // len(observed) + 1
        for places in block_slices(len(sites.places), size):
            in_space = _in_space(model, observed, sites, places, dtype)
            yield (
                indices[times, places],
                (in_time @ in_space.flatten(2)).view(len(observed), 2, -1, *in_space.shape[2:]),
            )
    for block, cross in _pair_by_pair(model, observed, sites.scattered, dtype):
        yield sites.on_grid + torch.arange(block.start, block.stop)[None], cross[:, :, None]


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
        The values `[N, V]`. Scattered sites have NaN for the readouts.
    """
    means = np.full((len(sites), sites.values), np.nan)
    if sites.on_grid:
        means[: sites.on_grid] = _sum_on_grid(model, observed, sites, weights(sites.times).to(dtype))
    for block, cross in _pair_by_pair(model, observed, sites.scattered, dtype):
        terms = weights(end_times(sites.scattered[block]))[:, :, None] * cross
        means[sites.on_grid :][block, :2] = terms.sum(dim=(0, 1)).T
    return means


def end_times(sites: np.ndarray) -> np.ndarray:
    """Return the times `[N]` at which sites `[N, 4]` end. A filter may use the steps that have ended by then."""
    return sites[:, 2] + sites[:, 3] / 2 * (1 + 1e-6)


def block_slices(count: int, size: int) -> list[slice]:
    """Cut `count` things into slices of at most `size`."""
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]


def _pair_by_pair(
    model: BandModel, observed: np.ndarray, scattered: np.ndarray, dtype: torch.dtype
) -> Iterator[tuple[slice, Tensor]]:
    """Yield each block of n sites, and the covariance `[M, 2, 2, n]` of its velocities with the `observed`."""
    origin = observed[0] * [1, 1, 1, 0]  # single precision could not hold seconds since 1970
    given = torch.from_numpy(observed - origin).to(dtype)
    wanted = torch.from_numpy(scattered - origin).to(dtype)
    for block in block_slices(len(scattered), PAIRS_AT_ONCE // len(observed) + 1):
        yield block, torch.stack(model.flow_covariance(given[:, None], wanted[None, block]), dim=1).unflatten(1, (2, 2))


def _sum_on_grid(model: BandModel, observed: np.ndarray, sites: Sites, weights: Tensor) -> Tensor:
    """Apply the weights to the parts that depend on time first, so that no covariance is ever formed."""
    total = weights.new_zeros(len(sites.times), sites.values, len(sites.places))
    for block in block_slices(len(observed), 64):
        in_time = _in_time(model, observed[block], sites.times, total.dtype)
        weighted = (weights[block, :, :, None] * in_time).sum(dim=1).transpose(0, 1).flatten(1)
        for places in block_slices(len(sites.places), 256):
            in_space = _in_space(model, observed[block], sites, places, total.dtype)
            total[..., places] += (weighted @ in_space.flatten(0, 1).flatten(1)).view(len(total), sites.values, -1)
    return total.mT.flatten(0, 1)


def _in_time(model: BandModel, observed: np.ndarray, times: np.ndarray, dtype: torch.dtype) -> Tensor:
    r"""The factors `[M, 2, T, 2 B]` of each band's covariance that depend on time, at the instants `[T]`.

    They are $V e^{-a(t) / a(T)}$ times the step's response, times the 2 x 2 rotation by $\omega t$.
    """
    lag = torch.from_numpy(times - observed[:, 2, None])[..., None]
    exponent = model.smoothed_lag(lag) / -model.smoothed_lag(model.time_scale)
    cosine = model.variance.to(dtype) * decay(exponent.to(dtype))
    turning = slice(-len(model.frequency), None)
    cosine[..., turning] *= model.response(torch.from_numpy(observed[:, 3])).T[:, None]
    sine = torch.zeros_like(cosine)
    sine[..., turning] = cosine[..., turning] * (model.frequency * lag).sin()
    cosine[..., turning] *= (model.frequency * lag).cos()
    return torch.stack([torch.cat([cosine, sine], dim=-1), torch.cat([-sine, cosine], dim=-1)], dim=1)


def _in_space(model: BandModel, observed: np.ndarray, sites: Sites, which: slice, dtype: torch.dtype) -> Tensor:
    """The factors `[M, 2 B, V, P]` of each band's covariance that depend on place, at some places of a grid.

    For the velocity they are the entries of $i I + t S$, where $i = (1 - q r^2) e^{-q r^2}$ and
    $t = (1 - 2 s) q e^{-q r^2}$. A readout weights that matrix and its slopes along x and y.
    """
    x, y = (torch.from_numpy(sites.places[which, axis] - observed[:, axis, None, None]).to(dtype) for axis in range(2))
    q = model.q[:, None].to(dtype)
    exponent = -q * (x * x + y * y)
    isotropic = 1 + exponent
    gaussian = decay(exponent)
    isotropic *= gaussian
    traceless = gaussian * ((1 - 2 * model.divergent_share[:, None]).to(dtype) * q)
    s_xx = x * x - y * y
    s_xy = 2 * x * y

    factors = x.new_empty(len(x), 2, len(q), sites.values, x.shape[-1])
    with_u, with_v = factors.permute(1, 3, 0, 2, 4)
    torch.addcmul(isotropic, traceless, s_xx, out=with_u[0])
    torch.addcmul(isotropic, traceless, s_xx, value=-1, out=with_v[1])
    with_v[0] = torch.mul(traceless, s_xy, out=with_u[1])
    if sites.values == 2:
        return factors.flatten(1, 2)

    isotropic_slope = (isotropic + gaussian) * -q  # by r^2, like the next
    traceless_slope = traceless * -q
    readouts = torch.from_numpy(sites.readouts[which]).to(dtype).permute(1, 2, 3, 0).contiguous()
    for value, ((u, v), (u_x, v_x), (u_y, v_y)) in enumerate(readouts, 2):
        # The slope of r^2 is 2 (x, y), and those of S are linear in x and y.
        radial_u = 2 * (x * u_x + y * u_y)
        radial_v = 2 * (x * v_x + y * v_y)
        of_s_u = s_xx * u + s_xy * v + x * (2 * (u_x + v_y)) + y * (2 * (v_x - u_y))
        of_s_v = s_xy * u - s_xx * v + y * (2 * (u_x + v_y)) - x * (2 * (v_x - u_y))
        for entry, plain, of_s, radial, radial_s in (
            (with_u[value], u, of_s_u, radial_u, s_xx * radial_u + s_xy * radial_v),
            (with_v[value], v, of_s_v, radial_v, s_xy * radial_u - s_xx * radial_v),
        ):
            torch.mul(isotropic, plain, out=entry).addcmul_(traceless, of_s)
            entry.addcmul_(isotropic_slope, radial).addcmul_(traceless_slope, radial_s)
    return factors.flatten(1, 2)
