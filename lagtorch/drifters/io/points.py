"""Reading the times and places at which a user wants the field. The rules for tracks apply, but not the cleaning."""

from dataclasses import replace
from itertools import islice

from lagtorch.drifters.io.columns.find import find_fixes
from lagtorch.drifters.io.columns.positions import position_names
from lagtorch.drifters.io.columns.table import TrackTable, frame_table
from lagtorch.drifters.io.fixes import LAYERS, VELOCITY_COLUMNS, Fixes, Points, Units
from lagtorch.drifters.io.formats.tables import Source, read_tables
from lagtorch.drifters.io.options import ReadOptions
from lagtorch.drifters.io.values.interpret import interpret, interpret_table, joined
from lagtorch.errors import LagtorchError


def read_points(
    source: Source, options: ReadOptions | None = None, like: Fixes | None = None, layers: tuple[str, ...] = ()
) -> Points:
    """Read a table of times and places, and keep every row in its order.

    Args:
        source: One file, a pandas DataFrame or an xarray Dataset.
        options: The settings of the tracks. Those that cannot apply to this table are passed over.
        like: The tracks. The points must be of their kind, and numbers that state no unit get theirs.
        layers: Any of "background" and "wind", whose columns are read if the table has them.
    """
    options = replace(options or ReadOptions(), sheet=None, good_flags=None)
    table = _points_table(source, options, like.given if like else Units())
    options = replace(options, columns=_columns_that_apply(table, options) | {"id": "file", "flag": "none"})
    if like is not None and not like.geographic:
        if not options.coordinates and position_names(table, replace(options, coordinates="planar")).geographic:
            raise LagtorchError(f"{table.name} has longitude and latitude, but the tracks have x and y. Give x and y.")
        options = replace(options, coordinates="planar")
    elif like is not None and not table.has_header:
        options = replace(options, coordinates="geographic")
    raw = find_fixes(table, options, layers)
    if like is not None and like.geographic and not raw.geographic:
        raise LagtorchError(f"{table.name} has x and y, but the tracks have longitude and latitude. Give those.")
    if not len(raw.rows):
        raise LagtorchError(f"{table.name} holds no points.")
    raw = joined([raw])
    rows, units = interpret_table(raw, options, like.given if like else Units())
    wrong = (rows["unreadable"] | rows["out_of_range"]).to_numpy()
    if wrong.any():
        where = raw.time.where(int(wrong.argmax()))
        raise LagtorchError(f"{where}: the time or place is unreadable or out of range. Correct or empty it.")
    if like and units.dated != like.dated and rows["time"].count():
        wanted = f"dates, such as {like.given.written(like.table['time'].iloc[0])}" if like.dated else "numbers"
        raise LagtorchError(f"{table.name}: the times must be of the same kind as those of the tracks: {wanted}.")
    if like and ((units.metres and not like.length_unit) or (units.seconds and not like.time_unit)):
        raise LagtorchError(f"{table.name} states units, but the tracks do not. Set length_unit= and time_unit=.")
    time, x, y = rows[["time", "x", "y"]].to_numpy().T
    cells = table.cells.loc[rows.index].reset_index(drop=True)
    velocities = rows.filter(VELOCITY_COLUMNS).reset_index(drop=True)
    return Points(cells, time, x, y, units.geographic, units.dated, velocities)


def _columns_that_apply(table: TrackTable, options: ReadOptions) -> dict[str, str]:
    """Pick the tracks' column settings that fit this table. Column numbers apply only if it has no header."""
    wanted = {role: str(name) for role, name in options.columns.items() if role in ("time", "x", "y")}
    return {
        role: name
        for role, name in wanted.items()
        if name in table.header or (table.lookup(name) and not (table.has_header and name[:1].isdigit()))
    }


def _points_table(source: Source, options: ReadOptions, like: Units) -> TrackTable:
    label, tables = read_tables(source, options, [], all_columns=True)
    table, *others = islice(tables, 2)
    if others:
        raise LagtorchError(f"points must be one table, but {label} stands for several.")
    if table.row_word != "element" or table.cells.empty:
        return table
    # The variables of a dataset are no table that the user would know again, so they are written as tracks.csv is.
    options = replace(options, columns={**options.columns, "flag": "none"})
    raw = find_fixes(replace(table, short_name="0"), options, LAYERS)
    rows, units = interpret([raw], options, [])
    rows["time"] += units.seconds_after(like, table.name)
    return frame_table(Fixes.of(rows, units).to_frame(), table.name)
