"""The one reader of gridded velocity fields."""

import math
import os
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyproj
import xarray as xr

from lagtorch.drifters.gridded.component import Component, Opener, Part
from lagtorch.drifters.gridded.names import find_components
from lagtorch.drifters.gridded.parts import make_part
from lagtorch.drifters.io.columns.names import listed
from lagtorch.drifters.io.fixes import Units
from lagtorch.drifters.io.formats.netcdf import open_dataset
from lagtorch.drifters.io.sources import find_files
from lagtorch.drifters.model.plane import longitudes_around
from lagtorch.errors import LagtorchError, require_positive
from lagtorch.tables.files import File, Format

FieldSource = str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | xr.Dataset

_WIND_HEIGHT = 10.0  # metres
_VARIABLES_SETTING = {"background": "background_variables", "wind": "wind_variables", "field": "variables"}
_MOST_HOLES = 3
_GREATEST_RMS = {"wind": 40.0, "current": 4.0}  # m/s; a field that is faster than this on the whole has another unit


@dataclass(frozen=True)
class GriddedField:
    """A velocity on a grid, of which only the parts that are asked for are read.

    Attributes:
        kind: The setting that named it.
        source: That setting's value, as text.
        variables: The names of its components.
        all_variables: Those of all that its files hold.
        u: Its first component. The two may have different grids, as on a staggered one.
        v: Its second.
        units: What its places and times mean.
        projection: The map on which its x and y lie, if it has one.
        is_along_map: Whether the components lie along that map's axes, and not east and north.
        origin: The arguments with which `open_field` opens it again. The source of a Dataset is None.
        notes: What was assumed.
    """

    kind: str
    source: str
    variables: tuple[str, str]
    all_variables: set[str]
    u: Component
    v: Component
    units: Units
    projection: pyproj.Proj | None
    is_along_map: bool
    origin: dict[str, object]
    notes: list[str]

    @property
    def label(self) -> str:
        """What messages call the field."""
        return f"{self.kind}={self.source}"

    def at(self, x: np.ndarray, y: np.ndarray, times: np.ndarray | float) -> np.ndarray:
        """Interpolate the velocity.

        Args:
            x: The longitudes `[N]`, or else x, in metres if its unit is known.
            y: The latitudes, or else y.
            times: One time or N, in seconds if their unit is known, and since 1970 if they are dates.

        Returns:
            The velocities u + i v `[N]`, east and north on the Earth, and in m/s if their unit is known. They are NaN
            on land and outside the field's places and times.
        """
        times = np.broadcast_to(times, np.shape(x))
        across, up = self.projection(x, y) if self.projection else (x, y)
        with np.errstate(invalid="ignore"):  # a map puts places that it cannot show at infinity
            velocity = self.u.at(across, up, times) + 1j * self.v.at(across, up, times)
            if self.projection and self.is_along_map and len(x):
                velocity *= np.exp(-1j * np.radians(self.projection.get_factors(x, y).meridian_convergence))
        return velocity

    @property
    def period(self) -> tuple[float, float]:
        """The first and the last time at which both components hold. They are infinite for a steady field."""
        ends = [axis.reach for axis in (self.u.time, self.v.time) if axis] or [(-math.inf, math.inf)]
        return max(first for first, _ in ends), min(last for _, last in ends)

    def box(self) -> tuple[float, float, float, float]:
        """Give the edges of the grid as a `region` has them: west, east, south and north, or those of x and y."""
        x, y = self.u.x.nodes, self.u.y.nodes
        if self.projection:
            x, y = np.meshgrid(np.linspace(x[0], x[-1], 33), np.linspace(y[0], y[-1], 33))
            x, y = self.projection(x, y, inverse=True)
            x = longitudes_around(x, x[16, 16])
        turn = 360 * (self.units.geographic and x.min() >= 180)
        return float(x.min() - turn), float(x.max() - turn), float(y.min()), float(y.max())

    def extent(self) -> str:
        """Say where and when the field holds, for a message."""
        axes = ("longitudes", "latitudes") if self.units.geographic else ("x", "y")
        size = 1.0 if self.units.geographic else self.units.metres or 1.0
        west, east, south, north = (f"{edge / size:.6g}" for edge in self.box())
        first, last = map(self.units.written, self.u.time.nodes[[0, -1]]) if self.u.time else ("", "")
        when = f"from {first} to {last}" if first else "at all times"
        for start, end in self.u.time.holes()[:_MOST_HOLES] if self.u.time else ():
            when += f", not between {self.units.written(start)} and {self.units.written(end)}"
        return f"{axes[0]} {west} to {east} and {axes[1]} {south} to {north}, {when}"


