"""Where the land is, by the GSHHG shorelines (Wessel and Smith, 1996) that the package roaring-landmask ships."""

from collections.abc import Callable
from functools import cache
from importlib.util import find_spec

import numpy as np

RESOLUTION = 460.0  # metres; the shorelines come as cells of 15 seconds of arc, and a cell with any land in it is land
_MOST_ON_LAND = 0.5  # of the fixes


def why_no_land(lon: np.ndarray, lat: np.ndarray) -> str | None:
    """Say why land cannot be marked around these fixes, or return None if it can."""
    if find_spec("roaring_landmask") is None:
        return 'Land is not marked, because that needs an extra: pip install "lagtorch[land]"'
    if is_land(lon, lat).mean() > _MOST_ON_LAND:
        return "Land is not marked, because most fixes would lie on it. The shorelines know no lakes or narrow waters."
    return None


def is_land(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Tell which of these places are on land. The longitudes and latitudes have one shape, which the result keeps."""
    lon = (np.asarray(lon, float) + 180) % 360 - 180
    lat = np.clip(np.asarray(lat, float), -89.99, 89.99)
    return _lookup()(lon.ravel(), lat.ravel()).reshape(lon.shape)


@cache
def _lookup() -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    # The package's exact polygons would take five times as long to load, and nearly 2 GB of memory.
    from roaring_landmask import LandmaskProvider, RoaringMask

    return RoaringMask.new(LandmaskProvider.Gshhg).contains_many
