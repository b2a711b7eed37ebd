"""What a column of times means: dates, numbers with a unit and an epoch, or plain model time."""

import re
import time
from dataclasses import dataclass
from datetime import tzinfo

import numpy as np
import pandas as pd

from lagtorch.drifters.io.columns.names import words
from lagtorch.drifters.io.columns.raw import Column, Origin
from lagtorch.drifters.io.fixes import Scales
from lagtorch.drifters.io.options import ReadOptions
from lagtorch.drifters.io.units import SECONDS, ZONES
from lagtorch.drifters.io.values import dates
from lagtorch.drifters.io.values.fills import is_fill
from lagtorch.errors import LagtorchError

_SHORTHANDS = {
    "unix": "seconds since 1970-01-01",
    "excel": "days since 1899-12-30",
    "matlab": "days since 0000-01-01",
}
_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
_GREGORIAN_REFORM = -12_219_292_800  # 15 October 1582
_DATE_RANGE = (-62_135_596_800, 253_402_300_800)  # the years 1 to 9999
UNIT_ADVICE = "Set time_unit= to seconds, hours, days, unix, excel, matlab or such as 'days since 1950-01-01'."
_ORDERS = {"dmy": "day/month/year", "mdy": "month/day/year", "ymd": "year/month/day"}


@dataclass(frozen=True)
class Times:
    """A column of times, as numbers.

    Attributes:
        values: Seconds wherever the unit is known, since 1970 UTC if `dated`, and NaN where there is no time.
        unreadable: Where a cell holds something, but no time.
        scales: The unit and the epoch of the file's own numbers.
    """

    values: np.ndarray
    unreadable: np.ndarray
    dated: bool
    scales: Scales = Scales()


def read_times(column: Column, origin: Origin, options: ReadOptions, fallback: Scales | None = None) -> Times:
    """Interpret a column of times. `fallback` is the meaning of numbers that state no unit."""
    if column.values.dtype.kind == "M":
        shown = dates.instant_seconds(column.values)
        offset = np.full(len(shown), np.nan if column.values.dt.tz is None else 0.0)
        return Times(
            _in_utc(column, origin, dates.Dates(shown, offset), options), np.zeros(len(shown), bool), dated=True
        )
    count = np.isfinite(column.numbers).sum()
    numeric = count > 0 and count >= column.garbled(column.numbers).sum()
    if options.time_format or not numeric or (not options.time_unit and _are_packed_dates(column.numbers)):
        return _from_text(column, origin, options)
    return _from_numbers(column, origin, options, fallback)


