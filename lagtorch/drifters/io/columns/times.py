"""Finding the time of each fix.

A time may be spread over several columns, its *parts*. A row may also hold the time of the *report*, the message that
carried the fix home some time later. Times are compared on a `sample` of the table's rows, to tell which is which.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from lagtorch.drifters.io.columns import calendar, names
from lagtorch.drifters.io.columns.table import TrackTable, join_cells
from lagtorch.drifters.io.fixes import Units
from lagtorch.drifters.io.options import ReadOptions
from lagtorch.drifters.io.units import SECONDS
from lagtorch.drifters.io.values.raw import Column
from lagtorch.drifters.io.values.times import read_times
from lagtorch.errors import LagtorchError
from lagtorch.tables.numbers import is_number

_CLOCK = re.compile(r"\d\d?[:h]\d\d.*", re.IGNORECASE)
_ROWS_COMPARED = 200
_DAY = 86400.0
_USUAL_DELAY = 6 * 3600.0  # nearly all reports follow their fix within this time
_LONGEST_DELAY = 30 * _DAY


def with_dates_unmerged(table: TrackTable) -> TrackTable:
    """Fill in dates that stand only on the first row of each day."""
    for name in table.cells:
        is_date = names.calendar_part(name) in calendar.DATE_PARTS or _holds_date_alone(table, name)
        if is_date and not names.is_drogue_date(name):
            table = table.unmerged(name)
    return table


def time_column(table: TrackTable, options: ReadOptions) -> tuple[Column, np.ndarray | float]:
    """Take out the time.

    Returns:
        The column, and by how many seconds each fix is older than it. That delay is zero unless the table dates only
        its reports, and gives the age or the clock time of each fix.
    """
    if "time" in options.columns:
        return _assembled(table, _chosen_parts(table, options)), 0.0
    sample = replace(table, cells=table.cells.iloc[:: len(table.cells) // _ROWS_COMPARED + 1], notes=[])
    candidates = _candidates(sample, options)
    for parts in candidates:
        if any(map(names.is_time_of_fix, parts)) and _dates_the_fix(sample, parts, candidates, options):
            _note_choice(table, sample, parts, candidates, options)
            return _assembled(table, parts), 0.0
    parts = _usual_parts(table, options)
    column = _assembled(table, parts)
    delay = _delay(table, sample, parts, options)
    if delay is None:
        _note_choice(table, sample, parts, candidates, options)
    return column, 0.0 if delay is None else delay


def _chosen_parts(table: TrackTable, options: ReadOptions) -> list[str]:
    """Return the columns that the user named for the time. A day of the year gets the table's year."""
    parts = table.named(str(options.columns["time"]), "time")
    year = calendar.plain_parts(table).get("year")
    if year and list(calendar.parts_among(parts)) == ["day of year"] and not options.time_unit and len(parts) == 1:
        return [year, *parts]
    return parts


def _usual_parts(table: TrackTable, options: ReadOptions) -> list[str]:
    """Choose the columns of the time by their names and attributes, where none is known to be the fix's own."""
    plain = [name for name in table.header if not names.is_time_of_fix(name)]
    spread = calendar.plain_parts(table)
    name = table.best(table.time_rank, "time", plain)
    if calendar.is_date(spread) and (name is None or names.is_time_of_report(name)):
        clocks = [other for other in table.time_names() if _holds_clock(table, other)]
        return [*spread.values(), *clocks[: "hour" not in spread]]
    if name is None or (_holds_date_alone(table, name) and not calendar.is_date(spread)):
        name = table.best(table.time_rank, "time")
    if name is None:
        raise table.lacks("time", "time", ", or its parts as in YEAR+MONTH+DAY+HOUR")
    return _completed(table, name, options)


