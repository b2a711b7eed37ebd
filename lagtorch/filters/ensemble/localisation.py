"""Localisation: an observation acts only on the part of the flow that is near it.

A small ensemble finds correlations between distant places by chance. A taper, which falls from one to zero with
distance, removes them.
"""

import itertools
import math

import torch
from torch import Tensor

from lagtorch.tracers.tracks import nearest_image

# From this radius on, the taper on the square is within a percent of 1 everywhere, and is taken as 1.
_ENDLESS_RADIUS = 2 * math.tau


def root_or_zero(values: Tensor) -> Tensor:
    """Take square roots whose gradient at zero is zero. That of `sqrt` is infinite, and would turn others to NaN."""
    return values.clamp(min=torch.finfo(values.dtype).tiny).sqrt()


def gaspari_cohn(distance: Tensor, radius: float) -> Tensor:
    """Compute the fifth-order taper of Gaspari and Cohn (1999, equation 4.10).

    Args:
        distance: Distances, of any shape.
        radius: The distance at which the taper reaches zero, which is twice their half-width.

    Returns:
        Weights between 0 and 1, shaped like `distance`.
    """
    r = distance * (2 / radius)
    near = 1 + r.square() * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    r_far = r.clamp(1, 2)
    # Their outer polynomial is written in factors, so that rounding cannot make it negative.
    far = (2 - r_far).square().square() * (r_far / 12 + 1 / 6 - 1 / (24 * r_far))
    return torch.where(r < 1, near, far)


def periodic_taper(along_x: Tensor, along_y: Tensor, radius: float) -> Tensor:
    """Compute the taper on the periodic square.

    A taper must be a correlation, or a tapered covariance may have negative variances. That of the shortest distance
    is one only while the radius is at most pi. The sum over all the ways round the square always is.

    Args:
        along_x: Offsets in x, of any shape.
        along_y: Offsets in y, of a shape that broadcasts with that.
        radius: The distance at which `gaspari_cohn` reaches zero.

    Returns:
        Weights between 0 and 1, which are 1 at no offset.
    """

    def summed(x: Tensor, y: Tensor) -> Tensor:
        images = itertools.product(_squared_images(x, radius), _squared_images(y, radius))
        first, *others = (gaspari_cohn(root_or_zero(xx + yy), radius) for xx, yy in images)
        return sum(others, first)

    if radius >= _ENDLESS_RADIUS:
        return torch.ones_like(along_x + along_y)
    if radius <= math.tau:
        return summed(along_x, along_y)
    zero = along_x.new_zeros(())
    return summed(along_x, along_y) / summed(zero, zero)


def _squared_images(offsets: Tensor, radius: float) -> list[Tensor]:
    """Square the offsets to each periodic image that can lie within the radius. Image j is at least j pi away."""
    nearest = nearest_image(offsets).abs()
    turns = [(j + 1) // 2 * (-1) ** j for j in range(math.ceil(radius / math.pi))]  # 0, -1, 1, -2
    return [(nearest + turn * math.tau).square() for turn in turns]


class AnalysisSites:
    """The P places at which local analyses are made. Each analyses Q of the state's G entries: here, one each."""

    def gather(self, values: Tensor) -> Tensor:
        """Hand each site its entries: `[B, E, G]` to `[B, P, E, Q]`."""
        return values.mT[..., None]

    def blend(self, results: Tensor) -> Tensor:
        """Join the sites' results: `[B, P, E, Q]` to `[B, E, G]`."""
        return results[..., 0].mT


class GridSites(AnalysisSites):
    """Sites on a coarser grid. A grid value is analysed at the corners of its cell, and blended bilinearly from them.

    Args:
        side: The number of the grid's points along an axis.
        sites: The number of sites along an axis.
        like: A tensor with the run's device and dtype.
    """

    def __init__(self, side: int, sites: int, like: Tensor) -> None:
        distance = nearest_image(_axis(sites)[:, None] - _axis(side)).abs()
        shares = (1 - distance * sites / math.tau).clamp(min=0)
        window = int((shares > 1e-9).sum(1).max())  # the most points that a site serves along an axis
        # Both tables are [site, point of its window, point of the grid], and serve both axes.
        nearest = shares.argsort(dim=1, descending=True, stable=True)[:, :window]
        self._chosen = torch.nn.functional.one_hot(nearest, side).to(like)
        self._shares = self._chosen * shares[:, None].to(like)

    def gather(self, values: Tensor) -> Tensor:
        side = self._chosen.shape[-1]
        fields = values.unflatten(-1, (-1, side, side))
        return torch.einsum("befyx,svy,twx->bstefvw", fields, self._chosen, self._chosen).flatten(4).flatten(1, 2)

    def blend(self, results: Tensor) -> Tensor:
        sites, window, _ = self._shares.shape
        windows = results.unflatten(-1, (-1, window, window)).unflatten(1, (sites, sites))
        return torch.einsum("bstefvw,svy,twx->befyx", windows, self._shares, self._shares).flatten(2)


class Localisation:
    """The geometry of one run's localisation.

    Args:
        shape: The square grid's (field, y, x). The fields, such as layers, share their places and so their tapers.
        radius: The distance at which the taper reaches zero.
        weight_grid: Local analyses are made on at most this many points a side. None makes one at every place.
        like: A tensor with the run's device and dtype.
    """

    def __init__(self, shape: tuple[int, int, int], radius: float, weight_grid: int | None, like: Tensor) -> None:
        self._fields, side, _ = shape
        self._radius = radius
        sites = min(side, weight_grid or side)
        self._grid_axis = _axis(side).to(like)
        self._site_axis = _axis(sites).to(like)
        self.sites = GridSites(side, sites, like)

    def taper(self, places: Tensor) -> Tensor:
        """Compute the taper between both coordinates of the tracers at `places` `[B, L, 2]`: `[B, 2L, 2L]`."""
        along_x, along_y = (places[:, :, None] - places[:, None]).unbind(-1)
        taper = periodic_taper(along_x, along_y, self._radius)
        return taper.repeat_interleave(2, 1).repeat_interleave(2, 2)

    def state_taper(self, places: Tensor) -> Tensor:
        """Compute the taper between the grid values and those coordinates: `[B, G, 2L]`."""
        taper = self._taper_on_grid(places, self._grid_axis)
        return taper[:, :, None, None].expand(-1, -1, 2, self._fields, -1).flatten(3).flatten(1, 2).mT

    def site_taper(self, places: Tensor) -> Tensor:
        """Compute the taper between the sites and the tracers: `[B, P, L]`."""
        return self._taper_on_grid(places, self._site_axis).mT

    def _taper_on_grid(self, places: Tensor, axis: Tensor) -> Tensor:
        along_x, along_y = (places[..., None] - axis).unbind(-2)
        return periodic_taper(along_x[..., None, :], along_y[..., :, None], self._radius).flatten(-2)


def _axis(side: int) -> Tensor:
    return torch.arange(side, dtype=torch.float64) * (math.tau / side)
