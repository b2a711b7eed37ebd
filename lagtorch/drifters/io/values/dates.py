"""Dates in their usual spellings, as seconds since 1970.

General date parsers decide day or month cell by cell, without a word, and take minutes for a million cells. Here
cells are grouped by shape (`00-apr-0000 00:00`). Each shape is matched once, which places its fields in every cell
of the group, and the order of day and month is decided once for the whole column.
"""

import re
import unicodedata
from collections.abc import Iterator
from datetime import timedelta, timezone, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from lagtorch.drifters.io.units import ZONES
from lagtorch.errors import LagtorchError

# The patterns match shapes, in which every digit is 0 and every letter is in lower case.
_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {name[:n]: i for i, name in enumerate(_MONTHS.split(), 1) for n in (3, 4, len(name))}
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?"
_NAME = r"(?P<name>[a-z]{3,9})\.?"
_DAY = r"(?P<day>00?)(?:st|nd|rd|th)?"
_DATES = (
    rf"(?P<year>0000)[-/._ 年년] ?(?:(?P<month>00?)|{_NAME})[-/._ 月월] ?{_DAY}[日일]?",
    r"(?P<year>0000)(?P<month>00)(?P<day>00)",
    rf"{_DAY}[-/. ]*{_NAME}[-/, ]*(?P<year>0000|00)",
    rf"{_NAME}[-/ ]*{_DAY}[-/, ]+(?P<year>0000|00)",
    r"(?P<first>00?)[-/.] ?(?P<middle>00?)[-/.] ?(?P<last>0000|00)",
)
_FRACTION = r"(?:[.,](?P<fraction>0{1,9})0*)?"
_HALF = r" ?(?:(?P<half>[ap])\.?m\.?)?"
_COLON = r"(?:[:h]|[.-](?=00[.-]00))"  # 10.50 alone could be a decimal hour
_CLOCK = rf"(?P<hour>00?)(?:{_COLON}(?P<minute>00?)(?:[:.-](?P<second>00?){_FRACTION})?)?{_HALF}"
_PACKED_CLOCK = rf"(?P<hour>00)(?:(?P<minute>00)(?:(?P<second>00){_FRACTION})?)?"
_ZONE = r" ?\(?(?P<zone>[a-z]{1,5})? ?(?:(?P<sign>[-+])(?P<zone_hour>00?)(?::?(?P<zone_minute>00))?)?\)?"
_SPELLINGS = [
    re.compile(_WEEKDAY + spelling)
    for date in _DATES
    for spelling in (
        rf"{date}(?:(?:[t_:, -]+| at ){_CLOCK})?{_ZONE}",
        rf"{date}[t_ -]{_PACKED_CLOCK}{_ZONE}",
        rf"{_CLOCK}{_ZONE},? +{date}",
    )
] + [
    re.compile(_DATES[1] + _PACKED_CLOCK + _ZONE),
    re.compile(rf"{_WEEKDAY}{_NAME} +{_DAY} {_CLOCK}{_ZONE} (?P<year>0000)"),
]
_DIGITS_TO_ZERO = str.maketrans("123456789", "0" * 9)
_DATE_FIELDS = ("year", "month", "day", "first", "middle", "last")
_LONGEST = 64
_BLOCK = 100_000  # cells at a time, which bounds the memory for their copies


class Dates(NamedTuple):
    """A column of dates. `clock` is seconds since 1970 as the cell's own clock shows them, NaN if unreadable."""

    clock: np.ndarray
    offset: np.ndarray  # seconds east of UTC, NaN where the cell names no zone
    order: str | None = None  # of day and month, where it had to be deduced


class AmbiguousDateError(LagtorchError):
    """The cell at `index` has more than one meaning. The message follows the cell's text."""

    def __init__(self, message: str, index: int) -> None:
        super().__init__(message)
        self.index = index