def _candidates(table: TrackTable, options: ReadOptions) -> list[list[str]]:
    """List every way to get a time from the table, with the likeliest first."""
    found: list[list[str]] = []
    ranked = sorted(table.time_names(), key=lambda name: table.time_rank(name) or 0)
    for name in sorted(ranked, key=lambda name: {"fix", "pos", "position"}.isdisjoint(names.words(name))):
        if not any(name in parts for parts in found):
            with suppress(LagtorchError):
                found.append(_completed(table, name, options))
    spread = [calendar.parts_of_fix(table), calendar.plain_parts(table)]
    return found + [list(parts.values()) for parts in spread if calendar.is_date(parts)]


def _completed(table: TrackTable, name: str, options: ReadOptions) -> list[str]:
    """Return the columns that make up the time, where `name` may hold only its clock or only its date."""
    spread = calendar.plain_parts(table)
    if calendar.is_date(spread) and _holds_clock(table, name):
        return [*(column for part, column in spread.items() if part in calendar.DATE_PARTS), name]
    for clock in (("hour", "minute", "second"), ("hhmmss",), ("hhmm",)):
        if clock[0] in spread and _holds_date_alone(table, name):
            return [name, *(spread[part] for part in clock if part in spread)]
    date = names.date_beside(table.header, name)
    if date is None:
        return [name]
    date_has_clock = any(":" in _without_midnight(cell) for cell in table.sample(date))
    if _holds_clock(table, name) or options.time_format:
        return [date] if date_has_clock else [date, name]
    if options.time_unit or not any(map(is_number, table.sample(name))):
        return [name]
    if date_has_clock:
        return [date]
    raise LagtorchError(
        f"{table.name} has dates in {date!r} and plain numbers in {name!r}. Choose with columns.time=; "
        f"for clock times such as 0930, set {names.setting('columns.time', f'{date}+{name}')}."
    )


def _holds_clock(table: TrackTable, name: str) -> bool:
    return any(map(_CLOCK.fullmatch, table.sample(name)))


def _holds_date_alone(table: TrackTable, name: str) -> bool:
    if "date" not in names.words(name):
        return False
    cells = map(_without_midnight, table.sample(name))
    return all(len(cell) == 8 if is_number(cell) else len(cell) < 12 and ":" not in cell for cell in cells)


def _without_midnight(date: str) -> str:
    """Take off the clock time of zero that spreadsheets and pandas give to a bare date."""
    return date.removesuffix(" 00:00:00").removesuffix(" 00:00")


def _assembled(table: TrackTable, parts: list[str]) -> Column:
    """Make one column of the parts of a time."""
    if len(parts) == 1:
        return table.column(parts[0], "time_unit")
    heading = "+".join(parts)
    spread = calendar.parts_among(parts)
    if not spread and len(parts) > 2 and all(is_number(cell) for name in parts for cell in table.sample(name)[:5]):
        spread = dict(zip(calendar.USUAL_ORDER, parts, strict=False))
    if calendar.is_date(spread):
        instants = calendar.instants(table, spread)
        rest = [name for name in parts if name not in spread.values()]
        if not rest:
            return Column.without_numbers(heading, instants)
        dates = instants.dt.strftime("%Y-%m-%d").fillna("").tolist()
    else:
        rest = parts[1:]
        dates = [_without_midnight(cell) for cell in table.text(parts[0])]
    clock = join_cells("", map(table.text, rest), between=":" if calendar.parts_among(rest) else " ")
    return join_cells(heading, [dates, clock.values], " ".join(filter(None, map(table.unit, parts))))


def _readings(column: Column, options: ReadOptions) -> Iterator[np.ndarray]:
    """Try a column as dates, and give its seconds since 1970 for each order of day and month that works."""
    for order in [options.date_order] if options.date_order else ["dmy", "mdy", "ymd"]:
        with suppress(LagtorchError):
            times, units = read_times(column, replace(options, date_order=order), Units())
            if units.dated and np.isfinite(times).any():
                yield times


