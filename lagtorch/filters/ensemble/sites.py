"""The places at which `letkf` makes its local analyses."""

import math

import torch
from torch import Tensor

from lagtorch.tracers.tracks import nearest_image


def grid_axis(side: int) -> Tensor:
    """Give the coordinates of a grid's points along either axis of the square."""
    return torch.arange(side, dtype=torch.float64) * (math.tau / side)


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
        distance = nearest_image(grid_axis(sites)[:, None] - grid_axis(side)).abs()
        shares = (1 - distance * sites / math.tau).clamp(min=0)
        patch = int((shares > 1e-9).sum(1).max())  # the most points that a site serves along an axis
        # Both tables are [site, point of its patch, point of the grid], and serve both axes.
        nearest = shares.argsort(dim=1, descending=True, stable=True)[:, :patch]
        self._chosen = torch.nn.functional.one_hot(nearest, side).to(like)
        self._shares = self._chosen * shares[:, None].to(like)

    def gather(self, values: Tensor) -> Tensor:
        side = self._chosen.shape[-1]
        fields = values.unflatten(-1, (-1, side, side))
        return torch.einsum("befyx,svy,twx->bstefvw", fields, self._chosen, self._chosen).flatten(4).flatten(1, 2)

    def blend(self, results: Tensor) -> Tensor:
        sites, patch, _ = self._shares.shape
        patchs = results.unflatten(-1, (-1, patch, patch)).unflatten(1, (sites, sites))
        return torch.einsum("bstefvw,svy,twx->befyx", patchs, self._shares, self._shares).flatten(2)
