"""The time and the position of each fix as the input holds them, before they are interpreted."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from lagtorch.errors import LagtorchError
from lagtorch.tables.numbers import MISSING

# Raw telemetry has the odd garbled cell. More than this share means that the whole column is misunderstood.
TOLERATED_SHARE = 0.05
_FILL_TEXT = re.compile(r"-?9{3,5}(\.[09]*)?|-1(\.0*)?e\+?34|0000-00-00.*|#[a-z/0]+[!?]", re.IGNORECASE)


@dataclass(frozen=True)
class Column:
    """Values as the input holds them, and what was found out in interpreting them.

    Attributes:
        values: Text, numbers or datetime64.
        numbers: The same as floats, with NaN where a value is not a number.
        unit: The unit that the input states, such as "km" or "days since 1950-01-01".
        calendar: The CF calendar that it states.
        where: Names the file and the row of the value at an index, for messages.
        notes: What was assumed or left out.
        faults: The rows to leave out, as a mask for each reason.
    """

    name: str
    values: pd.Series
    numbers: np.ndarray
    unit: str | None = None
    calendar: str | None = None
    where: Callable[[int], str] = str
    notes: list[str] = field(default_factory=list)
    faults: dict[str, np.ndarray | bool] = field(default_factory=lambda: defaultdict(bool))

    @classmethod
    def without_numbers(cls, name: str, values: pd.Series, unit: str | None = None) -> "Column":
        return cls(name, values, np.full(len(values), np.nan), unit)

    def garbled(self, result: np.ndarray) -> np.ndarray:
        """Mark the rows where `result` is NaN although the cell holds something."""
        garbled = np.isnan(result)
        cells = self.values[garbled]
        garbled[garbled] = [not is_blank(cell) for cell in cells] if cells.dtype == object else cells.notna()
        return garbled

    def describe(self, mask: np.ndarray) -> str:
        """Quote the first value that `mask` marks, with its place."""
        index = int(mask.argmax())
        return f"{self.where(index)}: {str(self.values.iloc[index])[:60]!r} in {self.name!r}"

    def tolerate(self, bad: np.ndarray, problem: str, advice: str, reason: str = "unreadable") -> None:
        """Refuse a column with many bad cells. If they are few, note the first and add them to `faults`."""
        if not bad.any():
            return
        message = f"{self.describe(bad)} {problem}"
        if bad.mean() > TOLERATED_SHARE:
            raise LagtorchError(f"{message} ({bad.sum():,} of {len(bad):,} values). {advice}")
        self.notes.append(f"{message}; {bad.sum():,} such left out.")
        self.faults[reason] |= bad


@dataclass(frozen=True)
class RawFixes:
    """The fixes of one table.

    Attributes:
        name: What messages call the table.
        row_word: What they call a row.
        rows: Indexed by row number. `id` is the drifter's id as text, or the table's short name if it has no ids
            (`has_id`). `owner` is that short name where an id holds within its table alone, and otherwise "".
            `delay` is the seconds by which a fix is older than `time`, where that is the time of its report.
        geographic: Whether `x` and `y` are longitude and latitude.
    """

    name: str
    row_word: str
    rows: pd.DataFrame
    time: Column
    x: Column
    y: Column
    geographic: bool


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
