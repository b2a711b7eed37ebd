"""A table of text cells that remembers where each came from."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from lagtorch.errors import LagtorchError
from lagtorch.tables.numbers import MISSING, decimal_evidence, is_ambiguous, parse_numbers

_ROWS_SAMPLED = 1000


@dataclass(frozen=True)
class Table:
    """The cells of a table.

    Attributes:
        name: What messages call the table, usually its file's path.
        cells: The columns that were kept, as stripped text, indexed by line number.
        header: The names of all columns, kept or not. Those that had none are called "column 3" and so on.
        separator: The character between cells.
        decimal: The decimal mark, if it was given. Otherwise each column's own numbers show it.
        notes: What was assumed or skipped in reading.
        final_newline: Whether the last line is ended, as it is in a file that was written to its end.
        has_header: Whether the file names its columns.
        remarks: The lines that hold a single cell, which are no rows, by line number.
    """

    name: str
    cells: pd.DataFrame
    header: list[str] = field(default_factory=list)
    separator: str | None = None
    decimal: str | None = None
    notes: list[str] = field(default_factory=list)
    final_newline: bool = True
    has_header: bool = True
    remarks: dict[int, str] = field(default_factory=dict)

    def where(self, line: object) -> str:
        """Name a line, for a message."""
        return f"{self.name}, line {line}"

    def numbers(self, column: str, *, strict: bool = True) -> np.ndarray:
        """Read a column as float64, with NaN for missing values. Other text is an error if `strict`, or else NaN."""
        codes, distinct = pd.factorize(self.cells[column].to_numpy(dtype=object))
        texts: list[str] = distinct.tolist()
        decimal = self.decimal or self._decimal_mark(column, texts)
        values = parse_numbers(texts, decimal)
        if strict:
            for text, value in zip(texts, values, strict=True):
                if value is None and text.casefold() not in MISSING:
                    raise LagtorchError(f"{self._locate(column, text)}, which is not a number. Correct or empty it.")
        return np.array(values, dtype=np.float64)[codes]

    def _decimal_mark(self, column: str, texts: list[str]) -> str:
        evidence = decimal_evidence(texts)
        if len(evidence) > 1:
            raise LagtorchError(
                f"{self._locate(column, evidence[','])}, but elsewhere {evidence['.']!r}. "
                "Save the file with one decimal mark throughout."
            )
        if evidence:
            return next(iter(evidence))
        doubtful = next(filter(is_ambiguous, texts), None)
        return "." if doubtful is None else self._doubtful_mark(column, doubtful)

    def _doubtful_mark(self, column: str, doubtful: str) -> str:
        """Choose the decimal mark of a column of numbers such as 1,234, whose mark could also group thousands."""
        evidence = decimal_evidence(self.cells.head(_ROWS_SAMPLED).to_numpy(dtype=object).ravel())
        if len(evidence) == 1:
            return next(iter(evidence))
        # Semicolons separate cells where the comma is the decimal mark.
        usual = "," if self.separator == ";" else "."
        if usual in doubtful:
            return usual
        raise LagtorchError(
            f"{self._locate(column, doubtful)}, whose mark could be decimal or could group thousands. "
            "Save the file with commas between cells and decimal points, or set decimal=point or decimal=comma."
        )

    def _locate(self, column: str, text: str) -> str:
        line = (self.cells[column] == text).idxmax()
        return f"{self.where(line)}: {column} is {text[:60]!r}"
