"""Fixes from a table with one row each: a text file or a DataFrame."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from lagtorch.errors import LagtorchError
from lagtorch.tables.numbers import is_number
from lagtorch.tables.read import read_table
from lagtorch.tables.table import Table
from lagtorch.tracks.files import names
from lagtorch.tracks.files.columns import Column, Columns, is_blank, repeated, text_ids
from lagtorch.tracks.files.dates import calendar_seconds, full_year
from lagtorch.tracks.files.options import ReadOptions
from lagtorch.tracks.files.positions import is_geographic

_CELLS_SAMPLED = 200
_CLOCK = re.compile(r"\d\d?[:h]\d\d.*", re.IGNORECASE)
_SECONDS_IN = {"hour": 3600, "minute": 60, "second": 1}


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
        self.table, self.options = table, options
        self.units: dict[str, str] = {}
        chosen = {role: self._named(role) for role in ("x", "y") if role in options.columns}
        planar = options.coordinates == "planar"
        self.x, self.y, self.by_name = names.position_names(table.header, chosen, planar, table.name)
        self._take_units_row()

    def columns(self, default_id: str | None) -> Columns:
        """`default_id` is the id of a table that holds none. With None, ids are not looked for."""
        table, count = self.table, len(self.table.cells)
        x, y = (self._coordinate(name) for name in (self.x, self.y))
        time = self._time()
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

    def _named(self, role: str, wanted: str | None = None) -> str:
        return names.named(self.table.header, wanted or self.options.columns[role], role, self.table.name)

    def _take_units_row(self) -> None:
        """A first row with words for both coordinates holds units, as ERDDAP writes them."""
        cells = self.table.cells
        if cells.empty:
            return
        first = {name: cell for name, cell in cells.iloc[0].items() if isinstance(cell, str)}
        below_axes = [first.get(name, "0") for name in (self.x, self.y)]
        if not any(re.search(r"\d", cell) for cell in below_axes) and not all(map(is_blank, below_axes)):
            self.units = {str(name): cell.strip("()[] ") for name, cell in first.items()}
            self.table = self.table.without(cells.index[:1])

    def _id_name(self, notes: list[str]) -> str | None:
        header, wanted = self.table.header, self.options.columns.get("id")
        if wanted is not None:
            return None if wanted == "file" and wanted not in header else self._named("id")
        name = names.best(header, names.id_rank, "id", self.table.name)
        if name is not None and (names.id_rank(name) or 0) > 4:
            notes.append(f"{name!r} was taken as the drifter's id; if it is not, set columns.id=.")
        return name

    def _coordinate(self, name: str) -> Column:
        parts = names.companions(self.table.header, name) if self.by_name else []
        if not parts:
            return self._column(name, "length_unit")
        return Column(name, self._joined([name, *parts]), np.full(len(self.table.cells), np.nan))

    def _time(self) -> Column:
        header, wanted = self.table.header, self.options.columns.get("time")
        if wanted is not None:
            whole = wanted in header or "+" not in wanted
            return self._time_from([self._named("time", part) for part in ([wanted] if whole else wanted.split("+"))])
        name = names.best(header, names.time_rank, "time", self.table.name)
        calendar = names.calendar_columns(header)
        if calendar and (name is None or self._holds_clock(name)):
            return self._calendar_time(calendar, name)
        if name is None:
            raise names.missing(header, "time", "time", self.table.name)
        return self._time_from(self._with_date(name))

    def _with_date(self, name: str) -> list[str]:
        """The columns that hold the time, where `name` may be only the clock that goes with a column of dates."""
        pair = names.date_and_clock(self.table.header, name)
        if pair is None:
            return [name]
        date_has_clock = any(":" in cell for cell in self._sample(pair[0]))
        if self._holds_clock(name) or self.options.time_format:
            return [pair[0]] if date_has_clock and not self._only_midnights(pair[0]) else list(pair)
        if not self._holds_numbers(name) or self._unit(name, "time_unit") or self.options.time_unit:
            return [name]
        if date_has_clock:
            return [pair[0]]
        raise LagtorchError(
            f"{self.table.name} has dates in {pair[0]!r} and plain numbers in {name!r}. Choose with columns.time=; "
            f"for clock times such as 0930, set columns.time={pair[0]}+{name}."
        )

    def _time_from(self, parts: list[str]) -> Column:
        if len(parts) == 1:
            return self._column(parts[0], "time_unit")
        unit = " ".join(self.units.get(part, "") for part in parts)
        return Column("+".join(parts), self._joined(parts), np.full(len(self.table.cells), np.nan), unit)

    def _calendar_time(self, parts: dict[str, str], clock: str | None) -> Column:
        value = {part: self._column(name).numbers for part, name in parts.items()}
        year = full_year(value["year"])
        if "month" in value and "day" in value:
            seconds = calendar_seconds(year, value["month"], value["day"])
        else:
            seconds = (
                calendar_seconds(year, np.ones_like(year), np.ones_like(year)) + (value["day of year"] - 1) * 86400
            )
        if not (np.nan_to_num(seconds) % 86400).any():  # else a fraction of a day gave the clock time already
            seconds = seconds + sum(value[part] * size for part, size in _SECONDS_IN.items() if part in value)
        seconds = np.where(np.abs(seconds) < 1e11, np.round(seconds, 3), np.nan)
        instants = pd.Series(pd.to_datetime(seconds * 1000, unit="ms"))
        if clock is not None:
            instants = instants.dt.strftime("%Y-%m-%d ").fillna("").astype(object) + self._text(clock).to_numpy()
        return Column("+".join(parts.values()), instants, np.full(len(year), np.nan))

    def _column(self, name: str, unit_column: str | None = None) -> Column:
        values, unit = self.table.cells[name], self._unit(name, unit_column)
        numbers = np.full(len(values), np.nan)
        if values.dtype.kind == "m":
            values, unit = values.dt.total_seconds(), "seconds"
        if values.dtype.kind in "iuf":
            numbers = values.to_numpy(dtype=float, na_value=np.nan)
            values = pd.Series(numbers)
        elif values.dtype.kind != "M":
            values = self._text(name)
            if self._holds_numbers(name):
                cells = self.table.cells if self.table.separator else values.to_frame(name)
                numbers = replace(self.table, cells=cells).numbers(name, strict=False)
        return Column(name, values, numbers, unit)

    def _unit(self, name: str, unit_column: str | None) -> str | None:
        """From the units row, the name, or the column in which tracks.csv keeps it."""
        unit = self.units.get(name) or names.stated_unit(name)
        if not unit and unit_column in self.table.cells:
            stated = set(self._text(unit_column)) - {""}
            if len(stated) > 1:
                raise LagtorchError(f"{self.table.name} mixes units in {unit_column!r}. Convert them to one.")
            return next(iter(stated), None)
        return unit

    def _text(self, name: str, rows: slice = slice(None)) -> pd.Series:
        values = self.table.cells[name].iloc[rows]
        if self.table.separator:
            return values
        text = [str(cell).strip() for cell in values.astype(object).where(values.notna(), "")]
        return pd.Series(text, index=values.index, dtype=object)

    def _joined(self, parts: list[str]) -> pd.Series:
        rows = zip(*(self._text(part) for part in parts), strict=True)
        joined = ["" if any(map(is_blank, row)) else " ".join([_without_midnight(row[0]), *row[1:]]) for row in rows]
        return pd.Series(joined, dtype=object)

    def _sample(self, name: str) -> list[str]:
        """Cells that are not blank, from all over the column."""
        for stride in (len(self.table.cells) // _CELLS_SAMPLED + 1, 1):
            if cells := [cell for cell in self._text(name, slice(None, None, stride)) if not is_blank(cell)]:
                return cells
        return []

    def _holds_numbers(self, name: str) -> bool:
        return any(map(is_number, self._sample(name)))

    def _holds_clock(self, name: str) -> bool:
        return any(map(_CLOCK.fullmatch, self._sample(name)))

    def _only_midnights(self, name: str) -> bool:
        return all(_without_midnight(cell) != cell for cell in self._sample(name))

    def _require_whole_last_line(self, used: list[Column]) -> None:
        """A file cut within its very last cell has all its columns, but no line end and a shorter cell than usual."""
        table = self.table
        if table.final_newline or len(table.cells) < 4 or table.header[-1] not in [column.name for column in used]:
            return
        *above, last = (len(cell.split(".")[-1]) for cell in table.cells[table.header[-1]].iloc[-50:])
        if len(set(above)) == 1 and last < above[0]:
            raise LagtorchError(
                f"{table.name} looks truncated: the last cell of line {table.cells.index[-1]} is shorter than those "
                "above it. Restore or delete the line; if it is whole, end it with a line break."
            )


def _without_midnight(date: str) -> str:
    """Spreadsheets and pandas write a bare date with a clock time of zero."""
    return date.removesuffix(" 00:00:00").removesuffix(" 00:00")
