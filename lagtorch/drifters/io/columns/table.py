"""The one table that every format becomes, and the ways to look up and take out its columns."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from lagtorch.drifters.io.columns import names
from lagtorch.drifters.io.limits import require_within_limit
from lagtorch.drifters.io.values.raw import Column, as_labels, is_blank
from lagtorch.errors import LagtorchError
from lagtorch.tables.numbers import is_number
from lagtorch.tables.read import distinct_names
from lagtorch.tables.table import Table

Attributes = Mapping[str, Mapping[str, str]]

DECLARED_ID_RANK = -1
UNWORKED = "#UNWORKED!"  # stands for a formula with no stored value. Like Excel's own errors, it counts as blank.
_CELLS_SAMPLED = 100
_STANDARD_NAMES = {
    "longitude": "longitude",
    "latitude": "latitude",
    "projection_x_coordinate": "x",
    "projection_y_coordinate": "y",
}
_AXIS_UNITS = {"longitude": re.compile(r"degrees?_?e(ast)?"), "latitude": re.compile(r"degrees?_?n(orth)?")}


@dataclass(frozen=True)
class TrackTable(Table):
    """A table with one row for each fix. Its cells are text if it has a `separator`, and otherwise of any type.

    Attributes:
        attributes: What the file says about each column, in the terms of the CF conventions, such as `units`.
        file_attributes: What it says about itself.
        row_word: What messages call a row.
        short_name: The name of its file or sheet. It is the drifter's id if the table holds none.
        has_local_ids: Whether its ids may stand for other drifters in another file, as particle numbers do.
        dropped: How many rows, or trajectories with no fix, were left out already, by reason.
    """

    attributes: Attributes = field(default_factory=dict)
    file_attributes: Mapping[str, str] = field(default_factory=dict)
    row_word: str = "line"
    short_name: str = ""
    has_local_ids: bool = False
    dropped: Counter[str] = field(default_factory=Counter)

    def attribute(self, name: str, key: str) -> str:
        return self.attributes.get(name, {}).get(key, "")

    def id_rank(self, name: str) -> int | None:
        """Rate a column for the id, as `names` does. One that the file declares comes before all others."""
        return DECLARED_ID_RANK if self.attribute(name, "cf_role") == "trajectory_id" else names.id_rank(name)

    def time_rank(self, name: str) -> int | None:
        """Rate a column for the time. Attributes that say so count most, then a unit with an epoch, then the name."""
        is_declared = self.attribute(name, "standard_name") == "time" or self.attribute(name, "axis") == "T"
        is_dated = " since " in self.attribute(name, "units") or self.attribute(name, "units") == "UTC"
        by_name = names.time_rank(name)
        if (not is_declared and not is_dated and by_name is None) or names.is_drogue_date(name):
            return None
        return 1000 * (not is_declared) + 300 * (not is_dated) + (200 if by_name is None else by_name)

    def axis_rank(self, axis: str, name: str) -> int | None:
        """Rate a column for an axis. A standard name counts most, then the column's own name, then its units."""
        by_name = names.axis_rank(name, axis)
        if declared := _STANDARD_NAMES.get(self.attribute(name, "standard_name")):
            return None if declared != axis else 3 if by_name is None else by_name
        if by_name is not None:
            return 4 + by_name
        return 8 if axis in _AXIS_UNITS and _AXIS_UNITS[axis].fullmatch(self.attribute(name, "units").lower()) else None

    def axis_names(self, *axes: str) -> list[str]:
        """List the columns that could hold any of these axes: "longitude", "latitude", "x" or "y"."""
        return [name for name in self.header if any(self.axis_rank(axis, name) is not None for axis in axes)]

    def time_names(self) -> list[str]:
        """List the columns that could hold a time."""
        return [name for name in self.header if self.time_rank(name) is not None]

    def best(self, rank: Callable[[str], int | None], role: str, among: Iterable[str] | None = None) -> str | None:
        """Return the name with the lowest rank for a role. A tie is for the user to settle."""
        ranks = {name: value for name in (self.header if among is None else among) if (value := rank(name)) is not None}
        leaders = [name for name, value in ranks.items() if value == min(ranks.values())]
        if len(leaders) > 1:
            example = names.setting(f"columns.{role}", leaders[0])
            raise LagtorchError(
                f"{self.name}: {names.listed(leaders)} could each be the {role}. Choose one, as in {example}."
            )
        return leaders[0] if leaders else None

    def lookup(self, wanted: str) -> list[str] | None:
        """Return the columns that a setting such as `date+clock` means, or None if one of them is not there."""
        parts = [self._lookup_one(part) for part in ([wanted] if wanted in self.header else wanted.split("+"))]
        return None if None in parts else list(map(str, parts))

    def _lookup_one(self, wanted: str) -> str | None:
        """Find a column by its name, in any case and with or without its unit, or else by its number from 1."""
        if wanted in self.header:
            return wanted
        if wanted.isdecimal() and 0 < int(wanted) <= len(self.header):
            return self.header[int(wanted) - 1]
        return next((name for name in self.header if () != names.words(name) == names.words(wanted)), None)

    def named(self, wanted: str, role: str) -> list[str]:
        """As `lookup`, but a column that is not there is an error."""
        if (parts := self.lookup(wanted)) is None:
            found = f"It has {len(self.header)} columns, which count from 1: {names.listed(self.header)}."
            raise LagtorchError(f"{self.name} has no {wanted!r} (columns.{role}). {found}")
        return parts

    def lacks(self, what: str, role: str, advice: str = "") -> LagtorchError:
        """Make the error for a column that was not found."""
        if self.has_header:
            found = names.listed(self.header)
            return LagtorchError(f"{self.name} has no {what} among {found}. Name it with columns.{role}={advice}.")
        first = [f"{number}: {cell[:30]!r}" for row in self.cells.to_numpy()[:1] for number, cell in enumerate(row, 1)]
        return LagtorchError(
            f"{self.name} has no header. Its columns start with {', '.join(first[:12])}. Give their numbers as "
            "columns.id=, columns.time=, columns.x= (longitude) and columns.y= (latitude)."
        )

    def require_worked_out(self, used: Iterable[str]) -> None:
        """Refuse formulas with no stored value in these columns of a sheet."""
        for name in used if self.separator else ():
            if len(rows := self.cells.index[self.cells[name] == UNWORKED]):
                raise LagtorchError(
                    f"{self.name}: {name!r} has {len(rows):,} formulas with no stored value, from row {rows[0]} on. "
                    "Open the workbook in Excel or LibreOffice and save it, which works them out."
                )

    def column(self, name: str, unit_column: str | None = None, is_small: bool = False) -> Column:
        """Take out a column, with its numbers and its unit.

        Args:
            name: Its name in `header`.
            unit_column: The column in which tracks.csv would state its unit.
            is_small: Whether its numbers are known to be small, as degrees are, so that 54,325 is not 54 thousand.
        """
        values = self.cells[name]
        unit = self.unit(name, unit_column)
        if values.dtype.kind == "M":
            return Column.without_numbers(name, values, unit)
        if values.dtype.kind == "m":
            values = values.dt.total_seconds()
            unit = "seconds"
        if values.dtype.kind in "iuf":
            numbers = np.where(self._is_invalid(name), np.nan, values.to_numpy(dtype=float, na_value=np.nan))
            return Column(name, pd.Series(numbers), numbers, unit, self.attribute(name, "calendar") or None)
        values = self.text(name)
        sample = self.sample(name)
        if not any(map(is_number, sample)):
            return Column.without_numbers(name, values, unit)
        table = self if self.separator else replace(self, cells=values.to_frame(name))
        if is_small and not table.decimal and not any("." in cell and "," in cell for cell in sample):
            table = replace(table, decimal=max(".,", key="".join(sample).count))
        return Column(name, values, table.numbers(name, strict=False), unit)

    def _is_invalid(self, name: str) -> np.ndarray | bool:
        """Mark the numbers outside the range that the file declares valid. The CF conventions count them as missing."""
        declared = self.attribute(name, "valid_range").replace(",", " ").split()
        ends = declared if len(declared) == 2 else [self.attribute(name, key) for key in ("valid_min", "valid_max")]
        if not any(ends):
            return False
        precision = np.float32 if self.cells[name].dtype == np.float32 else np.float64
        low, high = pd.to_numeric(np.array(ends, dtype=object), errors="coerce").astype(precision)
        numbers = self.cells[name].to_numpy(dtype=precision, na_value=np.nan)
        is_outside = (numbers < low) | (numbers > high)
        if not is_outside.any():
            return False
        if is_outside.sum() == np.isfinite(numbers).sum():  # as when a program converts the values and not their range
            self.notes.append(f"{self.name}: no value of {name!r} is in its declared valid range, which was ignored.")
            return False
        self.notes.append(f"Values of {name!r} outside its declared valid range count as missing.")
        return is_outside

    def unit(self, name: str, unit_column: str | None = None) -> str | None:
        """Return a column's unit: from its attributes, its name, or the column in which tracks.csv keeps it."""
        unit = self.attribute(name, "units") or names.stated_unit(name)
        if unit or unit_column is None or unit_column not in self.cells:
            return unit
        stated = set(self.text(unit_column).tolist()) - {""}
        if len(stated) > 1:
            raise LagtorchError(f"{self.name} mixes units in {unit_column!r}. Convert them to one.")
        return next(iter(stated), None)

    def text(self, name: str, stride: int = 1) -> pd.Series:
        values = self.cells[name].iloc[::stride]
        return values if self.separator else pd.Series(as_labels(values), index=values.index, dtype=object)

    def sample(self, name: str) -> list[str]:
        """Return some cells that are not blank, from all over the column."""
        for stride in (len(self.cells) // _CELLS_SAMPLED + 1, 1):
            if not self._samples.get(name):
                self._samples[name] = [cell for cell in self.text(name, stride).tolist() if not is_blank(cell)]
        return self._samples[name]

    @cached_property
    def _samples(self) -> dict[str, list[str]]:
        return {}

    def unmerged(self, name: str) -> "TrackTable":
        """Fill in a column of merged cells, whose value stands only on the first of the rows that share it."""
        cells = self.cells[name]
        is_given = (cells != "" if self.separator else cells.notna() & (cells.astype(object) != "")).to_numpy()
        if not is_given[:1].any() or is_given.mean() > 0.5 or (is_given & (cells == cells.shift()).fillna(False)).any():
            return self
        self.notes.append(f"Blank cells in {name!r} were taken for merged cells, and given the value above them.")
        return replace(self, cells=self.cells.assign(**{name: cells.where(is_given).ffill()}))


def frame_table(frame: pd.DataFrame, label: str) -> TrackTable:
    """Make a table of a DataFrame's columns and named index levels, with its rows numbered from 0."""
    require_within_limit(label, len(frame), "rows")
    index = frame.index
    if isinstance(index, pd.DatetimeIndex) and index.name is None:
        index = index.rename("index time")
    levels = [name for name in index.names if name is not None and name not in frame.columns]
    cells = frame.set_axis(index).reset_index(level=levels or None, drop=not levels).reset_index(drop=True)
    header = distinct_names([str(name).strip() for name in cells.columns])
    return TrackTable(label, cells.set_axis(header, axis="columns"), header, row_word="row")


def join_cells(name: str, parts: Iterable[Iterable[str]], unit: str | None = None, between: str = " ") -> Column:
    """Join columns of text into one, which is blank wherever any of them is."""
    cells = ["" if any(map(is_blank, row)) else between.join(row) for row in zip(*parts, strict=True)]
    return Column.without_numbers(name, pd.Series(cells, dtype=object), unit)


def without_extra_rows(table: TrackTable, x: str, y: str) -> TrackTable:
    """Take away a first row of units, as ERDDAP writes, and a spreadsheet's last row of totals."""
    if table.cells.empty:
        return table
    first = _text_in_row(table, 0)
    if _are_units([first.get(x, "0"), first.get(y, "0")], list(first.values())):
        units = {name: {"units": cell.strip("()[] ")} for name, cell in first.items() if not is_blank(cell)}
        table = replace(table, cells=table.cells.iloc[1:], attributes={**units, **table.attributes})
    for label in _text_in_row(table, -1).values() if len(table.cells) else ():
        if re.fullmatch(r"(?i)(totals?|sum|mean|average):?", label) and table.cells.isin([label]).sum().sum() == 1:
            table.notes.append(f"{table.name}: skipped the last row, {label!r}.")
            return replace(table, cells=table.cells.iloc[:-1])
    return table


def _text_in_row(table: TrackTable, row: int) -> dict[str, str]:
    return {str(name): cell for name, cell in table.cells.iloc[row].items() if isinstance(cell, str)}


def _are_units(below_axes: list[str], row: list[str]) -> bool:
    """Whether a row holds units: words below both coordinates, or dashes there and no digit in the whole row."""
    if all(map(is_blank, below_axes)):
        return "-" in below_axes and not re.search(r"\d", "".join(row))
    return not re.search(r"\d", "".join(below_axes))