def parse_dates(cells: np.ndarray, order: str | None = None, zone_given: bool = False) -> Dates:
    """Read a column of text as dates.

    Args:
        cells: The text.
        order: "dmy", "mdy" or "ymd", for dates such as 01/02/03. By default it is the one order that fits them all.
        zone_given: Whether the user named a time zone, so that an unknown abbreviation in a cell does no harm.

    Raises:
        AmbiguousDateError: If the order or a time zone is in doubt.
    """
    fields = _fields(cells, zone_given)
    clock = calendar_seconds(fields["year"], fields["month"], fields["day"])
    unordered = np.flatnonzero(np.isfinite(fields["first"]))
    deduced = None
    if len(unordered):
        first = fields["first"][unordered]
        middle = fields["middle"][unordered]
        last = fields["last"][unordered]
        readings = {
            "dmy": calendar_seconds(full_year(last), middle, first),
            "mdy": calendar_seconds(full_year(last), first, middle),
            "ymd": calendar_seconds(full_year(first), middle, last),
        }
        deduced = None if order else _only_order(readings, unordered)
        clock[unordered] = readings[order or deduced or "dmy"]
    return Dates(clock + fields["time"], fields["offset"], deduced)


def parse_instant(text: str, order: str | None = None, zone: str | None = None) -> float:
    """Read one date as seconds since 1970 UTC, or NaN if it is none or is in doubt. `zone` is its default zone."""
    try:
        return float(to_utc(parse_dates(np.array([text]), order), find_zone(zone))[0])
    except AmbiguousDateError:
        return np.nan


