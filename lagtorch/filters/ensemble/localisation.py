"""Localisation: an observation acts only on the part of the flow that is near it.

A small ensemble finds correlations between distant places by chance. A taper, which falls from one to zero with
distance, removes them.
"""

import math
from functools import cached_property

from torch import Tensor

from lagtorch.filters.ensemble.sites import GridSites, grid_axis
from lagtorch.filters.ensemble.taper import Length, periodic_taper, root_or_zero
from lagtorch.filters.ensemble.tiles import Neighbourhoods, Tiling
from lagtorch.flows.options import plain_number
from lagtorch.tracers.tracks import nearest_image

_NARROWEST_TILE = 4  # points; smaller matrix products would be slow


class Localisation:
    """The geometry of one run's localisation.

    Args:
        shape: The square grid's (field, y, x). The fields, such as layers, share their places and so their tapers.
        radius: The distance at which the taper reaches zero.
        sites: Local analyses are made on this many points a side.
        like: A tensor with the run's device and dtype.
    """

    def __init__(self, shape: tuple[int, int, int], radius: Length, sites: int, like: Tensor) -> None:
        self._fields, self._side, _ = shape
        self._radius = radius
        self._sites = sites
        self._grid_axis = grid_axis(self._side).to(like)
        self._site_axis = grid_axis(self._sites).to(like)
        is_worth_cutting = like.is_cpu and plain_number(radius) < math.pi
        width = max(_NARROWEST_TILE, self._side // 11) if is_worth_cutting else self._side
        self._tiling = Tiling(self._side, min(width, self._side), like)

    @cached_property
    def sites(self) -> GridSites:
        """The places of the local analyses."""
        return GridSites(self._side, self._sites, self._grid_axis)

    def neighbourhoods(self, places: Tensor) -> Neighbourhoods:
        """Find the tracers, at `places` `[B, L, 2]`, that reach each tile of the grid."""
        return self._tiling.neighbourhoods(places, self._radius)

    def taper(self, places: Tensor) -> Tensor:
        """Compute the taper between both coordinates of the tracers at `places` `[B, L, 2]`: `[B, 2L, 2L]`."""
        along_x, along_y = (places[:, :, None] - places[:, None]).unbind(-1)
        taper = periodic_taper(along_x, along_y, self._radius)
        return taper.repeat_interleave(2, 1).repeat_interleave(2, 2)

    def state_taper(self, places: Tensor, grids: int = 1) -> Tensor:
        """Compute the taper between the values of so many `grids` and those coordinates: `[B, grids * G, 2L]`."""
        return self._for_each_value(periodic_taper(*_offsets(places, self._grid_axis), self._radius), grids)

    def state_distance(self, places: Tensor, grids: int = 1) -> Tensor:
        """Compute the distances between the same."""
        return self._for_each_value(_length(*_offsets(places, self._grid_axis)), grids)

    def site_taper(self, places: Tensor) -> Tensor:
        """Compute the taper between the sites and the tracers: `[B, P, L]`."""
        return periodic_taper(*_offsets(places, self._site_axis), self._radius).flatten(-2).mT

    def _for_each_value(self, maps: Tensor, grids: int) -> Tensor:
        """Repeat each tracer's map `[B, L, y, x]` for its two coordinates and for each field."""
        return maps[:, :, None, None].expand(-1, -1, 2, grids * self._fields, -1, -1).flatten(3).flatten(1, 2).mT


def distances_among(places: Tensor) -> Tensor:
    """Compute the distances between both coordinates of the tracers at `places` `[B, L, 2]`: `[B, 2L, 2L]`."""
    along_x, along_y = (places[:, :, None] - places[:, None]).unbind(-1)
    return _length(along_x, along_y).repeat_interleave(2, 1).repeat_interleave(2, 2)


def _offsets(places: Tensor, axis: Tensor) -> tuple[Tensor, Tensor]:
    """Give those of the tracers from a grid with this axis, along x `[B, L, 1, x]` and along y `[B, L, y, 1]`."""
    along_x, along_y = (places[..., None] - axis).unbind(-2)
    return along_x[..., None, :], along_y[..., :, None]


def _length(along_x: Tensor, along_y: Tensor) -> Tensor:
    return root_or_zero(nearest_image(along_x).square() + nearest_image(along_y).square())
