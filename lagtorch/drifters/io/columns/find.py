"""From a table to the columns that make up its fixes."""

from dataclasses import replace

import numpy as np
import pandas as pd

from lagtorch.drifters.io.columns import names
from lagtorch.drifters.io.columns.depth import after_drogue_loss, is_cycle_number, note_dives
from lagtorch.drifters.io.columns.flags import flagged_rows, is_flag
from lagtorch.drifters.io.columns.positions import position_columns, position_names
from lagtorch.drifters.io.columns.table import Attributes, TrackTable, join_cells, without_extra_rows
from lagtorch.drifters.io.columns.times import time_column, with_dates_unmerged
from lagtorch.drifters.io.columns.velocities import velocity_columns, velocity_name
from lagtorch.drifters.io.options import ReadOptions
from lagtorch.drifters.io.values.raw import Column, RawFixes, as_labels
from lagtorch.errors import LagtorchError


def find_fixes(table: TrackTable, options: ReadOptions, layers: tuple[str, ...] = ()) -> RawFixes:
    """Take the id, time and position out of a table, and leave out the rows that its flags rule out.

    Args:
        table: One file, sheet, DataFrame or Dataset. Its `notes` and `dropped` are added to.
        options: The user's settings.
        layers: Any of "background" and "wind", whose columns are taken too if the table has them.
    """
    found = position_names(table, options)
    table = with_dates_unmerged(without_extra_rows(table, found.x[0], found.y[0]))
    table.dropped["empty_track"] = table.dropped["empty_track"] or int(table.cells.empty)
    ids = _ids(table, options)
    note_dives(table)
    flagged = flagged_rows(table, options) | after_drogue_loss(table, ids, options)
    if flagged.any():
        table.dropped["flagged"] = int(flagged.sum())
        table = replace(table, cells=table.cells[~flagged])
    time, delay = time_column(table, options)
    x, y, geographic = position_columns(table, found, time, options)
    table.require_worked_out(part for column in (time, x, y) for part in table.lookup(column.name) or [])
    _require_whole_last_line(table, [time, x, y])
    is_local = (ids is None and "id" not in options.columns) or table.has_local_ids or options.join_files is False
    about = {"id": table.short_name if ids is None else ids[~flagged], "owner": table.short_name if is_local else ""}
    rows = pd.DataFrame(about | {"has_id": ids is not None, "delay": delay}, index=table.cells.index)
    rows = rows.assign(**velocity_columns(table, layers))
    return RawFixes(table.name, table.row_word, rows, time, x, y, geographic)


def useful_columns(header: list[str], options: ReadOptions, attributes: Attributes) -> list[str]:
    """List the columns that `find_fixes` could use, from the header alone, so that the others need not be loaded."""
    table = TrackTable("", pd.DataFrame(), header, attributes=attributes)
    chosen = {name for wanted in options.columns.values() for name in table.lookup(str(wanted)) or []}
    angles = chosen.union(table.axis_names("longitude", "latitude"), filter(names.part_of_degree, header))
    return [
        name
        for place, name in enumerate(table.header)
        if angles.intersection(table.header[max(place - 1, 0) : place + 2])  # a hemisphere may have any name
        or names.is_known(name)
        or velocity_name(name)
        or is_flag(table, name)
        or names.is_drogue_date(name)
        or is_cycle_number(name)
        or names.is_age_of_fix(name)
        or name in table.attributes
    ]


def holds_fixes(table: TrackTable, options: ReadOptions) -> bool:
    """Whether a table's header has a time and a position, or the columns that the user named for them."""
    chosen = options.columns
    has_time = table.time_names() or any(map(names.calendar_part, table.header))
    by_name = {"time": has_time, "x": table.axis_names("longitude", "x")}
    return all(table.lookup(str(chosen[role])) if role in chosen else by_name[role] for role in by_name)


def _ids(table: TrackTable, options: ReadOptions) -> np.ndarray | None:
    """Return the id of each row as text, or None if the table holds one drifter."""
    wanted = options.columns.get("id")
    if wanted == "file" and wanted not in table.header:
        return None
    if wanted is not None:
        parts = table.named(str(wanted), "id")
        columns = [_id_column(table, name) for name in parts]
        return columns[0] if len(parts) == 1 else join_cells("", columns, between="/").values.to_numpy()
    name = table.best(table.id_rank, "id")
    if name is None:
        return None
    ids = _id_column(table, name)
    rank = table.id_rank(name) or 0
    if rank >= names.WEAK_ID_RANK and len(set(ids)) == len(ids) > 2:
        return None  # it numbers the rows
    if rank > names.SURE_ID_RANK:
        table.notes.append(f"{name!r} was taken as the drifter's id; if it is not, set columns.id=.")
    return ids


def _id_column(table: TrackTable, name: str) -> np.ndarray:
    table.require_worked_out([name])
    ids = as_labels(table.unmerged(name).cells[name])
    if not len(ids) or (ids != "").any():
        return ids
    if name == table.header[0] and table.remarks:  # each id has a line to itself, above its track
        return pd.Series(table.remarks).reindex(table.cells.index, method="ffill", fill_value="").to_numpy(object)
    raise LagtorchError(
        f"{table.name}: the id column {name!r} is empty. Name another with columns.id=, or set columns.id=file if "
        "each file holds one drifter."
    )


def _require_whole_last_line(table: TrackTable, used: list[Column]) -> None:
    """Refuse a file that was cut within its very last cell. It has no line end, and a shorter cell than usual."""
    if table.final_newline or len(table.cells) < 4 or table.header[-1] not in [column.name for column in used]:
        return
    *above, last = table.cells[table.header[-1]].iloc[-50:].tolist()
    widths = {len(cell.split(".")[-1]) for cell in above}
    shortfall = min(widths) - len(last.split(".")[-1])
    # Writers that leave off trailing zeros make a whole number one digit shorter now and then.
    is_fixed_width = any(cell.endswith("0") for cell in above)
    if len(widths) == 1 and shortfall >= 2 - is_fixed_width and not above[0].lstrip("-").isdigit():
        raise LagtorchError(
            f"{table.name} looks truncated: the last cell of line {table.cells.index[-1]} is shorter than those "
            "above it. Restore or delete the line; if it is whole, end it with a line break."
        )
