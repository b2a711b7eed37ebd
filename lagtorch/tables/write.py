"""CSV files in which no text can run as a spreadsheet formula."""

import re

import pandas as pd

# Apostrophes that are already there get one more, so that `unguard` undoes `guard` for any text.
_FORMULA = re.compile(r"'*\s*[=+\-@]|'*[\t\r]")
_NEGATIVE_NUMBER = re.compile(r"-(?:(?:0|[1-9]\d*)(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?")


def guard(text: str) -> str:
    """Put an apostrophe before `text` if a spreadsheet would evaluate it. Plain negative numbers are harmless."""
    return "'" + text if _FORMULA.match(text) and not _NEGATIVE_NUMBER.fullmatch(text) else text


def unguard(text: str) -> str:
    """Undo `guard`."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def csv_bytes(frame: pd.DataFrame, float_format: str | None = None) -> bytes:
    """Write `frame` as UTF-8 CSV, without its index."""
    guarded = frame.apply(_guard_column) if len(frame) else frame
    header = [guard(str(name)) for name in frame.columns]
    return guarded.to_csv(index=False, header=header, float_format=float_format, lineterminator="\n").encode()


def _guard_column(column: pd.Series) -> pd.Series:
    if column.dtype.kind != "O":
        return column
    return column.astype(object).map(lambda cell: guard(cell) if isinstance(cell, str) else cell)
