"""The grid cut into tiles, each with the observations that reach it. An analysis then costs what its tapers cover."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lagtorch.filters.ensemble.sites import grid_axis
from lagtorch.filters.ensemble.taper import Length, periodic_taper
from lagtorch.flows.options import plain_number
from lagtorch.tracers.tracks import nearest_image


class Tiling:
    """T square tiles of Q points, which cover a grid that holds one or more fields.

    Args:
        side: The number of the grid's points along an axis.
        width: The number of a tile's points along an axis. The last tiles may reach round the square.
        like: A tensor with the run's device and dtype.
    """

    def __init__(self, side: int, width: int, like: Tensor) -> None:
        count = math.ceil(side / width)
        points = torch.arange(count * width).view(count, width) % side
        self._side = side
        self._width = width
        self._coordinates = grid_axis(side)[points].to(like)  # [tile along an axis, point along it]
        self._points = (points[:, None, :, None] * side + points[None, :, None, :]).flatten().to(like.device)

    def cut(self, values: Tensor) -> Tensor:
        """Hand each tile its values of F fields: `[B, E, G]` to `[B, T, E, F, Q]`."""
        fields = values.unflatten(-1, (-1, self._side**2))
        tiles = fields.gather(-1, self._points.expand(*fields.shape[:-1], -1)).unflatten(-1, (-1, self._width**2))
        return tiles.permute(0, 3, 1, 2, 4).contiguous()

    def join(self, tiles: Tensor) -> Tensor:
        """Undo `cut`."""
        count = len(self._coordinates)
        squares = tiles.unflatten(-1, (self._width, self._width)).unflatten(1, (count, count))
        fields = squares.permute(0, 3, 4, 1, 5, 2, 6).flatten(5).flatten(3, 4)
        return fields[..., : self._side, : self._side].flatten(2)

    def neighbourhoods(self, places: Tensor, radius: Length) -> "Neighbourhoods":
        """Find for each tile the tracers, at `places` `[B, L, 2]`, that lie within the `radius` of it."""
        count = len(self._coordinates)
        offsets = nearest_image(places[..., None, None] - self._coordinates)  # [B, L, axis, tile, point]
        gap_x, gap_y = offsets.detach().square().amin(-1).unbind(2)
        is_near = (gap_y[..., :, None] + gap_x[..., None, :]).flatten(2).mT < plain_number(radius) ** 2
        # All tiles take as many as the fullest. Counting them would make a GPU wait, so there they take every tracer.
        most = max(int(is_near.sum(-1).max()), 1) if places.is_cpu else places.shape[1]
        tracers = (~is_near).argsort(dim=-1, stable=True)[..., :most]
        runs, rows, columns = (torch.arange(size, device=places.device) for size in (len(places), count, count))
        by_tile = (runs[:, None, None, None], tracers.unflatten(1, (count, count)))
        along_x = offsets[(*by_tile, 0, columns[:, None])]
        along_y = offsets[(*by_tile, 1, rows[:, None, None])]
        taper = periodic_taper(along_x[..., None, :], along_y[..., :, None], radius)
        return Neighbourhoods(self, tracers, taper.flatten(-2).flatten(1, 2))


class Neighbourhoods(NamedTuple):
    """Parts of the state, and the k sources of observations, such as tracers, that act on each.

    Attributes:
        tiling: Cuts the state into T parts. None keeps it as one part.
        sources: Their numbers, in increasing order but for those that are out of reach, `[B, T, k]`.
        taper: The weight of each at the Q places of a part, `[B, T, k, Q]`.
    """

    tiling: Tiling | None
    sources: Tensor
    taper: Tensor

    @property
    def each(self) -> int:
        """The number of observations from one source: a tracer has two."""
        return 1 if self.tiling is None else 2

    def cut(self, values: Tensor) -> Tensor:
        """Hand each part its values of F fields: `[B, E, G]` to `[B, T, E, F, Q]`."""
        return values[:, None, :, None] if self.tiling is None else self.tiling.cut(values)

    def join(self, parts: Tensor) -> Tensor:
        """Undo `cut`."""
        return parts[:, 0, :, 0] if self.tiling is None else self.tiling.join(parts)

    def nearby(self, values: Tensor) -> Tensor:
        """Hand each part the values of its own observations: `[B, m, X]` to `[B, T, k * each, X]`."""
        batch, count, width = values.shape
        sources = count // self.each
        numbers = self.sources + sources * torch.arange(batch, device=values.device)[:, None, None]
        chosen = values.reshape(batch * sources, -1).index_select(0, numbers.flatten())
        return chosen.view(batch, self.sources.shape[1], -1, width)

    def regress(self, weights: Tensor, spread: Tensor, anomalies: Tensor) -> Tensor:
        """Compute `W' (rho * Y'A)`, where rho is the taper and `*` multiplies entry by entry.

        Args:
            weights: W, `[B, m, X]`.
            spread: Y, the anomalies of the predictions, `[B, E, m]`.
            anomalies: A, those of the state, `[B, E, G]`.

        Returns:
            `[B, X, G]`.
        """
        parts = self.cut(anomalies)
        cross = (self.nearby(spread.mT) @ parts.flatten(-2)).unflatten(-1, parts.shape[-2:])
        tapered = cross.unflatten(2, (-1, self.each)) * self.taper[:, :, :, None, None]
        changes = self.nearby(weights).mT @ tapered.flatten(-2).flatten(2, 3)
        return self.join(changes.unflatten(-1, parts.shape[-2:]))
