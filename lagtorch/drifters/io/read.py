"""The entry point of the track reader."""

from collections import Counter
from dataclasses import replace

import pandas as pd

from lagtorch.drifters.io.cleaning.sieve import Sieve
from lagtorch.drifters.io.cleaning.steps import clean, require_rows
from lagtorch.drifters.io.columns.find import find_fixes
from lagtorch.drifters.io.fixes import VELOCITY_COLUMNS, Fixes
from lagtorch.drifters.io.formats.tables import Source, read_tables
from lagtorch.drifters.io.limits import add_within_limit
from lagtorch.drifters.io.options import ReadOptions
from lagtorch.drifters.io.points import read_points
from lagtorch.drifters.io.values.interpret import interpret

__all__ = ["Source", "read_fixes", "read_points"]

_MOST_NOTES = 20


def read_fixes(source: Source, options: ReadOptions | None = None, layers: tuple[str, ...] = ()) -> Fixes:
    """Read tracks and clean them.

    Args:
        source: A file, a folder, a glob, a pandas DataFrame or an xarray Dataset.
        options: What to keep, and whatever the input leaves open.
        layers: Any of "background" and "wind", whose columns are kept if the input has them.

    Returns:
        The fixes that are left, with a count of the others and notes on what was assumed.

    Raises:
        LagtorchError: If the input is damaged, too large or in doubt, or has no usable track.
    """
    options = options or ReadOptions()
    notes: list[str] = []
    dropped: Counter[str] = Counter()
    totals: Counter[str] = Counter()
    parts = []
    label, tables = read_tables(source, options, notes)
    for table in tables:
        add_within_limit(label, totals, len(table.cells), "rows")
        parts.append(find_fixes(table, options, layers))
        notes += table.notes
        dropped += table.dropped
    parts = [part for part in parts if len(part.rows)]
    require_rows(label, len(parts), dropped)
    rows, units = interpret(parts, options, notes)
    del parts, table, tables  # their text is most of the memory

    sieve = Sieve(rows, units, label, dropped, notes)
    clean(sieve, options)
    if units.dated and not units.in_metres:
        notes.append("x and y state no unit. Set length_unit=m or km, or coordinates=geographic if they are degrees.")
    rows = sieve.rows[["id", "time", "x", "y"]].assign(leg=pd.factorize(sieve.rows["leg"])[0]).reset_index(drop=True)
    rows = rows.join(sieve.rows.filter(VELOCITY_COLUMNS).reset_index(drop=True))
    return replace(Fixes.of(rows, units), dropped=dict(dropped), notes=_shortened(notes))


def _shortened(notes: list[str]) -> list[str]:
    notes = list(dict.fromkeys(notes))
    if len(notes) > _MOST_NOTES:
        return [*notes[:_MOST_NOTES], f"And {len(notes) - _MOST_NOTES} more notes."]
    return notes
