"""The times and places at which a field is written, and the field as a CF dataset."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from lagtorch.drifters.io.fixes import Fixes
from lagtorch.drifters.io.units import SECONDS
from lagtorch.drifters.model.plane import LocalPlane, Plane
from lagtorch.errors import LagtorchError

FORMAT_VERSION = 1
MAX_VALUES = 10_000_000  # times x grid points
VARIABLES = ("u", "v", "u_std", "v_std")
_MOST_TIMES = 500
_PADDING = 0.05
_CLOCK_STEPS = [1, 2, 5, 10, 15, 30] + [60 * n for n in (1, 2, 5, 10, 15, 30)] + [3600 * n for n in (1, 2, 3, 6, 12)]
_DAY = 86400.0


@dataclass(frozen=True)
class Grid:
    times: np.ndarray
    x: np.ndarray
    y: np.ndarray

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.times), len(self.y), len(self.x)

    def positions(self) -> np.ndarray:
        """[Y X, 2], with x running fastest."""
        return np.stack(np.meshgrid(self.x, self.y), axis=-1).reshape(-1, 2)


def axes_around(positions: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
    """A box a little larger than the positions, and never much thinner than it is long."""
    low, high = positions.min(axis=0), positions.max(axis=0)
    half = (0.5 + _PADDING) * np.maximum(high - low, (high - low).max() / 4)
    x, y = np.linspace((low + high) / 2 - half, (low + high) / 2 + half, side).T
    return x, y


def choose_times(fixes: Fixes, usual_interval: float, step: float | None, side: int) -> np.ndarray:
    """Times within the record. By default they are round, and no denser than the fixes."""
    first, last = fixes.table["time"].min(), fixes.table["time"].max()
    most = MAX_VALUES // side**2
    if step is None:
        least = max(0.9 * usual_interval, (last - first) / (min(_MOST_TIMES, most) - 1))
        unit = 1.0 if fixes.dated else fixes.given.seconds or 1.0
        step = _round_clock(least) if fixes.time_unit and unit == 1 else unit * _round_up(least / unit)
        # Fixes that are a whole step apart, say each noon, keep their own clock.
        if abs(step - usual_interval) > 1e-6 * step or not _on_clock(fixes, first, step):
            aligned = np.ceil(first / step - 1e-9) * step
            first = aligned if aligned <= last else first
    count = np.floor((last - first) / step + 1e-9) + 1
    if count > most:
        unit_hint = ", in seconds or as in time_step=6h" if fixes.dated else ""
        raise LagtorchError(
            f"That time_step gives {count:,.0f} times, and a grid of {side} points a side may have {most:,}.\n"
            f"Raise time_step{unit_hint}, lower grid, or choose a period."
        )
    return np.minimum(np.round(first + step * np.arange(count), 9 - int(np.floor(np.log10(step)))), last)


def _on_clock(fixes: Fixes, first: float, step: float) -> bool:
    ticks = (fixes.table["time"].to_numpy() - first) / step
    return bool(np.mean(np.abs(ticks - np.round(ticks)) < 1e-6) > 0.9)


def _round_up(value: float) -> float:
    decade = 10.0 ** np.floor(np.log10(value))
    return next(factor * decade for factor in (1, 2, 5, 10) if factor * decade >= value * (1 - 1e-9))


def _round_clock(seconds: float) -> float:
    if seconds < 1:
        return _round_up(seconds)
    return next((float(step) for step in _CLOCK_STEPS if step >= seconds), _DAY * _round_up(max(seconds / _DAY, 1)))


def units_of(fixes: Fixes) -> dict[str, str]:
    """Units of length, time and velocity as CF writes them; "1" stands for the input's own."""
    length, time = "m" if fixes.geographic or fixes.length_unit else "1", fixes.time_unit or "1"
    velocity = {("m", "s"): "m s-1", ("1", "s"): "s-1", ("m", "1"): "m"}.get((length, time), "1")
    return {"length": length, "time": time, "velocity": velocity}


def field_dataset(grid: Grid, values: np.ndarray, fixes: Fixes, plane: Plane, medium: str) -> xr.Dataset:
    """`values` [4, T, Y, X] are the VARIABLES."""
    units = units_of(fixes)
    dataset = xr.Dataset(coords={"time": _time_axis(grid.times, fixes)})
    for name, axis in (("y", grid.y), ("x", grid.x)):
        about = {"long_name": name, "units": units["length"], "axis": name.upper()}
        if units["length"] == "m":
            about["standard_name"] = f"projection_{name}_coordinate"
        dataset.coords[name] = xr.Variable(name, axis, about, {"_FillValue": None})
    for name, data in zip(VARIABLES, values, strict=True):
        about = _describe(name, fixes.geographic, medium, units["velocity"])
        dataset[name] = xr.Variable(("time", "y", "x"), data.astype(np.float32), about, {"zlib": True, "complevel": 1})
    if isinstance(plane, LocalPlane):
        _add_geography(dataset, grid, plane)
    return dataset.assign_attrs(
        Conventions="CF-1.10",
        title="Velocity estimated from drifter tracks",
        source="lagtorch",
        lagtorch_format=FORMAT_VERSION,
    )


def _time_axis(times: np.ndarray, fixes: Fixes) -> xr.Variable:
    if fixes.dated:
        instants = np.rint(times * 1e6).astype(np.int64).astype("datetime64[us]")
        encoding = {"units": "seconds since 1970-01-01 00:00:00", "dtype": "float64", "_FillValue": None}
        return xr.Variable("time", instants, {"standard_name": "time", "axis": "T"}, encoding)
    scale = fixes.given.seconds or 1.0
    unit = next(name for name, size in SECONDS.items() if size == scale) if fixes.time_unit else "1"
    return xr.Variable("time", times / scale, {"long_name": "time", "units": unit}, {"_FillValue": None})


def _describe(name: str, geographic: bool, medium: str, units: str) -> dict[str, str]:
    axis, compass = ("x", "eastward") if name.startswith("u") else ("y", "northward")
    long_name = f"{compass} velocity" if geographic else f"velocity along {axis}"
    standard_name = f"{compass}_{medium}_velocity" if geographic else f"{medium}_{axis}_velocity"
    about = {"long_name": long_name, "standard_name": standard_name, "ancillary_variables": f"{name}_std"}
    if name.endswith("_std"):
        about = {"long_name": f"standard error of {long_name}", "standard_name": f"{standard_name} standard_error"}
    if units != "m s-1":  # a standard name would promise a physical unit
        del about["standard_name"]
    return about | {"units": units}


def _add_geography(dataset: xr.Dataset, grid: Grid, plane: LocalPlane) -> None:
    lon, lat = (degrees.reshape(grid.shape[1:]) for degrees in plane.unproject(grid.positions()))
    dataset.coords["lon"] = (("y", "x"), lon, {"standard_name": "longitude", "units": "degrees_east"})
    dataset.coords["lat"] = (("y", "x"), lat, {"standard_name": "latitude", "units": "degrees_north"})
    dataset["crs"] = ((), np.int32(0), plane.grid_mapping())
    for name in VARIABLES:
        dataset[name].attrs["grid_mapping"] = "crs"