def _lags(sample: TrackTable, parts: list[str], other: list[str], options: ReadOptions) -> np.ndarray | None:
    """Return by how many seconds the time in `other` is later than that in `parts`, or None if either has no dates."""
    ours = list(_readings(_assembled(sample, parts), options))
    lags = [theirs - own for theirs in _readings(_assembled(sample, other), options) for own in ours]
    lags = [lag[np.isfinite(lag)] for lag in lags if np.isfinite(lag).any()]
    return min(lags, key=lambda lag: float(np.median(np.abs(lag))), default=None)


def _dates_the_fix(sample: TrackTable, parts: list[str], candidates: list[list[str]], options: ReadOptions) -> bool:
    """Whether columns that are named for the fix hold its time, which must be near the row's other times.

    A column such as `GPS time` may also be a duration, or count from another epoch.
    """
    rivals = [other for other in candidates if not any(map(names.is_time_of_fix, other))]
    if len(candidates) == 1:
        return True
    own = next(_readings(_assembled(sample, parts), options), None)
    borrows_date = len(parts) > 1 and _holds_clock(sample, parts[-1]) and not names.is_time_of_fix(parts[0])
    if own is None or (borrows_date and rivals):
        return False
    # A time that is always midnight is a bare date, unless the reports come soon after midnight too.
    longest = _LONGEST_DELAY if np.nan_to_num(own % _DAY).any() else _USUAL_DELAY
    lags = {other[-1]: lag for other in rivals if (lag := _lags(sample, parts, other, options)) is not None}
    if any(_is_other_clock(name, lag) for name, lag in lags.items()):
        return False
    return not lags or any(np.quantile(np.abs(lag), 0.75) < longest for lag in lags.values())


def _is_other_clock(name: str, lag: np.ndarray) -> bool:
    """Whether two times are one instant on two clocks: whole hours apart, or with GPS time always ahead of UTC."""
    is_constant = np.ptp(lag) < 1 and abs(lag[0]) > 1
    return bool(is_constant and (lag[0] < 0 or lag[0] % 3600 == 0)) and not names.is_time_of_report(name)


def _delay(table: TrackTable, sample: TrackTable, parts: list[str], options: ReadOptions) -> np.ndarray | None:
    """Return the age of each fix at the time in `parts`, from a column of ages or of the fixes' clock times."""
    for name in table.cells:
        if names.is_age_of_fix(name) and (unit := (table.unit(name) or "").lower()) in SECONDS:
            delay = table.column(name).numbers * SECONDS[unit]
        elif name in parts or not names.is_time_of_fix(name) or not _holds_clock(sample, name):
            continue
        else:
            on_any_day = join_cells(name, [["2000-01-01"] * len(table.cells), table.text(name)], table.unit(name))
            reported = next(_readings(_assembled(table, parts), options), np.nan)
            delay = (reported - next(_readings(on_any_day, options), np.nan) + _DAY / 2) % _DAY - _DAY / 2
            if np.mean((delay > -60) & (delay < _USUAL_DELAY)) < 0.75:
                continue
        heading = "+".join(parts)
        undo = names.setting("columns.time", heading)
        table.notes.append(f"{heading!r} was taken as the report's time and put back by {name!r}; if not, set {undo}.")
        return np.where(delay > -60, delay, np.zeros(len(table.cells)))
    return None


def _note_choice(
    table: TrackTable, sample: TrackTable, parts: list[str], candidates: list[list[str]], options: ReadOptions
) -> None:
    """Say which time was taken, if the table holds another that differs, or only that of the report."""
    heading = "+".join(parts)
    for other in candidates:
        if set(other) <= set(parts):
            continue
        lags = _lags(sample, parts, other, options)
        if names.is_time_of_fix(other[-1]) if lags is None else np.abs(lags).max() > 1:
            change = names.setting("columns.time", "+".join(other))
            table.notes.append(f"{heading!r} was taken as the time of each fix. For the other time, set {change}.")
            return
    if names.is_time_of_report(parts[-1]):
        table.notes.append(f"{heading!r} seems to date the report, not the fix. Name a better one with columns.time=.")
