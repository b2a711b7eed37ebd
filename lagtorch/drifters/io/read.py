"""The entry point of the track reader."""

from collections import Counter
from dataclasses import replace

import pandas as pd

from lagtorch.drifters.io.cleaning.sieve import Sieve
from lagtorch.drifters.io.cleaning.steps import clean, require_rows
from lagtorch.drifters.io.columns.find import find_fixes
from lagtorch.drifters.io.columns.raw import RawFixes, join_alike
from lagtorch.drifters.io.fixes import Fixes, Kind
from lagtorch.drifters.io.formats.tables import Source, read_tables, source_label
from lagtorch.drifters.io.limits import require_within_limit
from lagtorch.drifters.io.options import ReadOptions
from lagtorch.drifters.io.points import read_points
from lagtorch.drifters.io.values.interpret import interpret
from lagtorch.drifters.io.values.times import chosen_zone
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
    chosen_zone(options)
    label = source_label(source)
    notes: list[str] = []
    parts = []
    count = 0
    for name, table in read_tables(source, options, notes):
        count += len(table.cells)
        require_within_limit(label, count, "rows")
        parts.append(find_fixes(table, options, name))
    notes += [note for part in parts for note in part.origin.notes]
    dropped = sum((part.dropped for part in parts), Counter[str]())
    parts = join_alike([part for part in parts if len(part.ids)])
    require_rows(label, len(parts), dropped)
    rows, kind = _interpret_all(parts, options)
    notes += [note for part in parts for note in part.origin.notes]
    del parts, table  # their text is most of the memory

    sieve = Sieve(rows, kind, label, dropped, notes)
    clean(sieve, options)
    if kind.dated and not kind.in_metres:
        notes.append("x and y state no unit. Set length_unit=m or km, or coordinates=geographic if they are degrees.")
    rows = sieve.rows[["id", "time", "x", "y"]].assign(leg=pd.factorize(sieve.rows["leg"])[0]).reset_index(drop=True)
    return replace(Fixes.of(rows, kind), dropped=dict(dropped), notes=_shortened(notes))


def _interpret_all(parts: list[RawFixes], options: ReadOptions) -> tuple[pd.DataFrame, Kind]:
    """Interpret every group of tables, and check that their numbers mean the same."""
    groups = [interpret(part, options) for part in parts]
    kinds = {p.origin.files[0]: kind for p, (rows, kind) in zip(parts, groups, strict=True) if rows["time"].count()}
    first_file, first_kind = next(iter(kinds.items()), ("", groups[0][1]))
    for file, kind in kinds.items():
        if str(kind) != str(first_kind):
            raise LagtorchError(
                f"{first_file} has {first_kind}, but {file} has {kind}. "
                "Choose files of one kind with a glob, or set time_unit= and length_unit=."
            )
    return pd.concat([rows for rows, _ in groups], ignore_index=True), first_kind


def _shortened(notes: list[str]) -> list[str]:
    notes = list(dict.fromkeys(notes))
    if len(notes) > _MOST_NOTES:
        return [*notes[:_MOST_NOTES], f"And {len(notes) - _MOST_NOTES} more notes."]
    return notes
