"""Fixes from a table with one row each: a text file or a DataFrame."""

from dataclasses import replace
from pathlib import Path

import pandas as pd

from lagtorch.drifters.io import names
from lagtorch.drifters.io.cells import Cells
from lagtorch.drifters.io.columns import Column, Columns, repeated, text_ids
from lagtorch.drifters.io.options import ReadOptions
from lagtorch.drifters.io.positions import is_geographic
from lagtorch.drifters.io.time_columns import time_column
from lagtorch.errors import LagtorchError
from lagtorch.tables.read import read_table
from lagtorch.tables.table import Table


def open_table(path: Path, options: ReadOptions, all_columns: bool = False) -> Table:
    given = [part for name in options.columns.values() for part in (name, *name.split("+"))]

    def known(name: str) -> bool:
        return names.is_known(name) or any(names.lookup([name], wanted) for wanted in given)

    return read_table(
        path,
        known=known,
        keep=None if all_columns else known,
        encoding=options.encoding,
        separator=options.separator,
        decimal=options.decimal,
    )


def frame_table(frame: pd.DataFrame) -> Table:
    """A DataFrame's columns and named index levels, under distinct names, with rows numbered from 0."""
    index = frame.index
    if isinstance(index, pd.DatetimeIndex) and index.name is None:
        index = index.rename("index time")
    levels = [name for name in index.names if name is not None and name not in frame.columns]
    cells = frame.set_axis(index).reset_index(level=levels or None, drop=not levels).reset_index(drop=True)
    cells = cells.rename(columns=lambda name: str(name).strip())
    for name in cells.columns[cells.columns.duplicated()]:
        if names.is_known(name):
            raise LagtorchError(f"The DataFrame has two columns called {name!r}. Rename or remove one.")
    return Table("The DataFrame", cells, list(cells.columns))


class TableReader:
    """Finds the columns of a table, and takes them out with their units."""

    def __init__(self, table: Table, options: ReadOptions) -> None:
        self.options = options
        given = options.columns
        chosen = {role: names.named(table.header, given[role], role, table.name) for role in "xy" if role in given}
        planar = options.coordinates == "planar"
        self.x, self.y, self.by_name = names.position_names(table.header, chosen, planar, table.name)
        self.cells = Cells.within(table, self.x, self.y)
        self.table = self.cells.table

    def columns(self, default_id: str | None) -> Columns:
        """`default_id` is the id of a table that holds none. With None, ids are not looked for."""
        table, count = self.table, len(self.table.cells)
        x, y = (self._coordinate(name) for name in (self.x, self.y))
        time = time_column(self.cells, self.options)
        notes = list(table.notes)
        id_name = None if default_id is None else self._id_name(notes)
        ids = text_ids(table.cells[id_name]) if id_name else repeated(default_id or "", count)
        if id_name and count and (ids == "").all():
            raise LagtorchError(
                f"{table.name}: the id column {id_name!r} is empty. Name another with columns.id=, or set "
                "columns.id=file if each file holds one drifter."
            )
        self._require_whole_last_line([time, x, y])
        return Columns(
            ids,
            time,
            x,
            y,
            is_geographic(self.by_name, x, self.options),
            files=repeated(table.name, count),
            rows=table.cells.index.to_numpy(),
            row_word="line" if table.separator else "row",
            has_ids=id_name is not None,
            empty_tracks=int(count == 0),
            notes=notes,
        )

    def _id_name(self, notes: list[str]) -> str | None:
        header, wanted = self.table.header, self.options.columns.get("id")
        if wanted is not None:
            return (
                None
                if wanted == "file" and wanted not in header
                else names.named(header, wanted, "id", self.table.name)
            )
        name = names.best(header, names.id_rank, "id", self.table.name)
        if name is not None and (names.id_rank(name) or 0) > 1:
            ids = self.table.cells[name]
            if (names.id_rank(name) or 0) > 4 and len(ids) > 2 and ids.is_unique:
                return None  # it numbers the rows
            notes.append(f"{name!r} was taken as the drifter's id; if it is not, set columns.id=.")
        return name

    def _coordinate(self, name: str) -> Column:
        if self.by_name and (parts := names.companions(self.table.header, name)):
            return replace(self.cells.joined([name, *parts]), unit=None)
        in_degrees = self.by_name and self.options.coordinates != "planar"
        return self.cells.column(name, "length_unit", ungrouped=in_degrees)

    def _require_whole_last_line(self, used: list[Column]) -> None:
        """A file cut within its very last cell has all its columns, but no line end and a shorter cell than usual."""
        table = self.table
        if table.final_newline or len(table.cells) < 4 or table.header[-1] not in [column.name for column in used]:
            return
        *above, last = table.cells[table.header[-1]].iloc[-50:].tolist()
        widths = {len(cell.split(".")[-1]) for cell in above}
        shortfall = min(widths) - len(last.split(".")[-1])
        # Writers that leave off trailing zeros make a whole number one digit shorter now and then.
        fixed_width = any(cell.endswith("0") for cell in above)
        if len(widths) == 1 and shortfall >= 2 - fixed_width and not above[0].lstrip("-").isdigit():
            raise LagtorchError(
                f"{table.name} looks truncated: the last cell of line {table.cells.index[-1]} is shorter than those "
                "above it. Restore or delete the line; if it is whole, end it with a line break."
            )
