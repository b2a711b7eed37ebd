"""The local ensemble transform Kalman filter."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from lagtorch.errors import LagtorchError, require_count
from lagtorch.filters.base import Given
from lagtorch.filters.ensemble.algebra import transform, transform_members
from lagtorch.filters.ensemble.base import EnsembleFilter
from lagtorch.filters.ensemble.measurements import Measurements
from lagtorch.filters.ensemble.taper import root_or_zero
from lagtorch.flows.basis import Basis

# How many numbers the sites of one group may hold: a CPU wants them in its cache, and a GPU wants few calls.
_GROUP_ON_CPU = 100_000
_GROUP_ELSEWHERE = 50_000_000


@dataclass(eq=False)
class LETKF(EnsembleFilter):
    """The filter of Hunt, Kostelich and Szunyogh (2007): an `ETKF` at each place, with `R^-1` times the taper.

    The transforms vary smoothly, so on a fine grid they are computed at fewer places and interpolated bilinearly.

    Args:
        weight_grid: The transforms are computed on at most this many places a side. Their spacing should be under a
            sixth of the radius. None computes one at every place.

    The other arguments are those of `EnsembleFilter`.
    """

    weight_grid: int | None = 32

    analyses_tracers = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.weight_grid is not None:
            require_count("weight_grid", self.weight_grid, 2)

    def check(self, flow: Given) -> None:
        """Refuse to run without a radius."""
        if self.radius is None:
            raise LagtorchError("it needs a radius, the distance at which an observation stops acting. etkf has none.")
        super().check(flow)

    def _sites_a_side(self, basis: Basis) -> int:
        side = super()._sites_a_side(basis)
        return min(side, self.weight_grid or side)

    def analyse(self, ensemble: Tensor, measurements: Measurements) -> Tensor:
        """Transform the anomalies at each site, with the observations that are near it."""
        sites, taper = measurements.sites()
        mean = ensemble.mean(1, keepdim=True)
        anomalies = sites.gather(ensemble - mean)
        transform_near = _local_transform(*measurements.whitened(), taper.shape[-1])
        batch, members, count = measurements.predicted.shape
        numbers = _GROUP_ON_CPU if ensemble.is_cpu else _GROUP_ELSEWHERE
        group = max(numbers // (batch * members * min(members, count)), 1)
        results = map(transform_near, anomalies.split(group, 1), taper.split(group, 1))
        return mean + sites.blend(torch.cat(list(results), 1))


def _local_transform(spread: Tensor, innovation: Tensor, sources: int) -> Callable[[Tensor, Tensor], Tensor]:
    """Make the function that transforms some sites' anomalies `[B, P, E, Q]`, given their taper `[B, P, sources]`.

    `spread` is S and `innovation` is d, as in `transform`. Each source, such as a tracer, has as many observations.
    """
    members, count = spread.shape[1:]

    def with_few_observations(anomalies: Tensor, taper: Tensor) -> Tensor:
        nearness = root_or_zero(taper).repeat_interleave(count // sources, -1)[:, :, None]
        return transform(anomalies, spread[:, None] * nearness, innovation[:, None] * nearness)

    if count < members:
        return with_few_observations

    # S S' and d S' are sums over the sources, so one matrix product with the taper gives them at every site.
    by_source = torch.cat([spread, innovation], 1).unflatten(-1, (sources, -1)).transpose(1, 2)
    terms = (by_source @ by_source[:, :, :members].mT).flatten(2)

    def with_few_members(anomalies: Tensor, taper: Tensor) -> Tensor:
        information, local_innovation = (taper @ terms).unflatten(-1, (-1, members)).split(members, -2)
        return transform_members(anomalies, information, local_innovation)

    return with_few_members