def open_field(
    source: FieldSource,
    kind: str,
    like: Units | None = None,
    variables: Sequence[str] | None = None,
    depth: float | None = None,
    medium: str = "sea_water",
) -> GriddedField:
    """Find a velocity field in some files, and check its coordinates and units. Its values are read when needed.

    Args:
        source: A NetCDF file, a Zarr store, a folder, a glob, a list of those, or an xarray Dataset.
        kind: The setting that named it. "wind" is a wind, and any other a current.
        like: The units of the tracks that it must go with.
        variables: The names of u and v. By default they are found by their standard names or usual short ones.
        depth: In metres. The nearest level is read, and by default the top one.
        medium: With "sea_ice", the velocity of ice comes before that of water.
    """
    if depth is not None:
        require_positive("The depth", depth, or_zero=True)
    text, openers, paths = _openers(source, kind)
    label = f"{kind}={text}"
    held = {}
    for name, opener in openers.items():
        with opener() as dataset:
            held[name] = {str(key): str(value.attrs.get("standard_name", "")) for key, value in dataset.items()}
    standard_names = {key: value for names in held.values() for key, value in names.items()}
    pair = _choose(standard_names, variables, kind, medium, label)

    level = _WIND_HEIGHT if kind == "wind" else depth or 0.0
    notes: list[str] = []
    parts: dict[str, list[Part]] = {variable: [] for variable in pair}
    layouts = []
    for name, opener in openers.items():
        with opener() as dataset:
            for variable in filter(held[name].__contains__, pair):
                part, layout = make_part(dataset, variable, name, opener, level, notes)
                parts[variable].append(part)
                layouts.append(layout)
    units, projection = layouts[0]
    if len({str(layout.units) for layout in layouts}) > 1:
        raise LagtorchError(f"{label} mixes {listed(sorted({str(layout.units) for layout in layouts}))}.")
    u, v = (Component(parts[variable], units.geographic and not projection) for variable in pair)
    if not (u.time and v.time):
        notes.append("It has only one time or none, so it was taken to hold at all times.")
    if u.repeats:
        notes.append(f"{u.repeats:,} of its times come more than once. The first of each was read.")
    if like is not None:
        _require_like(units if u.time else replace(units, seconds=like.seconds, epoch=like.epoch), like, label)
    is_along_map = "eastward" not in standard_names[pair[0]]
    origin: dict[str, object] = {"source": paths, "variables": list(pair), "depth": depth}
    notes = list(dict.fromkeys(notes))
    return GriddedField(kind, text, pair, set(standard_names), u, v, units, projection, is_along_map, origin, notes)


def require_believable(velocity: np.ndarray, is_wind: bool, label: str) -> None:
    """Refuse velocities `[N]` in m/s that no wind or current has, since their unit must be another."""
    what = "wind" if is_wind else "current"
    known = velocity[np.isfinite(velocity)]
    speed = math.sqrt(np.mean(np.abs(known) ** 2)) if len(known) else 0.0
    if speed > _GREATEST_RMS[what]:
        raise LagtorchError(
            f"{label} has a typical speed of {speed:.3g} m/s, which no {what} has. Check that it is a {what}, and "
            "that it states its unit, such as cm/s, and its missing value."
        )


def _openers(source: FieldSource, kind: str) -> tuple[str, dict[str, Opener], list[str] | None]:
    """What messages call the source, what opens each of its files, and their absolute paths."""
    if isinstance(source, xr.Dataset):
        decoded = xr.decode_cf(source, decode_times=False, decode_timedelta=False)
        return "Dataset", {"The Dataset": lambda: nullcontext(decoded)}, None
    items: list[Any] = list(source) if isinstance(source, list | tuple) else [source]
    if not items or not all(isinstance(item, str | os.PathLike) for item in items):
        raise LagtorchError(
            f"{kind} must be a path, a list of paths or an xarray Dataset, not {type(source).__name__}."
        )
    label = ",".join(map(os.fspath, items))
    files = [File(path) for item in items for path in find_files(item)[0]]
    gridded = [file for file in files if file.format in (Format.NETCDF, Format.ZARR)]
    # A folder may hold other things. A file that is named like a field and is none was damaged, and must not go unseen.
    for file in files:
        if file not in gridded and (not gridded or file.path.suffix.startswith((".nc", ".cdf"))):
            advice = "Convert it with cdo -f nc4 copy." if file.start.startswith(b"GRIB") else "Fetch it again."
            raise LagtorchError(f"{kind}: {file.name} is neither NetCDF nor Zarr. {advice}")
    paths = [str(file.path.resolve()) for file in gridded]
    return label, {file.name: partial(open_dataset, file) for file in gridded}, paths


def _choose(
    standard_names: dict[str, str], variables: Sequence[str] | None, kind: str, medium: str, label: str
) -> tuple[str, str]:
    advice = f"Its variables are {listed(list(standard_names))}."
    if kind in _VARIABLES_SETTING:
        advice += f" Name the two as in '{_VARIABLES_SETTING[kind]}=[u,v]'."
    if variables is None:
        if pair := find_components(standard_names, kind == "wind", medium):
            return pair
        raise LagtorchError(f"{label} has no clear pair of {'wind' if kind == 'wind' else 'current'} u and v. {advice}")
    is_pair = isinstance(variables, list | tuple) and len(set(map(str, variables))) == len(variables) == 2
    if not is_pair or not all(str(name) in standard_names for name in variables):
        raise LagtorchError(f"{label} has no pair {variables!r}. {advice}")
    return str(variables[0]), str(variables[1])


def _require_like(units: Units, like: Units, label: str) -> None:
    if str(units) != str(like):
        raise LagtorchError(
            f"{label} has {units}, but the tracks have {like}. They must be of one kind. If the tracks only lack "
            "units, set length_unit= and time_unit=."
        )
