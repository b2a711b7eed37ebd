"""What two columns of coordinates mean: degrees, lengths, or plain numbers."""

import re

import numpy as np

from lagtorch.drifters.io.columns.names import counts_towards
from lagtorch.drifters.io.options import ReadOptions
from lagtorch.drifters.io.units import METRES
from lagtorch.drifters.io.values.fills import is_angle_fill, is_fill, is_null_island
from lagtorch.drifters.io.values.raw import TOLERATED_SHARE, Column, RawFixes
from lagtorch.errors import LagtorchError

_MOST_LONGITUDE = 720  # models let longitude run on past 360
_MOST_LATITUDE = 90
_NUMBER = r"-?(\d+(?:[.,]\d+)?)"
_SIDE = r"(n|s|e|w|north|south|east|west)"
_ANGLE = re.compile(
    rf"""{_SIDE}? ?[-+]? ?{_NUMBER}(?:[°º˚d: ]+{_NUMBER}(?:['′’: ]+{_NUMBER})?)?[°º˚'′’"″” ]*{_SIDE}?"""
)
_ADVICE = "Mend it, or set decimal=, columns.x= or columns.y=."


def read_lengths(
    raw: RawFixes, options: ReadOptions, fallback: float | None
) -> tuple[np.ndarray, np.ndarray, float | None]:
    """Return x and y, in metres if their unit is known, and the size of that unit. `fallback` is its default."""
    if options.length_unit is not None and options.length_unit.lower() not in METRES:
        raise LagtorchError(f"length_unit must be m, km, cm, mm, ft or nmi, not {options.length_unit!r}.")
    x_size = METRES.get((options.length_unit or raw.x.unit or "").lower())
    y_size = METRES.get((options.length_unit or raw.y.unit or "").lower())
    metres = 1.0 if x_size and y_size and x_size != y_size else x_size or y_size or fallback
    return _lengths(raw.x, x_size or metres or 1.0), _lengths(raw.y, y_size or metres or 1.0), metres


def _lengths(column: Column, size: float) -> np.ndarray:
    advice = f"{_ADVICE} For degrees, set coordinates=geographic."
    column.tolerate(column.garbled(column.numbers), "is not a number", advice)
    return np.where(is_fill(column.numbers), np.nan, column.numbers) * size


def read_degrees(raw: RawFixes, options: ReadOptions) -> tuple[np.ndarray, np.ndarray]:
    """Return the longitude, in [-180, 180), and the latitude."""
    if options.length_unit or (raw.x.unit or "").lower() in METRES:
        raise LagtorchError(
            f"{raw.name}: {raw.x.name!r} is taken for longitude, but its unit is given as "
            f"{options.length_unit or raw.x.unit}. If the coordinates are lengths, set coordinates=planar."
        )
    lon = _degrees(raw.x, ("east", "west"), _MOST_LONGITUDE)
    lat = _degrees(raw.y, ("north", "south"), _MOST_LATITUDE)
    if _are_packed(raw, lon, lat):
        raw.y.notes.append("Positions were read as degrees and minutes, ddmm.mm; if not, set coordinates=planar.")
        lon = _unpacked(lon)
        lat = _unpacked(lat)
    lon[is_null_island(lon, lat)] = np.nan
    advice = (
        "If these are lengths, set coordinates=planar and length_unit=. If they are swapped, set columns.x= and "
        "columns.y=. If they are degrees times a factor, state it in the heading, as in lat(deg*1e7)."
    )
    raw.x.tolerate(np.abs(lon) > _MOST_LONGITUDE, "is not a longitude in degrees", advice, "out_of_range")
    raw.y.tolerate(np.abs(lat) > _MOST_LATITUDE, "is not a latitude", advice, "out_of_range")
    if len(lon) > 5 and not (np.nan_to_num([lon, lat]) % 1).any():
        raw.y.notes.append(
            "All positions are whole degrees. If their minutes stand in other columns, name both, as in "
            "columns.y=DEGREES+MINUTES."
        )
    return np.where((lon < -180) | (lon >= 180), (lon + 180) % 360 - 180, lon), lat


def _degrees(column: Column, sides: tuple[str, str], limit: float) -> np.ndarray:
    """Return signed degrees. `sides` names the positive and the negative side, and fill values lie beyond `limit`."""
    spelled = column.garbled(column.numbers)
    unit = column.unit or ""
    is_reversed = counts_towards(f"{column.name} {unit}", sides[1]) or counts_towards(unit, sides[1])
    if is_reversed and ((column.numbers < 0).any() or any(text[0] in "-−" for text in column.values[spelled])):
        column.notes.append(f"{column.name!r} has negative values, so its signs were taken as they are.")
        is_reversed = False
    if is_reversed:
        column.notes.append(f"{column.name!r} was read as degrees {sides[1]}; if it is not, rename it.")
    degrees = column.numbers * (-1 if is_reversed else 1)
    degrees[spelled] = [_angle(text, sides, is_reversed) for text in column.values[spelled]]
    advice = "Minutes must be below 60. State any factor in their heading, as in lat(min*1e5)."
    column.tolerate(spelled & np.isnan(degrees), "is not in degrees", advice if "+" in column.name else _ADVICE)
    degrees[is_angle_fill(degrees, limit)] = np.nan
    return np.degrees(degrees) if unit.lower() in ("rad", "radian", "radians") else degrees


def _angle(text: str, sides: tuple[str, str], is_reversed: bool) -> float:
    """Read such as `54.5N`, `W 10 30.5` or `54°19'47"N`.

    An angle that names no side is negative if any part has a minus sign, or if its heading says so (`is_reversed`).
    """
    text = text.lower().replace("\N{MINUS SIGN}", "-")
    match = _ANGLE.fullmatch(text)
    if match is None:
        return np.nan
    before, *parts, after = match.groups()
    degrees, minutes, seconds = (float(part.replace(",", ".")) if part else 0.0 for part in parts)
    side = before or after or sides["-" in text or is_reversed]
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
    """Turn ddmm.mm into degrees."""
    degrees, minutes = np.divmod(np.abs(packed), 100)
    return np.sign(packed) * (degrees + np.where(minutes < 60, minutes, np.nan) / 60)
