"""Fixes before their values are interpreted: one column for each role, and where each row came from."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from lagtorch.errors import LagtorchError
from lagtorch.tables.numbers import MISSING

# Raw telemetry has the odd garbled cell. More than this share means that the whole column is misunderstood.
TOLERATED_SHARE = 0.05
_FILL_TEXT = re.compile(r"-?9{3,5}(\.[09]*)?|-1(\.0*)?e\+?34|0000-00-00.*|#[a-z/0]+[!?]", re.IGNORECASE)


@dataclass(frozen=True)
class Column:
    """Values as the input holds them (text, numbers or datetime64), and the unit that it states for them."""

    name: str
    values: pd.Series
    numbers: np.ndarray  # NaN where a value is not a number
    unit: str | None = None
    calendar: str | None = None

    @classmethod
    def without_numbers(cls, name: str, values: pd.Series | list[str], unit: str | None = None) -> "Column":
        values = pd.Series(values, dtype=object) if isinstance(values, list) else values
        return cls(name, values, np.full(len(values), np.nan), unit)

    def garbled(self, result: np.ndarray) -> np.ndarray:
        """Mark the rows where `result` is NaN although the cell holds something."""
        garbled = np.isnan(result)
        cells = self.values[garbled]
        garbled[garbled] = [not is_blank(cell) for cell in cells] if cells.dtype == object else cells.notna()
        return garbled


@dataclass(frozen=True)
class Origin:
    """The file and the row of each fix, for messages, and the notes that were made on reading them."""

    files: np.ndarray
    rows: np.ndarray
    row_word: str = "line"
    notes: list[str] = field(default_factory=list)

    def where(self, index: int) -> str:
        return f"{self.files[index]}, {self.row_word} {self.rows[index]}"

    def describe(self, column: Column, index: int) -> str:
        return f"{self.where(index)}: {str(column.values.iloc[index])[:60]!r} in {column.name!r}"

    def tolerate(self, column: Column, bad: np.ndarray, problem: str, advice: str) -> None:
        """Refuse a column with many bad cells, and note the first where there are few."""
        if not bad.any():
            return
        message = f"{self.describe(column, int(bad.argmax()))} {problem}"
        if bad.mean() > TOLERATED_SHARE:
            raise LagtorchError(f"{message} ({bad.sum():,} of {len(bad):,} values). {advice}")
        self.notes.append(f"{message}; {bad.sum():,} such left out.")


@dataclass(frozen=True)
class RawFixes:
    """The fixes of one table, or of several alike. Every array has one entry for each fix.

    Attributes:
        ids: The drifter's id as text, or the table's name if it has no ids (`has_ids`).
        owners: The table's name where the id means something within that table alone, and otherwise "".
        delay: Seconds by which the fix is older than `time`, where that is the time of its report.
        dropped: What was left out already, by reason.
    """

    ids: np.ndarray
    owners: np.ndarray
    time: Column
    delay: np.ndarray
    x: Column
    y: Column
    geographic: bool
    has_ids: bool
    origin: Origin
    dropped: Counter[str]


def join_alike(parts: Sequence[RawFixes]) -> list[RawFixes]:
    """Join tables with the same columns, so that one file's dates can settle the order of day and month for all."""
    groups: dict[tuple[object, ...], list[RawFixes]] = {}
    for part in parts:
        kinds = [(c.name, c.unit, c.calendar, str(c.values.dtype)) for c in (part.time, part.x, part.y)]
        groups.setdefault((part.geographic, part.has_ids, part.origin.row_word, *kinds), []).append(part)
    return [_join(group) for group in groups.values()]


def _join(parts: list[RawFixes]) -> RawFixes:
    origin = replace(
        parts[0].origin,
        files=np.concatenate([part.origin.files for part in parts]),
        rows=np.concatenate([part.origin.rows for part in parts]),
        notes=[],
    )
    return replace(
        parts[0],
        ids=np.concatenate([part.ids for part in parts]),
        owners=np.concatenate([part.owners for part in parts]),
        time=_join_columns([part.time for part in parts]),
        delay=np.concatenate([part.delay for part in parts]),
        x=_join_columns([part.x for part in parts]),
        y=_join_columns([part.y for part in parts]),
        origin=origin,
    )


def _join_columns(columns: list[Column]) -> Column:
    values = pd.concat([column.values for column in columns], ignore_index=True)
    return replace(columns[0], values=values, numbers=np.concatenate([column.numbers for column in columns]))


def is_blank(cell: str) -> bool:
    """Whether a cell is empty, or holds a word or a number that stands for a missing value."""
    return cell.casefold() in MISSING or _FILL_TEXT.fullmatch(cell) is not None


def as_labels(values: np.ndarray | pd.Series) -> np.ndarray:
    """Turn ids or flags into text, with "" where missing. Whole numbers lose the ".0" that floats give them."""
    codes, distinct = pd.factorize(np.asarray(values, dtype=object))
    return np.array([*map(_label, distinct), ""], dtype=object)[codes]


def _label(value: object) -> str:
    if isinstance(value, bytes):
        value = value.decode(errors="backslashreplace")
    if isinstance(value, float | np.floating) and value.is_integer():
        value = int(value)
    return unicodedata.normalize("NFC", str(value)).strip("\0").strip()


def repeated(text: str, count: int) -> np.ndarray:
    return np.array([text], dtype=object).repeat(count)
