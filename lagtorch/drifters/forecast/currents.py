"""The members' whole velocities: their draws of the learned flow, with a fit's background and windage."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from lagtorch.drifters.forecast.draws import Draws, complex_normal, steer
from lagtorch.drifters.forecast.lattice import Lattice
from lagtorch.drifters.model.layered.field import LayeredField
from lagtorch.drifters.model.sites import Sites


class Currents:
    """M members of a field. Each has its own bands, and its own windage within the doubt about that.

    Attributes:
        rest: The draws that go with the background, or `alone` if there is none.
        missed: The names of the layers that had no value where a member needed one.
    """

    def __init__(self, field: LayeredField, count: int, random: np.random.Generator, for_paths: bool = False) -> None:
        self.missed: set[str] = set()
        self._field = field
        self._count = count
        self._is_for_paths = for_paths
        self._random, self._random_alone = random.spawn(2)
        self._windage = field.weights.windage + field.weights.windage_std * complex_normal(self._random, count)
        self.rest = self.alone if field.rest is field.alone else Draws(field.rest, count, self._random, for_paths)

    @cached_property
    def alone(self) -> Draws:
        """The draws that serve where no background is known."""
        return Draws(self._field.alone, self._count, self._random_alone, self._is_for_paths)

    def at(self, sites: np.ndarray) -> np.ndarray:
        """Return all members' currents `[N, M]` at sites `[N, 4]`, without windage."""
        background = self._field.background(Sites(sites))
        is_known = np.isfinite(background)
        velocity = np.empty((len(sites), self._count), complex)
        if is_known.any():
            velocity[is_known] = self._field.weights.background * background[is_known, None]
            velocity[is_known] += self.rest.flow(sites[is_known])
        if not is_known.all():
            velocity[~is_known] = self.alone.flow(sites[~is_known])
        return velocity

    def of_drifters(self, places: np.ndarray, times: np.ndarray, lattices: Sequence[Lattice]) -> np.ndarray:
        """Return each member's velocity `[P, M]` at its own place `[P, M, 2]` and time, with its windage.

        The two `lattices` interpolate `rest` and `alone`.
        """
        field = self._field
        velocity = np.zeros(times.shape, complex)
        has_background = np.zeros(times.shape, bool)
        if field.rest is not field.alone:
            background, has_background = self._layer("background", places, times)
            velocity += field.weights.background * background
        if "wind" in field.layers:
            velocity += self._windage * self._layer("wind", places, times)[0]
        for learned, lattice, is_wanted in zip(
            (field.rest, field.alone), lattices, (has_background, ~has_background), strict=True
        ):
            if is_wanted.any():
                bands = lattice(places, times, is_wanted)
                velocity[is_wanted] += steer(learned, places[is_wanted], bands[:, None])[:, 0]
        return velocity

    def _layer(self, name: str, places: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A layer's velocity `[P, M]`, which is 0 where it is not known, and where it is known."""
        velocity = self._field.layers[name].velocity(places.reshape(-1, 2), times.ravel()).reshape(times.shape)
        is_known = np.isfinite(velocity)
        if not is_known.all():
            self.missed.add(name)
        return np.where(is_known, velocity, 0), is_known