def parse_time_unit(text: str, calendar: str | None = None) -> Scales | None:
    """Return the meaning of `hours` or `days since 1950-1-1 0:0:0`, or None if it has none."""
    text = text.strip().lower()
    unit, _, start = _SHORTHANDS.get(text, text).partition(" since ")
    if unit.strip() not in SECONDS:
        return None
    calendar = (calendar or "standard").lower()
    if calendar not in _REAL_CALENDARS or not re.search(r"\d", start):
        return Scales(SECONDS[unit.strip()])
    # UDUNITS lets an epoch be a bare year, have a short year, or have an offset with no sign.
    start = re.sub(r"^\d{4}$", r"\g<0>-1-1", start)
    start = re.sub(r"^\d{1,3}(?=-\d)", lambda year: year[0].zfill(4), start)
    start = re.sub(r"(:\d\d?(?:\.\d+)?) (\d\d?:\d\d)$", r"\1 +\2", start)
    try:
        epoch = float(dates.to_utc(dates.parse_dates(np.array([start])), None)[0])
    except dates.AmbiguousDateError:
        return None
    if text == "matlab":
        epoch -= 86400  # its first day is day 1
    elif epoch < _GREGORIAN_REFORM and calendar != "proleptic_gregorian":
        months = int(np.datetime64(int(epoch), "s").astype("datetime64[M]").astype(int)) + 1970 * 12
        century = (months - 2) // 1200  # of a year that starts in March, after the leap day
        epoch += (century - century // 4 - 2) * 86400  # CF's standard calendar is Julian before the reform
    return Scales(SECONDS[unit.strip()], epoch=epoch) if np.isfinite(epoch) else None


def chosen_zone(options: ReadOptions) -> tzinfo | None:
    """Return the zone that the `timezone` setting names."""
    if options.timezone is None:
        return None
    if (zone := dates.find_zone(options.timezone)) is None:
        raise LagtorchError(f"There is no timezone {options.timezone!r}. Give one such as Europe/Berlin or UTC+2.")
    return zone


def _are_packed_dates(numbers: np.ndarray) -> bool:
    """Whether every number reads as YYYYMMDD, with or without hours, minutes and seconds after it."""
    numbers = numbers[np.isfinite(numbers) & ~is_fill(numbers)]
    if not len(numbers) or (numbers % 1).any():
        return False
    digits = len(f"{numbers[0]:.0f}")
    if digits not in (8, 10, 12, 14):
        return False
    year, rest = np.divmod(numbers // 10 ** (digits - 8), 10_000)
    days = dates.calendar_seconds(year, *np.divmod(rest, 100))
    hour = numbers // 10 ** (digits - 10) % 100 if digits > 8 else 0
    return bool(np.all(np.isfinite(days) & (year >= 1900) & (year < 2100) & (hour <= 24)))


def _from_numbers(column: Column, origin: Origin, options: ReadOptions, fallback: Scales | None) -> Times:
    unreadable = column.garbled(column.numbers)
    origin.tolerate(column, unreadable, "is not a number", "Mend it, or name another column with columns.time=.")
    numbers = np.where(is_fill(column.numbers), np.nan, column.numbers)
    scales = _scales(column, origin, numbers, options, fallback)
    seconds = scales.to_seconds(numbers)
    if scales.epoch is None:
        return Times(seconds, unreadable, False, scales)
    beyond = (seconds < _DATE_RANGE[0]) | (seconds >= _DATE_RANGE[1])
    origin.tolerate(column, beyond, "is not a date in this unit", UNIT_ADVICE)
    return Times(_to_microseconds(np.where(beyond, np.nan, seconds)), unreadable | beyond, True, scales)


def _scales(
    column: Column, origin: Origin, numbers: np.ndarray, options: ReadOptions, fallback: Scales | None
) -> Scales:
    """Find the unit and the epoch of numbers: from the setting, the file, or the size of the numbers."""
    if options.time_unit == "model":
        return Scales()
    stated = parse_time_unit(options.time_unit or column.unit or "", column.calendar)
    if stated is None and (options.time_unit or " since " in (column.unit or "")):
        raise LagtorchError(f"The unit of time {options.time_unit or column.unit!r} is not understood. {UNIT_ADVICE}")
    if stated and (column.calendar or "standard").lower() not in _REAL_CALENDARS:
        origin.notes.append(f"The {column.calendar} calendar has no real dates; times count from the file's epoch.")
        return stated
    if stated and (stated.epoch is not None or options.time_unit):
        return stated
    if stated is None and fallback is not None and fallback.seconds:
        return fallback
    return _unix_scales(column, origin, numbers, stated) or stated or Scales()


def _unix_scales(column: Column, origin: Origin, numbers: np.ndarray, stated: Scales | None) -> Scales | None:
    """Take numbers for Unix time if the name says so, or if they fall between 2001 and today in just one unit."""
    says_so = bool({"unix", "epoch", "posix"} & {*words(column.name), *words(column.unit or "")})
    if stated and says_so:
        return Scales(stated.seconds, epoch=0.0)
    if np.isnan(numbers).all():
        return None
    typical = np.nanmedian(numbers)
    earliest, latest = (1e8, 5e9) if says_so else (1e9, time.time() + 366 * 86400)
    for unit in ("seconds", "milliseconds", "microseconds", "nanoseconds"):
        if earliest <= typical * SECONDS[unit] <= latest and (stated is None or stated.seconds == SECONDS[unit]):
            origin.notes.append(f"{column.name!r} was read as {unit} since 1970; if not, set time_unit=.")
            return Scales(SECONDS[unit], epoch=0.0)
    return None


def _from_text(column: Column, origin: Origin, options: ReadOptions) -> Times:
    cells = column.values if column.values.dtype == object else pd.Series([f"{n:.0f}" for n in column.numbers])
    codes, distinct = pd.factorize(cells.to_numpy(dtype=object))
    try:
        if options.time_format:
            parsed = _with_format(distinct, options.time_format)
        else:
            parsed = dates.parse_dates(distinct, options.date_order, zone_given=options.timezone is not None)
    except dates.AmbiguousDateError as error:
        raise LagtorchError(f"{origin.describe(column, int((codes == error.index).argmax()))} {error}") from None
    if parsed.order:
        origin.notes.append(f"Dates were read as {_ORDERS[parsed.order]}, the only order that fits them all.")
    unreadable = column.garbled(parsed.clock[codes])
    advice = "Set date_order=, a strptime pattern as time_format=, or another column as columns.time= (or DATE+CLOCK)."
    origin.tolerate(column, unreadable, "is not a date", advice)
    return Times(_in_utc(column, origin, parsed, options)[codes], unreadable, dated=True)


def _with_format(cells: np.ndarray, pattern: str) -> dates.Dates:
    try:
        instants = pd.to_datetime(cells, format=pattern, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise LagtorchError(f"time_format={pattern!r} is not a strptime pattern: {error}.") from None
    zoned = "%z" in pattern.lower()
    return dates.Dates(dates.instant_seconds(instants), np.full(len(cells), 0.0 if zoned else np.nan))


def _in_utc(column: Column, origin: Origin, parsed: dates.Dates, options: ReadOptions) -> np.ndarray:
    zone = _zone_in(f"{column.name} {column.unit or ''}") or chosen_zone(options)
    if zone is None and (np.isnan(parsed.offset) & np.isfinite(parsed.clock)).any():
        if "local" in column.name.lower() or re.fullmatch(r"(?i:local.*)|LT|[A-Z]{1,3}[SD]T", column.unit or ""):
            raise LagtorchError(
                f"{origin.files[0]}: {column.name!r} is local time in a zone that is not clear. "
                "Set timezone=, for example timezone=Europe/London."
            )
        origin.notes.append("Dates that name no time zone were taken as UTC; if not, set timezone=.")
    seconds = dates.to_utc(parsed, zone)
    if (np.isnan(seconds) & np.isfinite(parsed.clock)).any():
        origin.notes.append("Local times that a change of the clocks repeats or skips count as missing.")
    return _to_microseconds(seconds)


def _zone_in(heading: str) -> tzinfo | None:
    """Find the zone in a heading such as `date_UTC`, `Date Time, GMT+02:00` or `time (Europe/Oslo)`."""
    spelled = re.findall(r"(?i)(?:utc|gmt) ?[-+]\d[\d:]*|[a-z]{4,}/[a-z_]+", heading)
    abbreviated = [word for word in re.findall("[a-z]+", heading.lower()) if word in ZONES]
    return next(filter(None, map(dates.find_zone, spelled + abbreviated)), None)


def _to_microseconds(seconds: np.ndarray) -> np.ndarray:
    """Round to the precision of tracks.csv, so that equal instants are equal however they were spelled."""
    return np.rint(seconds * 1e6) / 1e6
