"""What two columns of coordinates mean: degrees, lengths, or plain numbers."""

import re
from dataclasses import dataclass

import numpy as np

from lagtorch.drifters.io.columns.names import AXES
from lagtorch.drifters.io.columns.raw import TOLERATED_SHARE, Column, Origin, RawFixes
from lagtorch.drifters.io.options import ReadOptions
from lagtorch.drifters.io.units import METRES
from lagtorch.drifters.io.values.fills import is_angle_fill, is_fill, is_null_island
from lagtorch.errors import LagtorchError

_MOST_LONGITUDE = 720  # models let longitude run on past 360
_MOST_LATITUDE = 90
_NUMBER = r"-?(\d+(?:[.,]\d+)?)"
_SIDE = r"(n|s|e|w|north|south|east|west)"
_ANGLE = re.compile(
    rf"""{_SIDE}? ?[-+]? ?{_NUMBER}(?:[°º˚d: ]+{_NUMBER}(?:['′’: ]+{_NUMBER})?)?[°º˚'′’"″” ]*{_SIDE}?"""
)
_ADVICE = "Mend it, or set decimal=, columns.x= or columns.y=."


@dataclass(frozen=True)
class Positions:
    """Longitude and latitude in degrees, or x and y in metres wherever their unit is known. NaN where missing.

    Attributes:
        unreadable: Where a cell holds something, but no coordinate.
        out_of_range: Where a number cannot be a longitude or a latitude.
        metres: The size of the file's own unit of length, if it is known.
    """

    x: np.ndarray
    y: np.ndarray
    unreadable: np.ndarray
    out_of_range: np.ndarray
    metres: float | None = None


def read_positions(raw: RawFixes, options: ReadOptions, fallback: float | None = None) -> Positions:
    """Interpret the two coordinates. `fallback` is the size in metres of a unit that the file does not state."""
    return _geographic(raw, options) if raw.geographic else _planar(raw, options, fallback)


def _planar(raw: RawFixes, options: ReadOptions, fallback: float | None) -> Positions:
    if options.length_unit is not None and options.length_unit.lower() not in METRES:
        raise LagtorchError(f"length_unit must be m, km, cm, mm, ft or nmi, not {options.length_unit!r}.")
    x_size = METRES.get((options.length_unit or raw.x.unit or "").lower())
    y_size = METRES.get((options.length_unit or raw.y.unit or "").lower())
    metres = 1.0 if x_size and y_size and x_size != y_size else x_size or y_size or fallback
    x, bad_x = _lengths(raw.x, raw.origin, x_size or metres or 1.0)
    y, bad_y = _lengths(raw.y, raw.origin, y_size or metres or 1.0)
    return Positions(x, y, bad_x | bad_y, np.zeros(len(x), dtype=bool), metres)


def _lengths(column: Column, origin: Origin, size: float) -> tuple[np.ndarray, np.ndarray]:
    """Return a column's numbers times `size`, and where they are unreadable."""
    unreadable = column.garbled(column.numbers)
    origin.tolerate(column, unreadable, "is not a number", f"{_ADVICE} For degrees, set coordinates=geographic.")
    return np.where(is_fill(column.numbers), np.nan, column.numbers) * size, unreadable


def _geographic(raw: RawFixes, options: ReadOptions) -> Positions:
    origin = raw.origin
    if options.length_unit or (raw.x.unit or "").lower() in METRES:
        raise LagtorchError(
            f"{origin.files[0]}: {raw.x.name!r} is taken for longitude, but its unit is given as "
            f"{options.length_unit or raw.x.unit}. If the coordinates are lengths, set coordinates=planar."
        )
    lon, bad_lon = _degrees(raw.x, origin, ("east", "west"), _MOST_LONGITUDE)
    lat, bad_lat = _degrees(raw.y, origin, ("north", "south"), _MOST_LATITUDE)
    if _are_packed(raw, lon, lat):
        origin.notes.append("Positions were read as degrees and minutes, ddmm.mm; if not, set coordinates=planar.")
        lon = _unpacked(lon)
        lat = _unpacked(lat)
    lon[is_null_island(lon, lat)] = np.nan
    beyond_lon = np.abs(lon) > _MOST_LONGITUDE
    beyond_lat = np.abs(lat) > _MOST_LATITUDE
    advice = (
        "If these are lengths, set coordinates=planar and length_unit=. If they are swapped, set columns.x= and "
        "columns.y=. If they are degrees times a factor, state it in the heading, as in lat(deg*1e7)."
    )
    origin.tolerate(raw.x, beyond_lon, "is not a longitude in degrees", advice)
    origin.tolerate(raw.y, beyond_lat, "is not a latitude", advice)
    if len(lon) > 5 and not (np.nan_to_num([lon, lat]) % 1).any():
        origin.notes.append(
            "All positions are whole degrees. If their minutes stand in other columns, name both, as in "
            "columns.y=DEGREES+MINUTES."
        )
    lon = np.where((lon < -180) | (lon >= 180), (lon + 180) % 360 - 180, lon)
    return Positions(lon, lat, bad_lon | bad_lat, beyond_lon | beyond_lat)


