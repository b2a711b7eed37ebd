"""A table's cells as text or numbers, whether they came from a file or from a DataFrame."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from lagtorch.drifters.io.columns import Column, is_blank
from lagtorch.drifters.io.names import stated_unit
from lagtorch.errors import LagtorchError
from lagtorch.tables.numbers import is_number
from lagtorch.tables.table import Table

_CELLS_SAMPLED = 100
_SUMMARY = re.compile(r"(totals?|sum|mean|average):?", re.IGNORECASE)


@dataclass(frozen=True)
class Cells:
    table: Table
    units: dict[str, str]

    @classmethod
    def within(cls, table: Table, x: str, y: str) -> "Cells":
        """The rows that hold fixes: not a first row of units, as ERDDAP writes, nor a spreadsheet's last of totals."""
        if table.cells.empty:
            return cls(table, {})
        first, last = ({str(k): v for k, v in table.cells.iloc[row].items() if isinstance(v, str)} for row in (0, -1))
        units, skipped = {}, []
        if _are_units([first.get(x, "0"), first.get(y, "0")], list(first.values())):
            units = {name: cell.strip("()[] ") for name, cell in first.items() if not is_blank(cell)}
            skipped.append(table.cells.index[0])
        if (label := next(filter(_SUMMARY.fullmatch, last.values()), None)) and _occurs_once(table, label):
            skipped.append(table.cells.index[-1])
            table = replace(table, notes=[*table.notes, f"{table.name}: skipped the last row, {label!r}."])
        return cls(table.without(set(skipped)) if skipped else table, units)

    def column(self, name: str, unit_column: str | None = None, ungrouped: bool = False) -> Column:
        """`ungrouped` says that the numbers are too small for a mark in them to group thousands."""
        values, unit = self.table.cells[name], self.unit(name, unit_column)
        numbers = np.full(len(values), np.nan)
        if values.dtype.kind == "m":
            values, unit = values.dt.total_seconds(), "seconds"
        if values.dtype.kind in "iuf":
            numbers = values.to_numpy(dtype=float, na_value=np.nan)
            values = pd.Series(numbers)
        elif values.dtype.kind != "M":
            values, sample = self.text(name), self.sample(name)
            if any(map(is_number, sample)):
                table = self.table if self.table.separator else replace(self.table, cells=values.to_frame(name))
                if ungrouped and not table.decimal:
                    table = replace(table, decimal=max(".,", key="".join(sample).count))
                numbers = table.numbers(name, strict=False)
        return Column(name, values, numbers, unit)

    def joined(self, names: list[str]) -> Column:
        """Several columns as one of text, blank wherever any of them is."""
        rows = zip(*(self.text(name).tolist() for name in names), strict=True)
        text = ["" if any(map(is_blank, row)) else " ".join([without_midnight(row[0]), *row[1:]]) for row in rows]
        unit = " ".join(filter(None, map(self.unit, names)))
        return Column("+".join(names), pd.Series(text, dtype=object), np.full(len(text), np.nan), unit)

    def unit(self, name: str, unit_column: str | None = None) -> str | None:
        """From the units row, the name, or the column in which tracks.csv keeps it."""
        unit = self.units.get(name) or stated_unit(name)
        if unit or unit_column is None or unit_column not in self.table.cells:
            return unit
        stated = set(self.text(unit_column).tolist()) - {""}
        if len(stated) > 1:
            raise LagtorchError(f"{self.table.name} mixes units in {unit_column!r}. Convert them to one.")
        return next(iter(stated), None)

    def text(self, name: str, stride: int = 1) -> pd.Series:
        values = self.table.cells[name].iloc[::stride]
        if self.table.separator:
            return values
        text = [str(cell).strip() for cell in values.astype(object).where(values.notna(), "")]
        return pd.Series(text, index=values.index, dtype=object)

    def sample(self, name: str) -> list[str]:
        """Cells that are not blank, from all over the column."""
        for stride in (len(self.table.cells) // _CELLS_SAMPLED + 1, 1):
            if cells := [cell for cell in self.text(name, stride).tolist() if not is_blank(cell)]:
                return cells
        return []


def without_midnight(date: str) -> str:
    """Spreadsheets and pandas write a bare date with a clock time of zero."""
    return date.removesuffix(" 00:00:00").removesuffix(" 00:00")


def _are_units(below_axes: list[str], row: list[str]) -> bool:
    """Words below both coordinates, or dashes in a row that holds no number, where a missing fix would have a time."""
    if all(map(is_blank, below_axes)):
        return "-" in below_axes and not re.search(r"\d", "".join(row))
    return not re.search(r"\d", "".join(below_axes))


def _occurs_once(table: Table, label: str) -> bool:
    return int(table.cells.isin([label]).to_numpy().sum()) == 1
