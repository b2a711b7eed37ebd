"""Localisation: an observation acts only on the part of the flow that is near it.

A small ensemble finds correlations between distant places by chance. A taper, which falls from one to zero with
distance, removes them.
"""

import math
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor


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


def nearest_image(offset: Tensor) -> Tensor:
    """Give the shortest of the offsets that are the same on the periodic square."""
    return torch.remainder(offset + math.pi, math.tau) - math.pi


class Sites(NamedTuple):
    """The P places at which local analyses are made, and how their results are blended into the G grid values.

    Attributes:
        entries: `[P, Q]`, the grid values that each site analyses. Short rows are padded with zeros.
        slots: `[G, C]`, where each grid value's C results lie in the flattened `[P, Q]`.
        shares: `[G, C]`, the weights of those results. Each row sums to one.
    """

    entries: Tensor
    slots: Tensor
    shares: Tensor

    @classmethod
    def one_each(cls, state_taper: Tensor) -> Self:
        """Make a site for each row of `state_taper` `[B, G, m]`."""
        entries = torch.arange(state_taper.shape[1], device=state_taper.device)[:, None]
        return cls(entries, entries, torch.ones_like(entries, dtype=state_taper.dtype))

    @classmethod
    def serving(cls, sites: np.ndarray, shares: np.ndarray, like: Tensor) -> Self:
        """Make the tables from the numbers of the `sites` `[G, C]` that serve each grid value with these `shares`."""
        order = np.argsort(sites, axis=None, kind="stable")
        in_order = sites.ravel()[order]
        column = np.empty_like(sites)  # how many earlier grid values the same site serves
        column.flat[order] = np.arange(sites.size) - np.searchsorted(in_order, in_order)
        entries = np.zeros((sites.max() + 1, column.max() + 1), int)
        entries[sites, column] = np.arange(len(sites))[:, None]
        slots = sites * entries.shape[1] + column
        device = like.device
        return cls(torch.tensor(entries, device=device), torch.tensor(slots, device=device), like.new_tensor(shares))

    def gather(self, values: Tensor) -> Tensor:
        """Hand each site its grid values: `[B, E, G]` to `[B, P, E, Q]`."""
        return _take_rows(values.mT.contiguous(), self.entries).mT

    def blend(self, results: Tensor) -> Tensor:
        """Join the sites' results: `[B, P, E, Q]` to `[B, E, G]`."""
        return (_take_rows(results.mT.flatten(1, 2), self.slots) * self.shares[..., None]).sum(2).mT


def _take_rows(matrices: Tensor, rows: Tensor) -> Tensor:
    return matrices.index_select(1, rows.flatten()).unflatten(1, rows.shape)


class Localisation:
    """The geometry of one run's localisation.

    Args:
        shape: The grid's (field, y, x). The fields, such as layers, share their places and so their tapers.
        radius: The distance at which the taper reaches zero.
        weight_grid: Local analyses are made on at most this many points a side. None makes one at every place.
        like: A tensor with the run's device and dtype.
    """

    def __init__(self, shape: tuple[int, int, int], radius: float, weight_grid: int | None, like: Tensor) -> None:
        self.shape = shape
        self.radius = radius
        self.site_shape = [min(side, weight_grid or side) for side in shape[1:]]
        self._axes = [_axis(side, like) for side in shape[1:]]
        self._site_axes = [_axis(side, like) for side in self.site_shape]

    def taper(self, places: Tensor) -> Tensor:
        """Compute the taper between both coordinates of the tracers at `places` `[B, L, 2]`: `[B, 2L, 2L]`."""
        offsets = nearest_image(places[:, :, None] - places[:, None])
        taper = gaspari_cohn(offsets.square().sum(-1).sqrt(), self.radius)
        return taper[:, :, None, :, None].expand(-1, -1, 2, -1, 2).flatten(3).flatten(1, 2)

    def state_taper(self, places: Tensor) -> Tensor:
        """Compute the taper between the grid values and those coordinates: `[B, G, 2L]`."""
        taper = self._taper_on_grid(places, *self._axes)
        return taper[:, :, None, None].expand(-1, -1, 2, self.shape[0], -1).flatten(3).flatten(1, 2).mT

    def site_taper(self, places: Tensor) -> Tensor:
        """Compute the taper between the sites and the tracers: `[B, P, L]`."""
        return self._taper_on_grid(places, *self._site_axes).mT

    def _taper_on_grid(self, places: Tensor, y: Tensor, x: Tensor) -> Tensor:
        along_x = nearest_image(places[..., :1] - x).square()
        along_y = nearest_image(places[..., 1:] - y).square()
        return gaspari_cohn((along_y[..., :, None] + along_x[..., None, :]).flatten(-2).sqrt(), self.radius)

    @cached_property
    def sites(self) -> Sites:
        """The sites. Each grid value is served bilinearly by the corners of its cell."""
        fields, ny, nx = self.shape
        rows, row_shares = _neighbours(ny, self.site_shape[0])
        columns, column_shares = _neighbours(nx, self.site_shape[1])
        sites = rows[:, None, :, None] * self.site_shape[1] + columns[:, None]
        shares = row_shares[:, None, :, None] * column_shares[:, None]
        sites, shares = (np.tile(table.reshape(ny * nx, -1), (fields, 1)) for table in (sites, shares))
        return Sites.serving(sites, shares, self._axes[0])


def _axis(side: int, like: Tensor) -> Tensor:
    return like.new_tensor(np.arange(side) * (math.tau / side))


def _neighbours(points: int, sites: int) -> tuple[np.ndarray, np.ndarray]:
    """Find the sites on either side of each point of a periodic axis, and their weights in linear interpolation."""
    if points == sites:
        return np.arange(points)[:, None], np.ones((points, 1))
    before, within = np.divmod(np.arange(points) * sites, points)
    return np.stack([before, (before + 1) % sites], 1), np.stack([1 - within / points, within / points], 1)
