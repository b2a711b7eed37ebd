"""What a column of times means: dates, numbers with a unit and an epoch, or plain model time."""

import re
import time
from dataclasses import replace

import numpy as np
import pandas as pd

from lagtorch.drifters.io.columns.names import words
from lagtorch.drifters.io.fixes import Units
from lagtorch.drifters.io.options import ReadOptions
from lagtorch.drifters.io.units import SECONDS, ZONES
from lagtorch.drifters.io.values import dates
from lagtorch.drifters.io.values.fills import is_fill
from lagtorch.drifters.io.values.raw import Column, is_blank
from lagtorch.errors import LagtorchError

_SHORTHANDS = {
    "unix": "seconds since 1970-01-01",
    "excel": "days since 1899-12-30",
    "matlab": "days since 0000-01-01",
}
_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
_GREGORIAN_REFORM = -12_219_292_800  # 15 October 1582
_DATE_RANGE = (-62_135_596_800, 253_402_300_800)  # the years 1 to 9999
UNIT_ADVICE = 'Set time_unit= to seconds, hours, days, unix, excel, matlab or such as "days since 1950-01-01".'
_OFFSET = re.compile(r"(?:utc|gmt) ?[-+−] ?\d+(?:[:.]\d+)?", re.IGNORECASE)
_ELAPSED = re.compile(
    r"(?:(?P<days>-?\d+) days?,? \+?)?(?P<minus>-?)(?P<hours>\d+):(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-5]\d\.?\d*))?"
)
_ALSO_WORDS = ("est", "wet", "west")  # zones that may mean something else in a heading, such as "estimated"
_ORDERS = {"dmy": "day/month/year", "mdy": "month/day/year", "ymd": "year/month/day"}


def read_times(column: Column, options: ReadOptions, fallback: Units) -> tuple[np.ndarray, Units]:
    """Interpret a column of times.

    Args:
        column: Dates as text or datetime64, or numbers.
        options: The user's settings.
        fallback: The meaning of numbers that state no unit.

    Returns:
        The times, with NaN where there is none, and what the column's own values mean. Times are in seconds wherever
        the unit is known, and count from 1970 UTC if they are dates.
    """
    if elapsed := _as_elapsed(column, options):
        return _from_numbers(elapsed, options, fallback)
    count = np.isfinite(column.numbers).sum()
    is_numeric = count > 0 and count >= column.garbled(column.numbers).sum()
    if column.values.dtype.kind == "M":
        parsed = _as_dates(column.values, is_zoned=column.values.dt.tz is not None)
    elif options.time_format or not is_numeric or (not options.time_unit and _are_packed_dates(column.numbers)):
        parsed = _from_text(column, options)
    else:
        return _from_numbers(column, options, fallback)
    return _to_microseconds(_in_utc(column, parsed, options)), Units(epoch=0.0)


