"""The measurements that tracks give: how far each tracer went since its previous fix."""

import copy
import math
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from lagtorch.filters.ensemble.fixes import FixesAtTime
from lagtorch.filters.ensemble.localisation import Localisation, distances_among
from lagtorch.filters.ensemble.measurements import Measurements
from lagtorch.filters.ensemble.shear import decorrelate
from lagtorch.filters.ensemble.sites import AnalysisSites
from lagtorch.filters.ensemble.tiles import Neighbourhoods


class MeasuredDisplacements(Measurements):
    """The displacements that end at one time's fixes. Each is located halfway along.

    Args:
        places: Where each member has carried the tracers, `[B, E, 2L]`.
        origins: The tracers' previous fixes, `[B, 1, 2L]`.
        fixes: The new ones.
        error: The variances of the displacements' errors `[B, 2L]`, or their covariances `[B, L, 2, 2]`.
        localisation: The geometry of the tapers, or None.
        draw: Gives the standard normals of this analysis, for a shape.
    """

    def __init__(
        self,
        places: Tensor,
        origins: Tensor,
        fixes: FixesAtTime,
        error: Tensor,
        localisation: Localisation | None,
        draw: Callable[..., Tensor],
    ) -> None:
        self._carried = places - origins
        self._origins = origins
        self._fixes = fixes
        self._localisation = localisation
        self._draw = draw
        self._grids = 1
        self._usual_taper: Tensor | None = None  # `state_taper` as it was first read
        predicted = self._carried * fixes.usable
        if error.ndim == 2:
            super().__init__(predicted, fixes.moves[:, 0], error)
        else:
            values, variance = decorrelate(torch.cat([fixes.moves, predicted], 1), error)
            super().__init__(values[:, 1:], values[:, 0], variance)

    @cached_property
    def _midpoints(self) -> Tensor:
        """`[B, L, 2]`. For a tracer with no fix now, the members' mean stands in for the observed move."""
        moves = self._carried.mean(1, keepdim=True).lerp(self._fixes.moves, self._fixes.usable)
        return (self._origins + moves / 2)[:, 0].unflatten(-1, (-1, 2))

    @cached_property
    def places(self) -> Tensor | None:  # type: ignore[override]
        return (self._midpoints % math.tau).repeat_interleave(2, 1)

    @cached_property
    def distance(self) -> Tensor | None:  # type: ignore[override]
        return distances_among(self._midpoints)

    @cached_property
    def state_distance(self) -> Tensor | None:  # type: ignore[override]
        return None if self._localisation is None else self._localisation.state_distance(self._midpoints, self._grids)

    @cached_property
    def taper(self) -> Tensor | None:  # type: ignore[override]
        return None if self._localisation is None else self._localisation.taper(self._midpoints)

    @cached_property
    def state_taper(self) -> Tensor | None:  # type: ignore[override]
        if self._localisation is not None:
            self._usual_taper = self._localisation.state_taper(self._midpoints, self._grids)
        return self._usual_taper

    @cached_property
    def noise(self) -> Tensor:
        return self._draw(*self.predicted.shape[1:])

    @cached_property
    def _tiles(self) -> Neighbourhoods | None:
        return None if self._localisation is None else self._localisation.neighbourhoods(self._midpoints)

    def _neighbourhoods(self) -> Neighbourhoods | None:
        # A user's analysis may have put a taper of its own in place of ours.
        return super()._neighbourhoods() if "state_taper" in vars(self) else self._tiles

    def reach(self) -> tuple[Tensor, Tensor]:
        """Say how fully the fixes act, from 0 to 1, on each grid value `[B, 1, G]` and on each tracer `[B, 1, 2L]`."""
        assert self.state_taper is not None and self.taper is not None
        each_tracer_once = self._fixes.usable / 2
        return (each_tracer_once @ self.state_taper.mT).clamp(max=1), (each_tracer_once @ self.taper).clamp(max=1)

    def sites(self) -> tuple[AnalysisSites, Tensor]:
        is_replaced = vars(self).get("state_taper", self._usual_taper) is not self._usual_taper
        if self._localisation is None or is_replaced:
            return super().sites()
        return self._localisation.sites, self._localisation.site_taper(self._midpoints)

    def for_grids(self, count: int) -> "MeasuredDisplacements":
        """Give the same measurements for an analysis of this many states' grids, one after another."""
        if count == self._grids:
            return self
        changed = copy.copy(self)
        changed._grids = count
        vars(changed).pop("state_taper", None)
        vars(changed).pop("state_distance", None)
        return changed

    def for_tracers(self, count: int) -> Measurements:
        """Give them for an analysis of this many sets of the tracers' places, which lie where the observations do."""
        if self.taper is None or self.distance is None:
            return self
        changed = Measurements(self.predicted, self.observed, self.variance, self.taper.tile(count, 1), self.taper)
        vars(changed).update(noise=self.noise, places=self.places, distance=self.distance)
        changed.state_distance = self.distance.tile(count, 1)
        return changed

    def for_parameters(self) -> Measurements:
        """Give them for an analysis of numbers that belong to no place."""
        return Measurements(self.predicted, self.observed, self.variance, taper=self.taper)