def _degrees(column: Column, origin: Origin, sides: tuple[str, str], limit: float) -> tuple[np.ndarray, np.ndarray]:
    """Return signed degrees, and where they are unreadable. `sides` names the positive and the negative side."""
    degrees = column.numbers.copy()
    if _counts_towards(column, sides[1]):
        if (degrees < 0).any():
            origin.notes.append(f"{column.name!r} has negative values, so its signs were taken as they are.")
        else:
            degrees = -degrees
    spelled = column.garbled(degrees)
    degrees[spelled] = [_angle(text, sides) for text in column.values[spelled]]
    unreadable = spelled & np.isnan(degrees)
    advice = "Minutes must be below 60. State any factor in their heading, as in lat(min*1e5)."
    origin.tolerate(column, unreadable, "is not in degrees", advice if "+" in column.name else _ADVICE)
    degrees[is_angle_fill(degrees, limit)] = np.nan
    return degrees, unreadable


def _counts_towards(column: Column, side: str) -> bool:
    """Whether a heading says that its degrees count towards `side`, as `lon (°W)` does for west."""
    rest = set(re.findall("[a-z]+", f"{column.name} {column.unit or ''}".lower()))
    return rest - AXES["longitude"] - AXES["latitude"] - {"deg", "degree", "degrees"} in ({side}, {side[0]})


def _angle(text: str, sides: tuple[str, str]) -> float:
    """Read such as `54.5N`, `W 10 30.5` or `54°19'47"N`. A minus sign on any part makes the whole negative."""
    text = text.lower().replace("\N{MINUS SIGN}", "-")
    match = _ANGLE.fullmatch(text)
    if match is None:
        return np.nan
    before, *parts, after = match.groups()
    degrees, minutes, seconds = (float(part.replace(",", ".")) if part else 0.0 for part in parts)
    side = before or after or sides["-" in text]
    is_negative = sides[1].startswith(side)
    is_positive = sides[0].startswith(side) and "-" not in text
    if (before and after) or not (is_negative or is_positive) or max(minutes, seconds) > 60:
        return np.nan
    return (degrees + minutes / 60 + seconds / 3600) * (-1 if is_negative else 1)


def _are_packed(raw: RawFixes, lon: np.ndarray, lat: np.ndarray) -> bool:
    """Whether positions are as a GPS receiver writes them, with 6016.27 for 60° 16.27'.

    They must all fit that form, and there must be a sign that they are not plain degrees.
    """
    placed = np.isfinite(lon) & np.isfinite(lat)
    if not placed.any():
        return False
    lon = np.abs(lon[placed])
    lat = np.abs(lat[placed])
    if np.mean((lon % 100 >= 60) | (lat % 100 >= 60) | (lon > 36000) | (lat > 9000)) > TOLERATED_SHARE:
        return False
    has_hemispheres = np.isnan(raw.y.numbers[placed]).all()
    first = str(raw.y.values[placed].iloc[0])
    has_leading_zeros = re.match(r"\D*0\d{3,4}[.,]", first) is not None
    says_so = "ddmm" in f"{raw.y.name} {raw.y.unit}".lower() and not re.search(r"\d[°: ]+\d", first)
    # Without hemispheres, a latitude of up to 360 may be a longitude in the wrong column.
    is_beyond_lat = np.median(lat) > (_MOST_LATITUDE if has_hemispheres else 360)
    is_beyond_lon = np.median(lon) > (360 if has_hemispheres else _MOST_LONGITUDE)
    return bool(is_beyond_lat or is_beyond_lon or has_leading_zeros or says_so)


def _unpacked(packed: np.ndarray) -> np.ndarray:
    degrees, minutes = np.divmod(np.abs(packed), 100)
    return np.sign(packed) * (degrees + np.where(minutes < 60, minutes, np.nan) / 60)