def calendar_seconds(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Return the midnight of each date in seconds since 1970, and NaN where there is no such date."""
    valid = (year >= 0) & (year <= 9999) & (month >= 1) & (month <= 12) & (day >= 1)
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype(np.int64).astype("datetime64[M]")
    start = months.astype("datetime64[D]").astype(np.int64)
    end = (months + 1).astype("datetime64[D]").astype(np.int64)
    return np.where(valid & (day < end - start + 1), (start + day - 1) * 86400.0, np.nan)


def full_year(year: np.ndarray) -> np.ndarray:
    """Complete two-digit years as `strptime` does: 69 is 1969 and 68 is 2068."""
    return np.where(year < 69, year + 2000, np.where(year < 100, year + 1900, year))


def find_zone(text: str | None) -> tzinfo | None:
    """Find the zone called `Europe/Berlin`, `CET`, `UTC+2` or `-03:30`. An abbreviation is a fixed offset."""
    text = (text or "").strip()
    if text.lower() in ZONES:
        return timezone(timedelta(hours=ZONES[text.lower()]))
    if offset := re.fullmatch(r"(?:utc|gmt)? ?([-+]) ?([01]?\d)(?::?([0-5]\d))?", _plain(text)):
        return timezone(int(offset[1] + "1") * timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0)))
    try:
        return ZoneInfo(text)
    except (KeyError, ValueError, OSError):
        return None


def to_utc(dates: Dates, zone: tzinfo | None) -> np.ndarray:
    """Return seconds since 1970 UTC. Local times that a change of the clocks repeats or skips become NaN."""
    seconds = dates.clock - np.nan_to_num(dates.offset)
    local = np.isnan(dates.offset) & np.isfinite(seconds)
    if zone is not None and local.any():
        whole = np.floor(seconds[local])
        shown = pd.DatetimeIndex(whole.astype(np.int64).astype("datetime64[s]"))
        seconds[local] += instant_seconds(shown.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")) - whole
    return seconds


def instant_seconds(instants: pd.Series | pd.DatetimeIndex) -> np.ndarray:
    """Turn pandas' instants into seconds since 1970, with NaN for missing ones."""
    index = pd.DatetimeIndex(instants)
    values = (index if index.tz is None else index.tz_convert(None)).to_numpy().astype("datetime64[us]")
    return np.where(np.isnat(values), np.nan, values.astype(np.int64) / 1e6)


def _only_order(readings: dict[str, np.ndarray], indices: np.ndarray) -> str:
    """Find the one order in which every cell is a date, leaving aside cells that are a date in none."""
    readable = np.any([np.isfinite(days) for days in readings.values()], axis=0)
    orders = [order for order, days in readings.items() if np.isfinite(days[readable]).all()]
    if not orders:
        misfit = min((readable & np.isnan(days) for days in readings.values()), key=np.sum)
        message = "has day and month in another order than other rows. Mend it, or set date_order=dmy or mdy."
        raise AmbiguousDateError(message, indices[misfit.argmax()])
    differs = readable & np.any([readings[order] != readings[orders[0]] for order in orders], axis=0)
    if differs.any():
        choices = " or ".join(f"date_order={order}" for order in orders)
        message = f"is ambiguous: day and month (or year) could be swapped. Set {choices}."
        raise AmbiguousDateError(message, indices[differs.argmax()])
    return orders[0]


def _fields(cells: np.ndarray, zone_given: bool) -> dict[str, np.ndarray]:
    """Split each cell into the parts of its date, its time of day in seconds, and its offset from UTC."""
    fields = {name: np.full(len(cells), np.nan) for name in (*_DATE_FIELDS, "time", "offset")}
    for shape, rows, texts in _by_shape(cells):
        match = next(filter(None, (spelling.fullmatch(shape) for spelling in _SPELLINGS)), None)
        if match is None:
            continue
        zone = match["zone"]
        if zone and zone not in ZONES and not match["sign"] and not zone_given and match["hour"]:
            message = "names an unknown or ambiguous time zone. Set timezone=, for example timezone=Europe/London."
            raise AmbiguousDateError(message, rows[0])
        for name, values in _read_shape(match, texts).items():
            fields[name][rows] = values
    return fields


def _by_shape(cells: np.ndarray) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Give each shape, with the indices and the plain text of cells that have it."""
    for start in range(0, len(cells), _BLOCK):
        texts = np.array([_plain(cell) for cell in cells[start : start + _BLOCK]], dtype=object)
        shapes = pd.Series("\n".join(texts).translate(_DIGITS_TO_ZERO).split("\n"), dtype=object)
        for shape, rows in shapes.groupby(shapes, sort=False).indices.items():
            yield shape, start + rows, texts[rows]


def _plain(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-")
    return " ".join(cell.lower().split())[:_LONGEST]


def _read_shape(match: re.Match[str], texts: np.ndarray) -> dict[str, np.ndarray | float]:
    """Read the fields of all cells of one shape at once, from the places where `match` found them."""
    found = {name: text for name, text in match.groupdict().items() if text}
    characters = texts.astype(f"U{len(match.string)}").view(np.uint32).reshape(len(texts), -1)

    def number(name: str) -> np.ndarray:
        start, end = match.span(name) if name in found else (0, 0)
        return (characters[:, start:end] - ord("0")) @ 10.0 ** np.arange(end - start)[::-1]

    fields: dict[str, np.ndarray | float] = {name: number(name) for name in _DATE_FIELDS if name in found}
    if found.get("year") == "00":
        fields["year"] = full_year(number("year"))
    if "name" in found:
        fields["month"] = _MONTH_NUMBERS.get(found["name"], np.nan)
    hour = number("hour")
    minute = number("minute")
    second = number("second")
    valid = (hour * 60 + minute <= 24 * 60) & (minute < 60) & (second <= 60)
    if "half" in found:
        valid &= hour <= 12
        hour = hour % 12 + 12 * (found["half"] == "p")
    second += number("fraction") / 10 ** len(found.get("fraction", ""))
    fields["time"] = np.where(valid, hour * 3600 + minute * 60 + second, np.nan)
    if "sign" in found:
        fields["offset"] = int(found["sign"] + "1") * (number("zone_hour") * 3600 + number("zone_minute") * 60)
    elif found.get("zone") in ZONES:
        fields["offset"] = ZONES[found["zone"]] * 3600
    return fields
