"""From the columns of tables to rows of numbers."""

from collections import defaultdict
from dataclasses import replace
from operator import attrgetter

import numpy as np
import pandas as pd

from lagtorch.drifters.io.fixes import Units
from lagtorch.drifters.io.options import ReadOptions
from lagtorch.drifters.io.values.positions import read_degrees, read_lengths
from lagtorch.drifters.io.values.raw import Column, RawFixes
from lagtorch.drifters.io.values.times import UNIT_ADVICE, read_times
from lagtorch.errors import LagtorchError

_COARSE = 0.01  # of the usual step


def interpret(parts: list[RawFixes], options: ReadOptions, notes: list[str]) -> tuple[pd.DataFrame, Units]:
    """Turn times and positions into numbers, and drop no row.

    Tables with the same columns are read together, so that one file's dates can settle the order of day and month
    for all.

    Args:
        parts: The columns of each table. None may be empty.
        options: The user's settings.
        notes: A list to which whatever is assumed is added.

    Returns:
        The rows, as `interpret_table` gives them, and the input's units.

    Raises:
        LagtorchError: If a column is in doubt, or the tables differ in kind.
    """
    alike = defaultdict(list)
    for part in parts:
        headings = [(c.name, c.unit, c.calendar, str(c.values.dtype)) for c in (part.time, part.x, part.y)]
        alike[part.geographic, part.rows["has_id"].all(), part.row_word, *headings].append(part)
    read: list[tuple[str, pd.DataFrame, Units]] = []
    timed: dict[str, Units] = {}  # a table with no time at all shows no kind
    for raw in map(joined, alike.values()):
        rows, units = interpret_table(raw, options, Units())
        read.append((raw.name, rows, units))
        notes += raw.x.notes + raw.y.notes + raw.time.notes
        if rows["time"].count():
            timed[raw.name] = units
    first_file, first_units = next(iter(timed.items()), ("", units))
    for file, units in timed.items():
        if str(units) != str(first_units):
            raise LagtorchError(
                f"{first_file} has {first_units}, but {file} has {units}. "
                "Choose files of one kind with a glob, or set time_unit= and length_unit=."
            )
    # In a model's calendar each file counts from its own epoch. Together they count from the earliest.
    earliest = min((units for units in timed.values() if units.calendar), key=attrgetter("origin"), default=first_units)
    frames = [rows.assign(time=rows["time"] + units.seconds_after(earliest, name)) for name, rows, units in read]
    return pd.concat(frames, ignore_index=True), earliest


def joined(parts: list[RawFixes]) -> RawFixes:
    """Join one or more tables with the same columns. Each value can then name its file and row in a message."""
    rows = pd.concat([part.rows for part in parts])
    tables = np.array([f"{part.name}, {part.row_word}" for part in parts], dtype=object)
    table_of_row = tables.repeat([len(part.rows) for part in parts])

    def join(columns: list[Column]) -> Column:
        values = pd.concat([column.values for column in columns], ignore_index=True)
        numbers = np.concatenate([column.numbers for column in columns])
        return replace(columns[0], values=values, numbers=numbers, where=lambda i: f"{table_of_row[i]} {rows.index[i]}")

    time = join([part.time for part in parts])
    x = join([part.x for part in parts])
    y = join([part.y for part in parts])
    return replace(parts[0], rows=rows, time=time, x=x, y=y)


def interpret_table(raw: RawFixes, options: ReadOptions, fallback: Units) -> tuple[pd.DataFrame, Units]:
    """Turn the times and positions of one table into numbers.

    Args:
        raw: Its columns, from `joined`. Notes on what is assumed are added to them.
        options: The user's settings.
        fallback: The units of numbers that state none.

    Returns:
        The rows of `raw` with `time`, `x`, `y` and the marks `unreadable` and `out_of_range`, and the table's units.
        Times are seconds and positions are degrees or metres, wherever their unit is known, and NaN where missing.
    """
    metres = None
    if raw.geographic:
        x, y = read_degrees(raw, options)
    else:
        x, y, metres = read_lengths(raw, options, fallback.metres)
    time, units = read_times(raw.time, options, fallback)
    if raw.geographic and not units.in_seconds:
        first = raw.time.describe(np.isfinite(time))
        raise LagtorchError(f"{first} is a number with no unit, so speeds are unknown. {UNIT_ADVICE}")
    _note_coarse_times(raw, time, units)
    if fallback.calendar and units.calendar:
        time = time + units.seconds_after(fallback, raw.name)
        units = replace(units, origin=fallback.origin)
    rows = raw.rows.drop(columns="delay").assign(time=time - raw.rows["delay"].to_numpy(), x=x, y=y)
    for reason in ("unreadable", "out_of_range"):
        rows[reason] = raw.time.faults[reason] | raw.x.faults[reason] | raw.y.faults[reason]
    return rows, replace(units, metres=metres, geographic=raw.geographic)


def _note_coarse_times(raw: RawFixes, time: np.ndarray, units: Units) -> None:
    """Say so if the times were rounded to 32-bit floats, and that is coarse beside the steps.

    The values tell, even in a file that was converted since: each fits such a float, and some need its last bit.
    """
    is_known = np.isfinite(time)
    numbers = (raw.time.numbers if units.seconds or not units.dated else time)[is_known]
    if len(numbers) < 3 or (numbers.astype(np.float32) != numbers).any():
        return
    grain = float(np.spacing(np.abs(numbers).max().astype(np.float32)))
    if grain == 1 or not (numbers % (2 * grain)).any():  # whole or round numbers, which may well be exact
        return
    steps = pd.Series(numbers).groupby(raw.rows["id"].to_numpy()[is_known]).diff().abs()
    share = grain / steps[steps > 0].median()
    if share > _COARSE:
        size = f"{grain * (units.seconds or 1):.3g}" + " s" * units.in_seconds
        raw.time.notes.append(
            f"{raw.time.name!r} has the precision of a 32-bit float, which rounds it to {size}. That can put speeds "
            f"up to {share:.0%} off. Write the times again from their source, as 64-bit numbers."
        )
