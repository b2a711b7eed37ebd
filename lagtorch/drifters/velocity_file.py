"""The estimated field as a dataset that follows the CF conventions, which is what velocity.nc holds."""

import tempfile
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path

import numpy as np
import xarray as xr

from lagtorch.drifters.grid import Grid
from lagtorch.drifters.io.fixes import Fixes
from lagtorch.drifters.io.units import SECONDS
from lagtorch.drifters.land import is_land
from lagtorch.drifters.model.record import DrifterRecord

# Version 2 adds `land`, `history`, and grids in longitude and latitude. Version 3 adds the DERIVED variables.
FORMAT_VERSION = 3
VARIABLES = ("u", "v", "u_std", "v_std")
DERIVED = ("vorticity", "divergence", "vorticity_std", "divergence_std")

_NO_FILL = {"_FillValue": None}
_COMPRESSED = {"zlib": True, "complevel": 1}
# CF has no names for the other two cases.
_STANDARD_NAMES = {
    ("vorticity", "sea_water"): "ocean_relative_vorticity",
    ("divergence", "sea_ice"): "divergence_of_sea_ice_velocity",
}
_DEGREES = {
    "lon": {"standard_name": "longitude", "long_name": "longitude", "units": "degrees_east"},
    "lat": {"standard_name": "latitude", "long_name": "latitude", "units": "degrees_north"},
}


def units_of(fixes: Fixes) -> dict[str, str]:
    """Name the estimate's units of length, time and velocity as CF does. "1" stands for the input's own."""
    length = "m" if fixes.geographic or fixes.length_unit else "1"
    time = fixes.time_unit or "1"
    velocity = {("m", "s"): "m s-1", ("1", "s"): "s-1", ("m", "1"): "m"}.get((length, time), "1")
    return {"length": length, "time": time, "velocity": velocity}


def field_dataset(record: DrifterRecord, grid: Grid, values: np.ndarray, with_land: bool) -> xr.Dataset:
    """Label a field.

    Args:
        record: The tracks and the settings that it was estimated from.
        grid: Its times and places.
        values: The VARIABLES and then the DERIVED ones, `[T, Y X, 8]`.
        with_land: Whether to add the variable `land`.

    Returns:
        The dataset.
    """
    settings = record.settings
    units = units_of(record.fixes)
    dataset = xr.Dataset(coords={"time": time_axis(grid.times, record.fixes)})
    axes = ("lat", "lon") if grid.is_lonlat else ("y", "x")
    for name, axis, places in zip(axes, "YX", (grid.y, grid.x), strict=True):
        dataset.coords[name] = xr.Variable(name, places, coordinate(name, units["length"]) | {"axis": axis}, _NO_FILL)
    for index, name in enumerate(VARIABLES + DERIVED):
        about = _describe(name, record.fixes.geographic, settings.medium, units)
        dataset[name] = xr.Variable(("time", *axes), values[..., index].reshape(grid.shape), about, _COMPRESSED)
    if with_land:
        land = is_land(*grid.coordinates()).reshape(grid.shape[1:]).astype(np.int8)
        about = {"standard_name": "land_binary_mask", "long_name": "land, by the GSHHG shorelines", "units": "1"}
        dataset["land"] = (axes, land, about)
    if grid.plane.grid_mapping and not grid.is_lonlat:
        for variable in dataset.data_vars.values():
            variable.attrs["grid_mapping"] = "crs"
        for name, degrees in zip(("lon", "lat"), grid.coordinates(), strict=True):
            dataset.coords[name] = (axes, degrees.reshape(grid.shape[1:]), _DEGREES[name])
        dataset["crs"] = ((), np.int32(0), grid.plane.grid_mapping)
    command = f"lagtorch {version('lagtorch')} assimilate {settings.changes()}".strip()
    return dataset.assign_attrs(
        Conventions="CF-1.10",
        title="Velocity estimated from drifter tracks",
        source="lagtorch",
        history=f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} {command}",
        lagtorch_format=FORMAT_VERSION,
        estimate=settings.estimate,
    )


def netcdf_bytes(dataset: xr.Dataset) -> bytes:
    """Return the content of a NetCDF file. The library wants a file of its own, and does not take every name."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "dataset.nc")
        dataset.to_netcdf(path, engine="netcdf4")
        return path.read_bytes()


def coordinate(name: str, unit: str) -> dict[str, str]:
    about = {"long_name": name, "units": unit}
    if unit == "m":
        about["standard_name"] = f"projection_{name}_coordinate"
    return _DEGREES.get(name, about)


def time_axis(times: np.ndarray, fixes: Fixes) -> xr.Variable:
    if fixes.dated:
        instants = np.rint(times * 1e6).astype(np.int64).astype("datetime64[us]")
        encoding = {"units": "seconds since 1970-01-01 00:00:00", "dtype": "float64", **_NO_FILL}
        return xr.Variable("time", instants, {"standard_name": "time", "long_name": "time", "axis": "T"}, encoding)
    scale = fixes.given.seconds or 1.0
    unit = next(name for name, size in SECONDS.items() if size == scale) if fixes.time_unit else "1"
    return xr.Variable("time", times / scale, {"long_name": "time", "units": unit}, _NO_FILL)


def _describe(name: str, geographic: bool, medium: str, units: dict[str, str]) -> dict[str, str]:
    quantity = name.removesuffix("_std")
    if quantity in VARIABLES:
        axis, compass = ("x", "eastward") if quantity == "u" else ("y", "northward")
        long_name = f"{compass} velocity" if geographic else f"velocity along {axis}"
        standard_name: str | None = f"{compass}_{medium}_velocity" if geographic else f"{medium}_{axis}_velocity"
        unit = units["velocity"]
    else:
        long_name = (
            "relative vorticity, positive if anticlockwise" if quantity == "vorticity" else "horizontal divergence"
        )
        standard_name = _STANDARD_NAMES.get((quantity, medium))
        unit = "s-1" if units["time"] == "s" else "1"
    about = {"long_name": long_name, "ancillary_variables": f"{name}_std"}
    if name != quantity:
        about = {"long_name": f"standard error of {long_name}"}
    if standard_name and units["velocity"] == "m s-1":  # a standard name promises a physical unit
        about["standard_name"] = standard_name if name == quantity else f"{standard_name} standard_error"
    return about | {"units": unit}
