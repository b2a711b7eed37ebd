"""Which variables of a gridded dataset are the velocity, and which are its coordinates."""

import re
from collections.abc import Mapping, Sequence

import xarray as xr

from lagtorch.drifters.io.columns.names import AXES
from lagtorch.drifters.io.units import METRES

# For each kind of velocity, the likeliest first: the standard names of u, and the short names of u and v.
_WATER = (
    "eastward_sea_water_velocity surface_eastward_sea_water_velocity sea_water_x_velocity x_sea_water_velocity "
    "surface_sea_water_x_velocity surface_geostrophic_eastward_sea_water_velocity",
    "uo/vo water_u/water_v u/v utotal/vtotal ugos/vgos u_eastward/v_northward ssu/ssv uvel/vvel",
)
_ICE = ("eastward_sea_ice_velocity sea_ice_x_velocity", "usi/vsi siu/siv uice/vice")
_WIND = ("eastward_wind x_wind", "u10/v10 10u/10v u10m/v10m uas/vas uwnd/vwnd wind_u/wind_v wnd_ewd/wnd_nwd u/v")
_DECLARED = {
    "longitude": ("longitude", r"degrees?_?e(ast)?"),
    "latitude": ("latitude", r"degrees?_?n(orth)?"),
    "x": ("projection_x_coordinate", None),
    "y": ("projection_y_coordinate", None),
}
_TIMES = ("valid_time", "time", "time_counter", "ocean_time", "mt", "t")
_LEVELS = re.compile(r"depth.*|height.*|z|zlev|lev|level|altitude|elevation")


def find_components(standard_names: Mapping[str, str], is_wind: bool, medium: str) -> tuple[str, str] | None:
    """Choose u and v among variables, which are given with their standard names. Return None if no pair is clear."""
    kinds = [_WIND] if is_wind else [_ICE, _WATER] if medium == "sea_ice" else [_WATER, _ICE]
    # The names u and v serve both currents and winds, so a standard name of the other kind rules a variable out.
    other_kind = "sea_" if is_wind else "wind"
    names = {name.lower(): name for name, standard in standard_names.items() if other_kind not in standard}
    for standards, shorts in kinds:
        for u, v in (pair.split("/") for pair in shorts.split()):
            if u in names and v in names:
                return names[u], names[v]
        for eastward in standards.split():
            northward = re.sub(r"(?<![a-z])x_", "y_", eastward.replace("eastward", "northward"))
            found = [name for wanted in (eastward, northward) for name, own in standard_names.items() if own == wanted]
            if [standard_names[name] for name in found] == [eastward, northward]:
                return found[0], found[1]
    return None


def find_axis(dataset: xr.Dataset, dims: Sequence[object], axis: str) -> xr.DataArray | None:
    """Find the coordinate "longitude", "latitude", "x" or "y" that lies along one of these dimensions."""
    standard_name, units = _DECLARED[axis]
    for name, variable in dataset.variables.items():
        is_declared = variable.attrs.get("standard_name") == standard_name
        has_units = units and re.fullmatch(units, str(variable.attrs.get("units")).lower())
        is_named = str(name).lower() in AXES[axis]
        if variable.ndim == 1 and variable.dims[0] in dims and (is_declared or has_units or is_named):
            return dataset[name]
    return None


def find_time(dataset: xr.Dataset, dims: Sequence[object]) -> xr.DataArray | None:
    """Find the time along one of these dimensions, or else a single one. A forecast's `valid_time` comes first."""
    ranks = {}
    for name, variable in dataset.variables.items():
        is_declared = variable.attrs.get("standard_name") == "time" or variable.attrs.get("axis") == "T"
        is_dated = variable.dtype.kind == "M" or " since " in str(variable.attrs.get("units"))
        word = str(name).lower()
        is_time = word in _TIMES or is_declared or (is_dated and name in dims)
        if is_time and variable.ndim <= 1 and set(variable.dims) <= set(dims):
            ranks[name] = (-variable.ndim, _TIMES.index(word) if word in _TIMES else len(_TIMES))
    return dataset[min(ranks, key=ranks.__getitem__)] if ranks else None


def is_level(dataset: xr.Dataset, dim: object) -> bool:
    """Whether a dimension is a depth or a height, whose values are lengths."""
    if dim not in dataset.variables:
        return False
    about = dataset[dim].attrs
    is_vertical = _LEVELS.fullmatch(str(dim).lower()) or about.get("axis") == "Z" or "positive" in about
    return bool(is_vertical) and str(about.get("units", "m")).lower() in METRES
