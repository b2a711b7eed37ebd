"""From one variable of one file to a `Part`: its level, its coordinates and its units, checked against the tracks."""

from typing import NamedTuple

import numpy as np
import pyproj
import xarray as xr

from lagtorch.drifters.gridded import names
from lagtorch.drifters.gridded.component import Opener, Part
from lagtorch.drifters.io.fixes import Units
from lagtorch.drifters.io.units import METRES, speed_factor
from lagtorch.drifters.io.values.times import parse_time_unit
from lagtorch.errors import LagtorchError


class Layout(NamedTuple):
    """What the coordinates of a variable mean."""

    units: Units
    projection: pyproj.Proj | None  # if x and y are a map of the Earth


def make_part(
    dataset: xr.Dataset, name: str, label: str, opener: Opener, level: float, notes: list[str]
) -> tuple[Part, Layout]:
    """Describe a variable without reading its values.

    Args:
        dataset: The open file.
        name: The variable.
        label: What messages call the file.
        opener: It opens the file again.
        level: The depth or height in metres. Of several levels, the nearest is taken.
        notes: A list to which whatever is assumed is added.
    """
    variable = dataset[name]
    x, y, layout = _places(dataset, variable, label)
    time = names.find_time(dataset, variable.dims)
    times, clock = (np.empty(0), Units()) if time is None else _times(time, label)
    time_dim = str(time.dims[0]) if time is not None and time.ndim else None
    dims = (time_dim, str(y.dims[0]), str(x.dims[0]))
    levels = {str(dim): _level(dataset, dim, label, level, notes) for dim in variable.dims if dim not in dims}
    factor = speed_factor(variable.attrs.get("units"), f"{label}: {name!r}")
    if factor is None:
        notes.append(f"{name!r} states no unit, so it was taken to have that of the estimate.")
    size = layout.units.metres or 1.0
    part = Part(label, opener, name, levels, dims, times, _nodes(y, label) * size, _nodes(x, label) * size, factor or 1)
    is_geographic = layout.units.geographic
    units = Units(clock.seconds, clock.epoch, None if is_geographic else layout.units.metres, is_geographic)
    return part, layout._replace(units=units)


def _places(dataset: xr.Dataset, variable: xr.DataArray, label: str) -> tuple[xr.DataArray, xr.DataArray, Layout]:
    lon, lat, x, y = (names.find_axis(dataset, variable.dims, axis) for axis in ("longitude", "latitude", "x", "y"))
    mapping = dataset.variables.get(variable.attrs.get("grid_mapping", variable.encoding.get("grid_mapping")))
    if lon is not None and lat is not None and lon.dims != lat.dims:
        if np.abs(lat.to_numpy()).max() > 90.5:
            raise LagtorchError(f"{label}: {lat.name!r} goes beyond 90 degrees, so it is no latitude.")
        return lon, lat, Layout(Units(geographic=True), None)
    if x is None or y is None or x.dims == y.dims:
        raise LagtorchError(
            f"{label}: {variable.name!r} lies over {variable.dims}, and not on a grid with one axis of longitude and "
            "one of latitude, or of x and y. Interpolate a curved or unstructured grid to such a one, as CDO or xESMF "
            "does."
        )
    unit = str(x.attrs.get("units", "1")).strip().lower()
    if unit not in (*METRES, "1", "") or y.attrs.get("units") != x.attrs.get("units"):
        raise LagtorchError(f"{label}: {x.name!r} and {y.name!r} need one unit of length, such as m, not {unit!r}.")
    if mapping is None or unit not in METRES:
        return x, y, Layout(Units(metres=METRES.get(unit)), None)
    try:
        projection = pyproj.Proj(pyproj.CRS.from_cf(mapping.attrs))
    except (pyproj.exceptions.ProjError, KeyError) as error:
        raise LagtorchError(f"{label}: the grid_mapping of {variable.name!r} is not understood ({error}).") from None
    return x, y, Layout(Units(metres=METRES[unit], geographic=True), projection)


def _nodes(axis: xr.DataArray, label: str) -> np.ndarray:
    values = axis.to_numpy().astype(float)
    if not np.isfinite(values).all() or len(np.unique(values)) < 2:
        raise LagtorchError(f"{label}: the axis {axis.name!r} needs at least two different values, and none missing.")
    return values


def _times(time: xr.DataArray, label: str) -> tuple[np.ndarray, Units]:
    """The times, in seconds wherever their unit is known and since 1970 if they are dates, and what they mean."""
    values = np.atleast_1d(time.to_numpy())
    unit = str(time.attrs.get("units", "1"))
    units: Units | None = Units(1.0, epoch=0.0 if values.dtype.kind == "M" else None)
    if values.dtype.kind in "Mm":
        values = (values - np.zeros((), values.dtype)) / np.timedelta64(1, "s")
    elif values.dtype.kind in "iuf":
        units = Units() if unit in ("1", "") else parse_time_unit(unit, time.attrs.get("calendar"))
    if units is None or units.calendar or values.dtype.kind not in "iuf":
        raise LagtorchError(
            f"{label}: the times in {time.name!r} are not understood. They need a unit such as 'hours since "
            "1950-01-01', in the standard calendar."
        )
    if not len(values) or not np.isfinite(values).all():
        raise LagtorchError(f"{label}: {time.name!r} is empty, or has missing values.")
    return units.to_seconds(values.astype(float)), units


def _level(dataset: xr.Dataset, dim: object, label: str, wanted: float, notes: list[str]) -> int:
    if not names.is_level(dataset, dim):
        if dataset.sizes[dim] == 1:
            return 0
        raise LagtorchError(
            f"{label} has {dataset.sizes[dim]} values along {dim!r}, which is no time, place, depth or height. "
            f"Choose one, as with xarray's isel({dim}=0)."
        )
    level = dataset[dim]
    metres = np.abs(level.to_numpy()) * METRES.get(str(level.attrs.get("units", "m")).lower(), 1.0)
    index = int(np.abs(metres - wanted).argmin())
    notes.append(f"It was read at the {dim} of {metres[index]:.3g} m.")
    return index
