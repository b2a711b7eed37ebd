"""The time of a table's rows, which may be in one column, a date and a clock, or year, month, day and so on."""

import re

import numpy as np
import pandas as pd

from lagtorch.drifters.io import names
from lagtorch.drifters.io.cells import Cells, without_midnight
from lagtorch.drifters.io.columns import Column
from lagtorch.drifters.io.dates import calendar_seconds, full_year
from lagtorch.drifters.io.options import ReadOptions
from lagtorch.errors import LagtorchError
from lagtorch.tables.numbers import is_number

_CLOCK = re.compile(r"\d\d?[:h]\d\d.*", re.IGNORECASE)
_SECONDS_IN = {"hour": 3600, "minute": 60, "second": 1}


def time_column(cells: Cells, options: ReadOptions) -> Column:
    header, label = cells.table.header, cells.table.name
    if (wanted := options.columns.get("time")) is not None:
        parts = [names.named(header, part, "time", label) for part in names.parts(header, wanted)]
    else:
        name = names.best(header, names.time_rank, "time", label)
        calendar = names.calendar_columns(header)
        if calendar and (name is None or _holds_clock(cells, name)):
            return _from_calendar(cells, calendar, name)
        if name is None:
            raise names.missing(header, "time", "time", label)
        parts = _with_date(cells, name, options)
    return cells.column(parts[0], "time_unit") if len(parts) == 1 else cells.joined(parts)


def _with_date(cells: Cells, name: str, options: ReadOptions) -> list[str]:
    """The columns that hold the time, where `name` may be only the clock that goes with a column of dates."""
    date = names.date_beside(cells.table.header, name)
    if date is None:
        return [name]
    date_has_clock = any(":" in without_midnight(cell) for cell in cells.sample(date))
    if _holds_clock(cells, name) or options.time_format:
        return [date] if date_has_clock else [date, name]
    if options.time_unit or not any(map(is_number, cells.sample(name))):
        return [name]
    if date_has_clock:
        return [date]
    raise LagtorchError(
        f"{cells.table.name} has dates in {date!r} and plain numbers in {name!r}. Choose with columns.time=; "
        f"for clock times such as 0930, set columns.time={date}+{name}."
    )


def _holds_clock(cells: Cells, name: str) -> bool:
    return any(map(_CLOCK.fullmatch, cells.sample(name)))


def _from_calendar(cells: Cells, parts: dict[str, str], clock: str | None) -> Column:
    value = {part: cells.column(name).numbers for part, name in parts.items()}
    year = full_year(value["year"])
    if "month" in value and "day" in value:
        seconds = calendar_seconds(year, value["month"], value["day"])
    else:
        seconds = calendar_seconds(year, np.ones_like(year), np.ones_like(year)) + (value["day of year"] - 1) * 86400
    if not (np.nan_to_num(seconds) % 86400).any():  # else a fraction of a day gave the clock time already
        for part in _SECONDS_IN.keys() & value.keys():
            believable = (value[part] >= 0) & (value[part] <= (24 if part == "hour" else 60))
            seconds = seconds + np.where(believable, value[part], np.nan) * _SECONDS_IN[part]
    instants = pd.Series(pd.to_datetime(np.where(np.abs(seconds) < 1e11, np.rint(seconds * 1000), np.nan), unit="ms"))
    if clock is not None:
        instants = instants.dt.strftime("%Y-%m-%d ").fillna("").astype(object) + cells.text(clock).to_numpy()
    heading = "+".join([*parts.values(), *filter(None, [clock])])
    return Column(heading, instants, np.full(len(year), np.nan))
