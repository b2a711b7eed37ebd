"""Localisation: an observation acts only on the part of the flow that is near it.

A small ensemble finds correlations between distant places by chance. A taper, which falls from one to zero with
distance, removes them.
"""

import math
from functools import cached_property

from torch import Tensor

from lagtorch.filters.ensemble.sites import GridSites, grid_axis
from lagtorch.filters.ensemble.taper import periodic_taper
from lagtorch.filters.ensemble.tiles import Neighbourhoods, Tiling

_NARROWEST_TILE = 4  # points; smaller matrix products would be slow


class Localisation:
    """The geometry of one run's localisation.

    Args:
        shape: The square grid's (field, y, x). The fields, such as layers, share their places and so their tapers.
        radius: The distance at which the taper reaches zero.
        sites: Local analyses are made on this many points a side.
        like: A tensor with the run's device and dtype.
    """

    def __init__(self, shape: tuple[int, int, int], radius: float, sites: int, like: Tensor) -> None:
        self._fields, self._side, _ = shape
        self._radius = radius
        self._sites = sites
        self._grid_axis = grid_axis(self._side).to(like)
        self._site_axis = grid_axis(self._sites).to(like)
        is_worth_cutting = like.is_cpu and radius < math.pi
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
