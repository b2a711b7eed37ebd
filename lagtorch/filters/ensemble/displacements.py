"""The measurements that tracks give: how far each tracer went since its previous fix."""

from collections.abc import Callable
from functools import cached_property

from torch import Tensor

from lagtorch.filters.ensemble.fixes import Fixes
from lagtorch.filters.ensemble.localisation import Localisation, Sites, nearest_image
from lagtorch.filters.ensemble.measurements import Measurements


class MeasuredDisplacements(Measurements):
    """The displacements that end at one time's fixes. Each is located halfway along.

    Args:
        places: Where each member has carried the tracers, `[B, E, 2L]`.
        origins: The tracers' previous fixes, `[B, 1, 2L]`.
        fixes: The new ones.
        localisation: The geometry of the tapers, or None.
        draw: Gives the standard normals of this analysis, for a shape.
    """

    def __init__(
        self,
        places: Tensor,
        origins: Tensor,
        fixes: Fixes,
        localisation: Localisation | None,
        draw: Callable[..., Tensor],
    ) -> None:
        self._carried = places - origins
        self._origins = origins
        self._usable = fixes.usable
        self._localisation = localisation
        self._draw = draw
        moves = fixes.moves
        if fixes.wrapped:
            # Folded tracks do not tell how often a tracer went round, so take the image nearest to the forecast.
            expected = self._carried.mean(1, keepdim=True)
            moves = (expected + nearest_image(moves - expected)) * fixes.usable
        super().__init__(self._carried * fixes.usable, moves[:, 0], fixes.variance)

    @cached_property
    def _midpoints(self) -> Tensor:
        """`[B, L, 2]`. For a tracer with no fix now, the members' mean stands in for the observed move."""
        moves = self._carried.mean(1, keepdim=True).lerp(self.observed[:, None], self._usable)
        return (self._origins + moves / 2)[:, 0].unflatten(-1, (-1, 2))

    @cached_property
    def state_taper(self) -> Tensor | None:
        return None if self._localisation is None else self._localisation.state_taper(self._midpoints)

    @cached_property
    def taper(self) -> Tensor | None:
        return None if self._localisation is None else self._localisation.taper(self._midpoints)

    @cached_property
    def noise(self) -> Tensor:
        return self._draw(*self.predicted.shape[1:])

    def sites(self) -> tuple[Sites, Tensor]:
        if self._localisation is None:
            return super().sites()
        return self._localisation.sites, self._localisation.site_taper(self._midpoints)

    def for_tracers(self) -> Measurements:
        """Give the same measurements for an analysis of the tracers' places, which lie where the observations do."""
        return Measurements(self.predicted, self.observed, self.variance, self.taper, self.taper, self.noise)
