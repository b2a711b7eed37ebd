"""A cloud of members summed up: its centre, and the areas in which one more member would probably end."""

from functools import reduce

import contourpy
import numpy as np
import shapely
from shapely import affinity

from lagtorch.drifters.model.plane import Plane
from lagtorch.drifters.model.record import DrifterRecord

PERCENTS = (50, 90)
FEWEST_MEMBERS = 10  # with fewer, no member could lie outside the 90% area

_BANDWIDTH = 1.3  # times Scott's rule, which gives ragged edges so far out in the tails
_PIXELS = 56
_OUTLINE_ERROR = 0.01  # of the cloud's standard deviation


def centre(clouds: np.ndarray) -> np.ndarray:
    """Return the places `[..., 2]` with the least mean distance to the members `[..., M, 2]` (Weiszfeld, 1937)."""
    middle = clouds.mean(axis=-2, keepdims=True)
    for _ in range(20):
        offsets = clouds - middle
        distance = np.linalg.norm(offsets, axis=-1, keepdims=True)
        weights = 1 / (distance + 1e-3 * distance.mean(axis=-2, keepdims=True) + 1e-100)
        middle = middle + (weights * offsets).sum(axis=-2, keepdims=True) / weights.sum(axis=-2, keepdims=True)
    return middle[..., 0, :]


def least_width(record: DrifterRecord) -> float:
    """Return a length that is negligible beside a step of these tracks."""
    return 1e-4 * record.steps.speed * record.steps.median_span or 1e-4


def areas(cloud: np.ndarray, least_width: float) -> list[shapely.Geometry]:
    """Outline the densest parts of a cloud, which hold one more member with each of the PERCENTS as probability.

    The density is a kernel estimate. Each member is judged by the density of the others alone, as a new one would be.
    An outline that merely held 90 of 100 members would hold a new one much less often.

    Args:
        cloud: The members' places `[M, 2]` in the plane.
        least_width: A standard deviation that the cloud has at least, even if all members lie on one spot or line.
    """
    count = len(cloud)
    middle = cloud.mean(axis=0)
    shape = np.linalg.cholesky(np.cov(cloud.T) + least_width**2 * np.eye(2))
    round_cloud = np.linalg.solve(shape, (cloud - middle).T)
    bandwidth = _BANDWIDTH * count ** (-1 / 6)

    def kernels(places: np.ndarray) -> np.ndarray:
        """The factors `[2, n, M]` of each member's kernel along the two axes, at the coordinates `[2, n]`."""
        return np.exp(-0.5 * ((places[:, :, None] - round_cloud[:, None]) / bandwidth) ** 2)

    of_the_others = (kernels(round_cloud).prod(axis=0).sum(axis=1) - 1) / (count - 1)
    levels = np.quantile(of_the_others, 1 - np.array(PERCENTS) / 100, method="weibull")
    reach = 4 * bandwidth
    axes = np.linspace(round_cloud.min(axis=1) - reach, round_cloud.max(axis=1) + reach, _PIXELS, axis=1)
    along_x, along_y = kernels(axes)
    density = along_y @ along_x.T / count
    contours = contourpy.contour_generator(axes[0], axes[1], density, fill_type="OuterOffset")
    outlines = []
    for level in np.clip(levels, 1e-3 / count, 0.8 * density.max()):
        rings = [np.split(points, offsets[1:-1]) for points, offsets in zip(*contours.filled(level, 2), strict=True)]
        area = shapely.multipolygons([shapely.Polygon(outer, holes) for outer, *holes in rings])
        outlines.append(shapely.transform(area.simplify(_OUTLINE_ERROR), lambda points: middle + points @ shape.T))
    return outlines


def in_degrees(area: shapely.Geometry, plane: Plane) -> shapely.Geometry:
    """Put an area of the plane into longitudes and latitudes, cut at the date line as GeoJSON asks (RFC 7946)."""
    rings = shapely.get_rings(shapely.get_parts(area))
    # Where a ring lies inside another, it is a hole.
    return reduce(shapely.symmetric_difference, [_ring_in_degrees(ring, plane) for ring in rings])


def _ring_in_degrees(ring: shapely.LinearRing, plane: Plane) -> shapely.Geometry:
    points = shapely.get_coordinates(ring)
    lon, lat = plane.unproject(points)
    # Straight lines in degrees are curves in the plane, and the more so the more meridians they cross.
    for _ in range(20):
        long_sides = np.flatnonzero(np.abs(np.diff(np.unwrap(lon, period=360))) > 1)
        if not len(long_sides):
            break
        points = np.insert(points, long_sides + 1, (points[long_sides] + points[long_sides + 1]) / 2, axis=0)
        lon, lat = plane.unproject(points)
    outline = np.column_stack([np.unwrap(lon, period=360), lat])
    if abs(outline[-1, 0] - outline[0, 0]) > 180:  # it goes round a pole
        pole = np.copysign(90, lat[0])
        outline = np.concatenate([outline, [[outline[-1, 0], pole], [outline[0, 0], pole]]])
    polygon = shapely.make_valid(shapely.Polygon(outline), method="structure", keep_collapsed=False)
    if np.abs(outline[:, 0]).max() <= 180:
        return polygon
    world = shapely.box(-180, -90, 180, 90)
    pieces = shapely.get_parts([affinity.translate(polygon, 360 * turn) & world for turn in range(-2, 3)])
    return shapely.union_all(pieces[shapely.area(pieces) > 0], grid_size=1e-9)
