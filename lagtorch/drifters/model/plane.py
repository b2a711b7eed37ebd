"""The plane in which a field is estimated, and the way to and from the coordinates that the user gave."""

import numpy as np
import pyproj

from lagtorch.errors import LagtorchError

MAX_DIAMETER = 3.0e6  # metres; at this size the projection enlarges lengths by up to 2%
_EARTH_RADIUS = 6.371e6
_EARTH_ROTATION = 7.2921e-5  # radians a second; also the frequency of the diurnal tide K1
_LUNAR_TIDE = 1.405189e-4  # the same, of the semidiurnal tide M2


class Plane:
    """The plane of tracks whose coordinates are already x and y.

    Attributes:
        centre: The longitude and the latitude of the origin, if the plane is a map of the Earth.
        grid_mapping: The attributes with which a file in the CF conventions describes that map.
        expected_frequencies: The rates at which currents are apt to turn there, in radians a second and anticlockwise.
        least_error: The share of a speed that is in doubt from the way in which places become lengths.
    """

    centre: tuple[float, float] | None = None
    grid_mapping: dict[str, object] | None = None
    expected_frequencies: tuple[float, ...] = ()
    least_error = 0.0

    def project(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the positions `[P, 2]` in the plane of places given as the tracks give theirs."""
        return np.stack([x, y], axis=-1).astype(float)

    def unproject(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Undo `project`."""
        return positions[:, 0], positions[:, 1]

    def scale_factor(self, positions: np.ndarray) -> np.ndarray:
        """Return the map's scale factor `[P]` at positions `[P, 2]`: a length in the plane over that on the ground."""
        return np.ones(len(positions))

    def north(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return unit vectors `[P, 2]` towards the north, or along y if there is no north."""
        return np.broadcast_to([0.0, 1.0], (len(x), 2))


class LocalPlane(Plane):
    """A stereographic projection in metres. It keeps angles, and has no trouble at a pole or the date line.

    Args:
        lon: The longitudes `[N]` of the fixes on which it is centred. They may be MAX_DIAMETER apart.
        lat: Their latitudes.
    """

    least_error = 0.003  # a sphere's and an ellipsoid's metres differ by about this much

    def __init__(self, lon: np.ndarray, lat: np.ndarray) -> None:
        points = _unit_vectors(lon, lat)
        diameter = _diameter(points)
        if diameter > MAX_DIAMETER:
            raise LagtorchError(
                f"The tracks span {diameter / 1e3:,.0f} km, "
                f"and one local plane may span {MAX_DIAMETER / 1e3:,.0f} km.\n"
                "Choose a part with region=[west,east,south,north] or period=[start,end]."
            )
        x, y, z = points.min(axis=0) + points.max(axis=0)
        longitude = round(float(np.degrees(np.arctan2(y, x))), 4)
        latitude = round(float(np.degrees(np.arctan2(z, np.hypot(x, y)))), 4)
        self._projection = pyproj.Proj(proj="stere", lon_0=longitude, lat_0=latitude, ellps="WGS84")
        self.centre = (longitude, latitude)
        self.grid_mapping = self._projection.crs.to_cf()
        inertial = float(-2 * _EARTH_ROTATION * np.sin(np.radians(latitude)))
        self.expected_frequencies = (inertial, -_LUNAR_TIDE, _LUNAR_TIDE, -_EARTH_ROTATION, _EARTH_ROTATION)

    def project(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Project longitudes `x` and latitudes `y`. A place that is too far from the centre becomes NaN."""
        positions = np.stack(self._projection(x, y), axis=-1)
        positions[~(np.hypot(*positions.T) <= MAX_DIAMETER)] = np.nan
        return positions

    def unproject(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._projection(positions[:, 0], positions[:, 1], inverse=True)

    def scale_factor(self, positions: np.ndarray) -> np.ndarray:
        """Return $1 + r^2 / (2 R)^2$, for the distance $r$ from the centre and the Earth's radius $R$."""
        return 1 + (positions**2).sum(axis=-1) / (2 * _EARTH_RADIUS) ** 2

    def north(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """At a pole, north is the limit along the given meridian."""
        offset = np.where(y > 0, -1e-3, 1e-3)  # towards the equator, so as never to pass a pole
        along = np.stack(self._projection(x, y + offset), axis=-1) - np.stack(self._projection(x, y), axis=-1)
        return along * (np.sign(offset) / np.hypot(*along.T))[:, None]


def longitudes_around(lon: np.ndarray, centre: float) -> np.ndarray:
    """Add whole turns to longitudes, so that they lie within 180 degrees of `centre`."""
    return centre + (lon - centre + 180) % 360 - 180


def to_compass(mean: np.ndarray, covariance: np.ndarray, north: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Turn velocities from the plane's axes to east and north.

    Args:
        mean: The means `[..., P, 2]` at P places.
        covariance: Their covariances `[..., P, 2, 2]`.
        north: Unit vectors `[P, 2]` towards the north.

    Returns:
        The means and the variances `[..., P, 2]` of the eastward and northward components.
    """
    axes = np.stack([north[:, ::-1] * [1, -1], north], axis=1)
    return np.einsum("pij,...pj->...pi", axes, mean), np.einsum("pij,...pjk,pik->...pi", axes, covariance, axes)


def _unit_vectors(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    lon = np.radians(lon)
    lat = np.radians(lat)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def _diameter(points: np.ndarray) -> float:
    """The greatest distance in metres between unit vectors `[N, 3]`, among the outermost in a set of directions."""
    directions = np.random.default_rng(0).normal(size=(64, 3))
    directions -= np.outer(directions @ points[0], points[0])
    outermost = []
    for direction in (*directions, points[0]):
        projections = points @ direction
        outermost += [points[projections.argmin()], points[projections.argmax()]]
    corners = np.array(outermost)
    return float(_EARTH_RADIUS * np.arccos(np.clip((corners @ corners.T).min(), -1, 1)))
