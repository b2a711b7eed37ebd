"""The covariances between M steps and the N sites at which the flow is wanted, a few at a time.

Scattered sites are taken pair by pair. A grid is about ten times as fast: a band's covariance is a function of place
times a function of time, so each is computed once, and matrix products combine them.
"""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from lagtorch.drifters.model.learned.bands import BandModel, Entries, decay
from lagtorch.drifters.model.sites import Sites

PAIRS_AT_ONCE = 32_768  # this keeps the work in the processor's cache

# Given the times [T] by which steps must have ended: the weights [M, 2, T] of the steps, or [M, 2, 1] for all times.
Weights = Callable[[np.ndarray], Tensor]


def covariances(
    model: BandModel, steps: np.ndarray, sites: Sites, dtype: torch.dtype
) -> Iterator[tuple[Tensor, Entries]]:
    """Yield the rows `[n]` of a few sites at a time, and their covariance `[M, n]` with the steps' sites `[M, 4]`."""
    rows = torch.arange(sites.on_grid).view(len(sites.times), len(sites.places))
    for times in batches(len(sites.times), 32):
        straight, turned = (part.mT for part in _in_time(model, steps, sites.times[times], dtype))
        for places in batches(len(sites.places), 4 * PAIRS_AT_ONCE // (len(steps) * len(rows[times])) + 1):
            level, strain, *directions = _in_space(model, steps, sites.places[places], dtype)
            entries = Entries.of(straight @ level, -(turned @ level), straight @ strain, *directions)
            yield rows[times, places].flatten(), Entries(*(entry.flatten(1) for entry in entries))
    for some, entries in _pair_by_pair(model, steps, sites.scattered, dtype):
        yield sites.on_grid + torch.arange(some.start, some.stop), entries


def weighted_sum(model: BandModel, steps: np.ndarray, sites: Sites, weights: Weights, dtype: torch.dtype) -> np.ndarray:
    """Sum each site's covariance with the steps' sites `[M, 4]` times the steps' weights, and return `[N, 2]`."""
    sums = [_sum_on_grid(model, steps, sites, weights(sites.times).to(dtype))] if sites.on_grid else []
    for some, (uu, uv, vu, vv) in _pair_by_pair(model, steps, sites.scattered, dtype):
        on_u, on_v = weights(known_by(sites.scattered[some])).unbind(dim=1)
        sums.append(torch.stack([(on_u * uu + on_v * vu).sum(dim=0), (on_u * uv + on_v * vv).sum(dim=0)], dim=1))
    return torch.cat(sums).numpy()


def known_by(table: np.ndarray) -> np.ndarray:
    """Return the times `[N]` at which sites `[N, 4]` end. A filter may use the steps that have ended by then."""
    return table[:, 2] + table[:, 3] / 2 * (1 + 1e-6)


def batches(count: int, size: int) -> list[slice]:
    """Cut `count` things into slices of at most `size`."""
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]


def _pair_by_pair(
    model: BandModel, steps: np.ndarray, table: np.ndarray, dtype: torch.dtype
) -> Iterator[tuple[slice, Entries]]:
    origin = steps[0] * [1, 1, 1, 0]  # single precision could not hold seconds since 1970
    given = torch.from_numpy(steps - origin).to(dtype)
    wanted = torch.from_numpy(table - origin).to(dtype)
    for some in batches(len(table), PAIRS_AT_ONCE // len(steps) + 1):
        yield some, model.flow_covariance(given[:, None], wanted[None, some])


def _sum_on_grid(model: BandModel, steps: np.ndarray, sites: Sites, weights: Tensor) -> Tensor:
    """Apply the weights to the parts that depend on time first, so that no covariance is ever formed."""
    total = weights.new_zeros(2 * len(sites.times), len(sites.places))
    for some in batches(len(steps), 64):
        straight, turned = _in_time(model, steps[some], sites.times, total.dtype)
        on_u, on_v = weights[some, :, None].unbind(dim=1)
        # The factors [2 T, 64 B] of the identity's part of the covariance, and of the two parts of S.
        on_level, on_stretching, on_shearing = (
            torch.cat(components, dim=-1).flatten(0, 1).T
            for components in (
                (straight * on_u - turned * on_v, straight * on_v + turned * on_u),
                (straight * on_u, -straight * on_v),
                (straight * on_v, straight * on_u),
            )
        )
        for places in batches(len(sites.places), 128):
            level, strain, stretching, shearing = _in_space(model, steps[some], sites.places[places], total.dtype)
            total[:, places].addmm_(on_level, level.flatten(0, 1))
            total[:, places].addmm_(on_stretching, (strain * stretching).flatten(0, 1))
            total[:, places].addmm_(on_shearing, (strain * shearing).flatten(0, 1))
    return total.view(2, -1).T.double()


def _in_time(model: BandModel, steps: np.ndarray, times: np.ndarray, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The part `[M, B, T]` of each band's covariance that depends on time, times the cosine and sine of its turn."""
    lag = torch.from_numpy(times - steps[:, 2, None])[:, None]
    size = model.variance[:, None] * decay((model.age(lag) / -model.age(model.time_scale)[:, None]).to(dtype))
    turning = slice(-len(model.frequency), None)
    size[:, turning] *= model.response(torch.from_numpy(steps[:, 3])).T[..., None]
    turned = torch.zeros_like(size)
    turned[:, turning] = size[:, turning] * (model.frequency[:, None] * lag).sin()
    size[:, turning] *= (model.frequency[:, None] * lag).cos()
    return size.to(dtype), turned.to(dtype)


def _in_space(model: BandModel, steps: np.ndarray, places: np.ndarray, dtype: torch.dtype) -> tuple[Tensor, ...]:
    """The factors `[M, B, P]` of the identity and of S in each band's covariance, and the entries `[M, 1, P]` of S."""
    x, y = (torch.from_numpy(places[:, axis] - steps[:, axis, None, None]).to(dtype) for axis in range(2))
    sharpness = (0.5 / model.length**2)[:, None].to(dtype)
    exponent = -sharpness * (x * x + y * y)
    level = 1 + exponent
    bell = decay(exponent)
    level *= bell
    bell *= (1 - 2 * model.divergent_share[:, None]).to(dtype) * sharpness
    return level, bell, x * x - y * y, 2 * x * y
