"""A time that is spread over columns of year, month, day, hour and so on."""

from collections.abc import Sequence
from itertools import takewhile

import numpy as np
import pandas as pd

from lagtorch.drifters.io.columns import names
from lagtorch.drifters.io.columns.table import TrackTable
from lagtorch.drifters.io.values.dates import calendar_seconds, full_year

Parts = dict[str, str]  # the name of the column for each key of `names.CALENDAR` that the table has

DATE_PARTS = ("year", "month", "day", "day of year")
USUAL_ORDER = ("year", "month", "day", "hour", "minute", "second")
_DAY = 86400.0


def parts_among(columns: Sequence[str]) -> Parts:
    """Sort columns into the parts of a date. `MM` and `mm` are the minute after an hour, and otherwise the month."""
    parts: Parts = {}
    previous = None
    for name in columns:
        part = names.calendar_part(name)
        if part == "month or minute":
            part = "minute" if previous == "hour" or (name == "mm" and "MM" in columns) else "month"
            part = "minute" if part == "month" and "month" in parts else part
        if part and (part not in parts or previous == "hour"):
            parts[part] = name
        previous = part
    return parts


def is_date(parts: Parts) -> bool:
    return "year" in parts and ({"month", "day"} <= set(parts) or "day of year" in parts)


def plain_parts(table: TrackTable) -> Parts:
    """Find the parts whose names do not say that they belong to the fix."""
    return parts_among([name for name in table.header if not names.is_time_of_fix(name)])


def parts_of_fix(table: TrackTable) -> Parts:
    """Find the parts that belong to the fix, such as `POS_DOY`, and take the larger ones from the report."""
    own = parts_among([name for name in table.header if names.is_time_of_fix(name)])
    if not own.keys() - {"year", "month", "minute", "second"}:
        return {}
    plain = plain_parts(table)
    larger = takewhile(lambda part: part not in own, names.CALENDAR)
    return {part: plain[part] for part in larger if part in plain} | own


def instants(table: TrackTable, parts: Parts) -> pd.Series:
    """Put the parts together, as datetime64 to the millisecond."""
    seconds = _seconds(table, parts)
    own = [part for part in names.CALENDAR if part in parts and names.is_time_of_fix(parts[part])]
    if own and own[0] != "year" and is_date(plain_parts(table)):
        # A fix from just before midnight or New Year may have been reported just after it.
        lead = np.nan_to_num(seconds - _seconds(table, plain_parts(table)))
        if own[0] in ("day of year", "month"):
            seconds = _seconds(table, parts, years_back=np.rint(lead / (365 * _DAY)))
        elif own[0] != "day":
            seconds = seconds - _DAY * np.rint(lead / _DAY)
    return pd.Series(pd.to_datetime(np.where(np.abs(seconds) < 1e11, np.rint(seconds * 1000), np.nan), unit="ms"))


def _seconds(table: TrackTable, parts: Parts, years_back: np.ndarray | float = 0.0) -> np.ndarray:
    """Return seconds since 1970, with NaN where the parts make no date."""
    value = {part: table.column(name, is_small=True).numbers for part, name in parts.items()}
    year = full_year(value["year"]) - years_back
    if "month" in value and "day" in value:
        seconds = calendar_seconds(year, value["month"], value["day"])
    else:
        seconds = calendar_seconds(year, np.ones_like(year), np.ones_like(year)) + (value["day of year"] - 1) * _DAY
    if (np.nan_to_num(seconds) % _DAY).any():  # a fraction of the day gives the clock time already
        return seconds
    if "hhmmss" in value:
        value["hhmm"], value["second"] = np.divmod(value["hhmmss"], 100)
    if "hhmm" in value:
        value["hour"], value["minute"] = np.divmod(value["hhmm"], 100)
    for part, size, most in (("hour", 3600, 24), ("minute", 60, 60), ("second", 1, 60)):
        if part in value:
            seconds = seconds + size * np.where((value[part] >= 0) & (value[part] <= most), value[part], np.nan)
    return seconds