def parse_time_unit(text: str, calendar: str | None = None) -> Units | None:
    """Return the meaning of `hours` or `days since 1950-1-1 0:0:0`, or None if it has none."""
    text = text.strip().lower()
    unit, _, start = _SHORTHANDS.get(text, text).partition(" since ")
    if unit.strip() not in SECONDS:
        return None
    calendar = (calendar or "standard").lower()
    if not re.search(r"\d", start):
        return Units(SECONDS[unit.strip()])
    # UDUNITS lets an epoch be a bare year, have a short year, or have an offset with no sign.
    start = re.sub(r"^\d{4}$", r"\g<0>-1-1", start)
    start = re.sub(r"^\d{1,3}(?=-\d)", lambda year: year[0].zfill(4), start)
    start = re.sub(r"(:\d\d?(?:\.\d+)?) (\d\d?:\d\d)$", r"\1 +\2", start)
    if calendar not in _REAL_CALENDARS:
        return _in_model_calendar(SECONDS[unit.strip()], start, calendar)
    epoch = dates.parse_instant(start)
    if text == "matlab":
        epoch -= 86400  # its first day is day 1
    elif epoch < _GREGORIAN_REFORM and calendar != "proleptic_gregorian":
        months = int(np.datetime64(int(epoch), "s").astype("datetime64[M]").astype(int)) + 1970 * 12
        century = (months - 2) // 1200  # of a year that starts in March, after the leap day
        epoch += (century - century // 4 - 2) * 86400  # CF's standard calendar is Julian before the reform
    return Units(SECONDS[unit.strip()], epoch=epoch) if np.isfinite(epoch) else None


def _in_model_calendar(seconds: float, start: str, calendar: str) -> Units:
    """Place the epoch `start` in a calendar such as "noleap", so that files with other epochs can be joined."""
    import cftime

    try:
        date = cftime.num2date(0, f"seconds since {start.upper()}", calendar)
    except ValueError:  # with no calendar to count in, only times with the very same epoch go together
        return Units(seconds, calendar=f"{calendar} since {start}")
    return Units(seconds, calendar=date.calendar, origin=float(cftime.date2num(date, _SHORTHANDS["unix"])))


def _as_elapsed(column: Column, options: ReadOptions) -> Column | None:
    """Read text such as 36:30:00 as hours, minutes and seconds, if its heading or size shows that it is no clock."""
    heading = f"{column.name} {column.unit or ''}".lower()
    if options.time_format or column.values.dtype != object or re.search(r"(?<![h\]]:)\bmm?:ss", heading):
        return None
    sample = [cell for cell in column.values.iloc[:: len(column.values) // 100 + 1] if not is_blank(cell)]
    if sum(_ELAPSED.fullmatch(cell) is not None for cell in sample) <= len(sample) / 2:
        return None
    parts = column.values.str.extract(f"^{_ELAPSED.pattern}$")
    sizes = parts[["days", "hours", "minutes", "seconds"]].astype(float)
    seconds = sizes.fillna({"days": 0, "seconds": 0}).to_numpy() @ [86400, 3600, 60, 1]
    seconds = np.where(parts["minus"] == "-", -seconds, seconds)
    is_beyond_a_clock = sizes["days"].notna() | (sizes["seconds"].notna() & (sizes["hours"] > 24))
    if "elapsed" not in heading and not is_beyond_a_clock.any():
        return None
    column.notes.append(f"{column.name!r} was read as elapsed hours, minutes and seconds.")
    chosen = parse_time_unit(options.time_unit or "") or Units()  # it may give them an epoch
    return replace(column, numbers=seconds / (chosen.seconds or 1.0), unit="seconds")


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


def _from_numbers(column: Column, options: ReadOptions, fallback: Units) -> tuple[np.ndarray, Units]:
    advice = "Mend it, or name another column with columns.time=."
    column.tolerate(column.garbled(column.numbers), "is not a number", advice)
    numbers = np.where(is_fill(column.numbers), np.nan, column.numbers)
    units = _units(column, numbers, options, fallback)
    seconds = units.to_seconds(numbers)
    if not units.dated:
        return seconds, units
    beyond = (seconds < _DATE_RANGE[0]) | (seconds >= _DATE_RANGE[1])
    column.tolerate(beyond, "is not a date in this unit", UNIT_ADVICE)
    return _to_microseconds(np.where(beyond, np.nan, seconds)), units


def _units(column: Column, numbers: np.ndarray, options: ReadOptions, fallback: Units) -> Units:
    """Find the unit and the epoch of numbers: from the setting, the file, or the size of the numbers."""
    if options.time_unit == "model":
        return Units()
    stated = parse_time_unit(options.time_unit or column.unit or "", column.calendar)
    if stated is None and (options.time_unit or " since " in (column.unit or "")):
        raise LagtorchError(f"The unit of time {options.time_unit or column.unit!r} is not understood. {UNIT_ADVICE}")
    if stated and (column.calendar or "standard").lower() not in _REAL_CALENDARS:
        column.notes.append(f"The {column.calendar} calendar has no real dates; times count from the first epoch.")
        return stated
    if stated and (stated.dated or options.time_unit):
        return stated
    if stated is None and fallback.seconds:
        return fallback
    return _unix_units(column, numbers, stated) or stated or Units()


def _unix_units(column: Column, numbers: np.ndarray, stated: Units | None) -> Units | None:
    """Take numbers for Unix time if the name says so, or if they fall between 2001 and today in just one unit."""
    says_so = bool({"unix", "epoch", "posix"} & {*words(column.name), *words(column.unit or "")})
    if stated and says_so:
        return Units(stated.seconds, epoch=0.0)
    if np.isnan(numbers).all():
        return None
    typical = np.nanmedian(numbers)
    earliest, latest = (1e8, 5e9) if says_so else (1e9, time.time() + 366 * 86400)
    for unit in ("seconds", "milliseconds", "microseconds", "nanoseconds"):
        if earliest <= typical * SECONDS[unit] <= latest and (stated is None or stated.seconds == SECONDS[unit]):
            column.notes.append(f"{column.name!r} was read as {unit} since 1970; if not, set time_unit=.")
            return Units(SECONDS[unit], epoch=0.0)
    return None


def _from_text(column: Column, options: ReadOptions) -> dates.Dates:
    cells = column.values if column.values.dtype == object else pd.Series([f"{n:.0f}" for n in column.numbers])
    codes, distinct = pd.factorize(cells.to_numpy(dtype=object))
    try:
        if options.time_format:
            clock, offset, order = _with_format(distinct, options.time_format)
        else:
            clock, offset, order = dates.parse_dates(distinct, options.date_order, options.timezone is not None)
    except dates.AmbiguousDateError as error:
        raise LagtorchError(f"{column.describe(codes == error.index)} {error}") from None
    if order:
        column.notes.append(f"Dates were read as {_ORDERS[order]}, the only order that fits them all.")
    advice = "Set date_order=, a strptime pattern as time_format=, or another column as columns.time= (or DATE+CLOCK)."
    column.tolerate(column.garbled(clock[codes]), "is not a date", advice)
    return dates.Dates(clock[codes], offset[codes])


def _with_format(cells: np.ndarray, pattern: str) -> dates.Dates:
    try:
        return _as_dates(pd.to_datetime(cells, format=pattern, errors="coerce", utc=True), "%z" in pattern.lower())
    except (ValueError, re.error) as error:
        raise LagtorchError(f"time_format={pattern!r} is not a strptime pattern: {error}.") from None


def _as_dates(instants: pd.Series | pd.DatetimeIndex, is_zoned: bool) -> dates.Dates:
    return dates.Dates(dates.instant_seconds(instants), np.full(len(instants), 0.0 if is_zoned else np.nan))


def _in_utc(column: Column, parsed: dates.Dates, options: ReadOptions) -> np.ndarray:
    """Return seconds since 1970 UTC. A date that names no zone has that of its heading, or else that of the setting."""
    heading = f"{column.name} {column.unit or ''}"
    stated = _zone_in(heading, options)
    zone = dates.find_zone(stated or options.timezone)
    lacks_zone = (np.isnan(parsed.offset) & np.isfinite(parsed.clock)).any()
    if stated and lacks_zone and ZONES.get(stated):
        undo = "; if not, set timezone=" if _may_be_a_word(stated, heading) else ""
        column.notes.append(f"{column.name!r} was taken to be in {stated.upper()}, which is {zone}{undo}.")
    if zone is None and lacks_zone:
        is_local = "local" in heading.lower() or re.fullmatch(r"LT|[A-Z]{1,3}[SD]T", column.unit or "")
        if is_local or _OFFSET.search(heading):
            raise LagtorchError(
                f"{column.where(0)}: {column.name!r} is local time in a zone that is not clear. "
                "Set timezone=, for example timezone=Europe/London."
            )
        column.notes.append("Dates that name no time zone were taken as UTC; if not, set timezone=.")
    seconds = dates.to_utc(parsed, zone)
    if (np.isnan(seconds) & np.isfinite(parsed.clock)).any():
        column.notes.append("Local times that a change of the clocks repeats or skips count as missing.")
    return seconds


def _zone_in(heading: str, options: ReadOptions) -> str | None:
    """Find the zone in a heading such as `date_UTC`, `Date Time, GMT+02:00` or `time (Europe/Oslo)`."""
    places = re.findall(r"[A-Za-z]+(?:/[\w+-]+)+", heading)
    # The "UTC" of an offset that is not understood, such as UTC+5.30, must not pass for the zone.
    others = _OFFSET.findall(heading) or [word for word in re.findall("[a-z]+", heading.lower()) if word in ZONES]
    # In `est_time` and `Est. time` the first word is no zone, and in `time_est` the user may know better.
    for word in [word for word in others if _may_be_a_word(word, heading)]:
        if options.timezone or heading.lower().startswith(word):
            others.remove(word)
    return next(filter(dates.find_zone, places + others), None)


def _may_be_a_word(zone: str, heading: str) -> bool:
    """Whether a zone's name may mean something else. Capitals among small letters, as in `EST time`, rule that out."""
    return zone in _ALSO_WORDS and (zone.upper() not in heading or heading.isupper())


def _to_microseconds(seconds: np.ndarray) -> np.ndarray:
    """Round to the precision of tracks.csv, so that equal instants are equal however they were spelled."""
    return np.rint(seconds * 1e6) / 1e6
