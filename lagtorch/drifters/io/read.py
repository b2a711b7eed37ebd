"""The track reader's two entry points."""

from collections import Counter
from dataclasses import replace

import pandas as pd

from lagtorch.drifters.io.cleaning.sieve import Sieve
from lagtorch.drifters.io.cleaning.steps import clean, require_rows
from lagtorch.drifters.io.columns.find import find_fixes
from lagtorch.drifters.io.columns.positions import position_names
from lagtorch.drifters.io.columns.raw import RawFixes, join_alike
from lagtorch.drifters.io.columns.table import TrackTable, without_extra_rows
from lagtorch.drifters.io.fixes import Fixes, Kind, Points, iso_times
from lagtorch.drifters.io.formats.frame import frame_table
from lagtorch.drifters.io.formats.tables import Source, read_tables, source_label
from lagtorch.drifters.io.limits import require_within_limit
from lagtorch.drifters.io.options import ReadOptions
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


def read_points(source: Source, options: ReadOptions | None = None, like: Fixes | None = None) -> Points:
    """Read a table of times and places, and keep every row in its order.

    Args:
        source: One file, a pandas DataFrame or an xarray Dataset.
        options: The settings of the tracks. Those that cannot apply to this table are passed over.
        like: The tracks. The points must be of their kind, and numbers that state no unit get theirs.
    """
    options = replace(options or ReadOptions(), sheet=None, good_flags=None)
    table = _points_table(source, options)
    roles = {role: str(name) for role, name in options.columns.items() if role in ("time", "x", "y")}
    # The tracks' column numbers say nothing about a table that has a header.
    applies = {role: name for role, name in roles.items() if not (table.has_header and name[:1].isdigit())}
    applies |= {role: name for role, name in roles.items() if name in table.header}
    options = replace(options, columns={role: name for role, name in applies.items() if table.lookup(name)})
    is_planar = like is not None and not like.geographic
    found = position_names(table, replace(options, coordinates="planar") if is_planar else options)
    if is_planar and found.geographic and not options.coordinates:
        raise LagtorchError(f"{table.name} has longitude and latitude, but the tracks have x and y. Give x and y.")
    table = without_extra_rows(table, found.x[0], found.y[0])
    settled = {"id": "file", "flag": "none", "x": "+".join(found.x), "y": "+".join(found.y)}
    coordinates = "planar" if is_planar else "geographic" if like and not table.has_header else options.coordinates
    raw = find_fixes(table, replace(options, columns={**options.columns, **settled}, coordinates=coordinates), "")
    if like is not None and like.geographic and not raw.geographic:
        raise LagtorchError(f"{table.name} has x and y, but the tracks have longitude and latitude. Give those.")
    if not len(raw.ids):
        raise LagtorchError(f"{table.name} holds no points.")
    rows, kind = interpret(raw, options, like.given if like else None)
    wrong = (rows["unreadable"] | rows["out_of_range"]).to_numpy()
    if wrong.any():
        where = raw.origin.where(int(wrong.argmax()))
        raise LagtorchError(f"{where}: the time or place is unreadable or out of range. Correct or empty it.")
    if like is not None:
        _require_same_units(rows, kind, like, table.name)
    time, x, y = rows[["time", "x", "y"]].to_numpy().T
    return Points(table.cells.reset_index(drop=True), time, x, y, kind.geographic, kind.dated)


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


def _points_table(source: Source, options: ReadOptions) -> TrackTable:
    tables = read_tables(source, options, [], all_columns=True)
    _, table = next(tables)
    if next(tables, None) is not None:
        raise LagtorchError(f"points must be one table, but {source_label(source)} stands for several.")
    if table.row_word != "element":
        return table
    # The variables of a dataset are no table that the user would know again, so they are written as tracks.csv is.
    raw = find_fixes(table, replace(options, columns={**options.columns, "flag": "none"}), "0")
    return frame_table(Fixes.of(*interpret(raw, options)).to_frame(), table.name)


def _require_same_units(rows: pd.DataFrame, kind: Kind, tracks: Fixes, label: str) -> None:
    if kind.dated != tracks.dated and rows["time"].count():
        wanted = f"dates, such as {iso_times(tracks.table['time'][:1].to_numpy())[0]}" if tracks.dated else "numbers"
        raise LagtorchError(f"{label}: the times must be of the same kind as those of the tracks: {wanted}.")
    if (kind.scales.metres and not tracks.length_unit) or (kind.scales.seconds and not tracks.time_unit):
        raise LagtorchError(f"{label} states units, but the tracks do not. Set length_unit= and time_unit=.")


def _shortened(notes: list[str]) -> list[str]:
    notes = list(dict.fromkeys(notes))
    if len(notes) > _MOST_NOTES:
        return [*notes[:_MOST_NOTES], f"And {len(notes) - _MOST_NOTES} more notes."]
    return notes
