"""The form that every kind of input takes before its values are interpreted: one column for each role."""

import re
import unicodedata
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

    def garbled(self, result: np.ndarray) -> np.ndarray:
        """Where `result` is NaN although the cell holds something."""
        garbled = np.isnan(result)
        garbled[garbled] = ~blank(self.values[garbled])
        return garbled


def blank(values: pd.Series) -> np.ndarray:
    if values.dtype != object:
        return values.isna().to_numpy()
    return np.array([is_blank(cell) for cell in values], dtype=bool)


def is_blank(cell: str) -> bool:
    return cell.casefold() in MISSING or _FILL_TEXT.fullmatch(cell) is not None


@dataclass(frozen=True)
class Columns:
    """The fixes of one file, or of several alike. `files` and `rows` say where each came from, for messages."""

    ids: np.ndarray
    time: Column
    x: Column
    y: Column
    geographic: bool
    files: np.ndarray
    rows: np.ndarray
    row_word: str = "line"
    has_ids: bool = True
    empty_tracks: int = 0
    notes: list[str] = field(default_factory=list)

    def describe(self, column: Column, index: int) -> str:
        value = str(column.values.iloc[index])
        return f"{self.files[index]}, {self.row_word} {self.rows[index]}: {value[:60]!r} in {column.name!r}"

    def tolerate(self, column: Column, bad: np.ndarray, problem: str, fix: str) -> None:
        """Refuse a column with many bad cells, and note the first where there are few."""
        if not bad.any():
            return
        message = f"{self.describe(column, int(bad.argmax()))} {problem}"
        if bad.mean() > TOLERATED_SHARE:
            raise LagtorchError(f"{message} ({bad.sum():,} of {len(bad):,} values). {fix}")
        self.notes.append(f"{message}; {bad.sum():,} such left out.")


def join_alike(parts: Sequence[Columns]) -> list[Columns]:
    """Join files with the same columns, so that one file's dates can settle the order of day and month for all."""
    groups: dict[tuple, list[Columns]] = {}
    for part in parts:
        kinds = [(c.name, c.unit, c.calendar, str(c.values.dtype)) for c in (part.time, part.x, part.y)]
        groups.setdefault((part.geographic, part.has_ids, part.row_word, *kinds), []).append(part)
    return [_join(group) for group in groups.values()]


def _join(parts: list[Columns]) -> Columns:
    def joined(role: str) -> Column:
        columns = [getattr(part, role) for part in parts]
        values = pd.concat([column.values for column in columns], ignore_index=True)
        return replace(columns[0], values=values, numbers=np.concatenate([column.numbers for column in columns]))

    return replace(
        parts[0],
        ids=np.concatenate([part.ids for part in parts]),
        time=joined("time"),
        x=joined("x"),
        y=joined("y"),
        files=np.concatenate([part.files for part in parts]),
        rows=np.concatenate([part.rows for part in parts]),
        empty_tracks=sum(part.empty_tracks for part in parts),
        notes=[note for part in parts for note in part.notes],
    )


def text_ids(values: np.ndarray | pd.Series) -> np.ndarray:
    """Ids as text, and "" where missing. Whole numbers lose the ".0" that a missing value in their column gave them."""
    codes, distinct = pd.factorize(np.asarray(values, dtype=object))
    return np.array([*map(_text_id, distinct), ""], dtype=object)[codes]


def _text_id(value: object) -> str:
    if isinstance(value, bytes):
        value = value.decode(errors="backslashreplace")
    if isinstance(value, float | np.floating) and value.is_integer():
        value = int(value)
    return unicodedata.normalize("NFC", str(value)).strip("\0").strip()


def repeated(text: str, count: int) -> np.ndarray:
    return np.array([text], dtype=object).repeat(count)
