"""The entry point of the track reader."""

from collections import Counter
from dataclasses import replace

import pandas as pd

from lagtorch.drifters.io.cleaning.sieve import Sieve
from lagtorch.drifters.io.cleaning.steps import clean, require_rows
from lagtorch.drifters.io.columns.find import find_fixes
from lagtorch.drifters.io.fixes import Fixes, Units
from lagtorch.drifters.io.formats.tables import Source, read_tables, source_label
from lagtorch.drifters.io.limits import add_within_limit
from lagtorch.drifters.io.options import ReadOptions
from lagtorch.drifters.io.points import read_points
from lagtorch.drifters.io.values.interpret import interpret
from lagtorch.drifters.io.values.raw import RawFixes, join_alike
from lagtorch.errors import LagtorchError

__all__ = ["Source", "read_fixes", "read_points"]

_MOST_NOTES = 20


def read_fixes(source: Source, options: ReadOptions | None = None) -> Fixes:
    """Read tracks and clean them.

    Args:
        source: A file, a folder, a glob, a pandas DataFrame or an xarray Dataset.
        options: What to keep, and whatever the input leaves open.

    Returns:
        The fixes that are left, with a count of the others and notes on what was assumed.

    Raises:
        LagtorchError: If the input is damaged, too large or in doubt, or has no usable track.
    """
    options = options or ReadOptions()
    label = source_label(source)
    notes: list[str] = []
    dropped: Counter[str] = Counter()
    totals: Counter[str] = Counter()
    parts = []
    for name, table in read_tables(source, options, notes):
        add_within_limit(label, totals, len(table.cells), "rows")
        parts.append(find_fixes(table, options, name))
        notes += table.notes
        dropped += table.dropped
    parts = join_alike([part for part in parts if len(part.rows)])
    require_rows(label, len(parts), dropped)
    rows, units = _interpret_all(parts, options)
    notes += [note for part in parts for column in (part.x, part.y, part.time) for note in column.notes]
    del parts, table  # their text is most of the memory

    sieve = Sieve(rows, units, label, dropped, notes)
    clean(sieve, options)
    if units.dated and not units.in_metres:
        notes.append("x and y state no unit. Set length_unit=m or km, or coordinates=geographic if they are degrees.")
    rows = sieve.rows[["id", "time", "x", "y"]].assign(leg=pd.factorize(sieve.rows["leg"])[0]).reset_index(drop=True)
    return replace(Fixes.of(rows, units), dropped=dict(dropped), notes=_shortened(notes))


def _interpret_all(parts: list[RawFixes], options: ReadOptions) -> tuple[pd.DataFrame, Units]:
    """Interpret every group of tables, and check that their numbers mean the same."""
    groups = [interpret(part, options, Units()) for part in parts]
    timed = {part.name: units for part, (rows, units) in zip(parts, groups, strict=True) if rows["time"].count()}
    first_file, first_units = next(iter(timed.items()), ("", groups[0][1]))
    for file, units in timed.items():
        if str(units) != str(first_units):
            raise LagtorchError(
                f"{first_file} has {first_units}, but {file} has {units}. "
                "Choose files of one kind with a glob, or set time_unit= and length_unit=."
            )
    return pd.concat([rows for rows, _ in groups], ignore_index=True), first_units


def _shortened(notes: list[str]) -> list[str]:
    notes = list(dict.fromkeys(notes))
    if len(notes) > _MOST_NOTES:
        return [*notes[:_MOST_NOTES], f"And {len(notes) - _MOST_NOTES} more notes."]
    return notes
