"""What two columns of coordinates mean: degrees, lengths, or plain numbers."""

import re
from dataclasses import dataclass

import numpy as np

from lagtorch.drifters.io.columns import Column, Columns
from lagtorch.drifters.io.fills import is_angle_fill, is_fill, is_null_island
from lagtorch.drifters.io.names import counts_towards
from lagtorch.drifters.io.options import ReadOptions
from lagtorch.drifters.io.units import METRES
from lagtorch.errors import LagtorchError

_MOST_LONGITUDE = 720  # models let longitude run on past 360
_NUMBER = r"(\d+(?:[.,]\d+)?)"
_ANGLE = re.compile(
    rf"""([nsew+-])? ?{_NUMBER}(?:[°º˚d: ]+{_NUMBER}(?:['′’: ]+{_NUMBER})?)?[°º˚'′’"″” ]*([nsew])?""", re.IGNORECASE
)


@dataclass(frozen=True)
class Positions:
    x: np.ndarray
    y: np.ndarray
    unreadable: np.ndarray
    out_of_range: np.ndarray
    metres: float | None = None


def is_geographic(by_name: bool, x: Column, options: ReadOptions) -> bool:
    if options.coordinates:
        return options.coordinates == "geographic"
    return by_name or bool(re.match(r"(decimal.)?deg|°", (x.unit or "").lower()))


def read_positions(columns: Columns, options: ReadOptions, fallback: float | None = None) -> Positions:
    """Degrees, or metres wherever the unit is known. `fallback` is the size of a unit where the file states none."""
    return _geographic(columns, options) if columns.geographic else _planar(columns, options, fallback)


def _planar(columns: Columns, options: ReadOptions, fallback: float | None) -> Positions:
    if options.length_unit is not None and options.length_unit.lower() not in METRES:
        raise LagtorchError(f"length_unit must be m, km, cm, mm, ft or nmi, not {options.length_unit!r}.")
    pair = columns.x, columns.y
    sizes = [METRES.get((options.length_unit or column.unit or "").lower()) for column in pair]
    metres = sizes[0] or sizes[1] or fallback
    if all(sizes) and sizes[0] != sizes[1]:
        metres = 1.0
    garbled = [column.garbled(column.numbers) for column in pair]
    for column, bad in zip(pair, garbled, strict=True):
        columns.tolerate(column, bad, "is not a number", "Mend it, or set decimal=, columns.x= or columns.y=.")
    x, y = (
        np.where(is_fill(column.numbers), np.nan, column.numbers) * (size or metres or 1.0)
        for column, size in zip(pair, sizes, strict=True)
    )
    return Positions(x, y, garbled[0] | garbled[1], np.zeros(len(x), dtype=bool), metres)


def _geographic(columns: Columns, options: ReadOptions) -> Positions:
    if options.length_unit or (columns.x.unit or "").lower() in METRES:
        raise LagtorchError(
            f"{columns.files[0]}: {columns.x.name!r} is taken for longitude, but its unit is given as "
            f"{options.length_unit or columns.x.unit}. If the coordinates are lengths, set coordinates=planar."
        )
    lon, bad_lon = _degrees(columns, columns.x, "ew", _MOST_LONGITUDE)
    lat, bad_lat = _degrees(columns, columns.y, "ns", 90)
    lon[is_null_island(lon, lat)] = np.nan
    fix = "If these are lengths, set coordinates=planar and length_unit=m or km"
    beyond_lon, beyond_lat = np.abs(lon) > _MOST_LONGITUDE, np.abs(lat) > 90
    columns.tolerate(columns.x, beyond_lon, "is not a longitude in degrees", f"{fix}.")
    columns.tolerate(columns.y, beyond_lat, "is not a latitude", f"{fix}; if swapped, set columns.x= and columns.y=.")
    lon = np.where((lon < -180) | (lon >= 180), (lon + 180) % 360 - 180, lon)
    return Positions(lon, lat, bad_lon | bad_lat, beyond_lon | beyond_lat)


def _degrees(columns: Columns, column: Column, sides: str, limit: float) -> tuple[np.ndarray, np.ndarray]:
    """Signed degrees, and where they are unreadable. `sides` holds the letters of the positive and negative side."""
    degrees = column.numbers.copy()
    if counts_towards(f"{column.name} {column.unit or ''}", "west" if sides == "ew" else "south"):
        if (degrees < 0).any():
            columns.notes.append(f"{column.name!r} has negative values, so its signs were taken as they are.")
        else:
            degrees = -degrees
    spelled = column.garbled(degrees)
    degrees[spelled] = [_angle(text, sides) for text in column.values[spelled]]
    unreadable = spelled & np.isnan(degrees)
    columns.tolerate(column, unreadable, "is not in degrees", "Mend it, or set decimal=, columns.x= or columns.y=.")
    degrees[is_angle_fill(degrees, limit)] = np.nan
    return degrees, unreadable


def _angle(text: str, sides: str) -> float:
    """Degrees from such as `54.5N`, `W 10 30.5` or `54°19'47"N`."""
    match = _ANGLE.fullmatch(text.replace("\N{MINUS SIGN}", "-"))
    if match is None:
        return np.nan
    before, *parts, after = match.groups()
    degrees, minutes, seconds = (float(part.replace(",", ".")) if part else 0.0 for part in parts)
    side = (before or after or "+").lower()
    if (before and after) or side not in sides + "+-" or max(minutes, seconds) >= 60:
        return np.nan
    return (degrees + minutes / 60 + seconds / 3600) * (-1 if side in (sides[1], "-") else 1)
