"""Reading a delimited file into columns of text."""

import csv
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path

import pandas as pd

from lagtorch.errors import LagtorchError, require_choice
from lagtorch.tables.decode import read_text
from lagtorch.tables.layout import (
    BLANKS,
    COMMENT_MARKS,
    SEPARATORS,
    Layout,
    find_layout,
    header_names,
    iterate_lines,
    join_timestamps,
    split_lines,
)
from lagtorch.tables.table import Table
from lagtorch.tables.write import unguard

_SEPARATOR_NAMES = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": BLANKS}
_DECIMAL_NAMES = {"point": ".", "comma": ",", ".": ".", ",": ","}


def read_table(
    path: str | Path,
    *,
    known: Callable[[str], bool],
    keep: Callable[[str], bool] | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
) -> Table:
    """Read the table in a text file.

    `known` says whether a name is one of the columns sought, which tells the header from the lines above it.
    `keep` picks the columns to hold in memory. The other options are found from the file unless they are given.
    """
    if decimal is not None:
        require_choice("decimal", decimal, _DECIMAL_NAMES)
    text, notes = read_text(Path(path), encoding)
    layout = find_layout(text, known, _separators(separator))
    if layout is None:
        raise LagtorchError(f"{path} is empty. It needs a row of column names and rows of values.")
    header = _distinct_names(layout.header, known, str(path))
    kept = [(position, name) for position, name in enumerate(header) if keep is None or keep(name)]

    lines = []
    columns: list[tuple[int, list[str]]] = [(position, []) for position, _ in kept]
    for line, row in _data_rows(text, layout, str(path), notes):
        lines.append(line)
        for position, column in columns:
            column.append(row[position].strip())
    cells = {name: _unguarded(column) for (_, name), (_, column) in zip(kept, columns, strict=True)}
    frame = pd.DataFrame(cells, index=pd.Index(lines, dtype="int64"), dtype=object)
    return Table(str(path), frame, header, layout.separator, _DECIMAL_NAMES.get(decimal or ""), notes, text[-1] == "\n")


def _separators(chosen: str | None) -> tuple[str, ...]:
    if chosen is None:
        return SEPARATORS
    separator = _SEPARATOR_NAMES.get(str(chosen), str(chosen))
    if len(separator) != 1 or separator in '"\r\n':
        raise LagtorchError(f"separator must be comma, semicolon, tab, space or one character, not {chosen!r}.")
    return (separator,)


def _distinct_names(header: list[str], known: Callable[[str], bool], source: str) -> list[str]:
    names: dict[str, None] = {}
    for position, name in enumerate(header, 1):
        if name in names and known(name):
            raise LagtorchError(f"{source} has two columns called {name!r}. Rename or remove one.")
        names[f"{name} column {position}".strip() if name in names or not name else name] = None
    return list(names)


def _unguarded(column: list[str]) -> list[str]:
    return [unguard(cell) for cell in column] if "'" in "".join(column) else column


def _data_rows(text: str, layout: Layout, source: str, notes: list[str]) -> Iterator[tuple[int, list[str]]]:
    """Each row of values with its line number, at least as wide as the header. Adds what it skips to `notes`."""
    width = len(layout.header)
    first_name = layout.header[0]
    short, remarks = [], []
    line = layout.line
    for line, row in _rows(text, layout, source):
        first = row[0].strip() if row else ""
        alone = not (len(row) > 1 and row[1].strip()) and not "".join(row[1:]).strip()
        if (alone and not first) or (first.startswith(COMMENT_MARKS) and (alone or _is_comment(row, width))):
            continue
        if first == first_name and header_names(row) == header_names(layout.header):
            continue
        if len(row) > width:
            row = _narrowed(row, layout, f"{source}, line {line}")
        elif len(row) < width:
            short.append(line)
            row += [""] * (width - len(row))
        if alone and width > 2:
            remarks.append(line)
        else:
            yield line, row
    if short == [line] and not text.endswith("\n"):
        raise LagtorchError(f"{source} looks truncated: it stops part-way through line {line}. Restore or delete it.")
    if remarks:
        notes.append(f"{source}: skipped {len(remarks)} line(s) that hold a single cell, from line {remarks[0]} on.")


def _is_comment(row: list[str], width: int) -> bool:
    """For a row that starts with a comment mark. A whole row that starts with a name such as #12 is data."""
    return len(row) != width or row[0].strip().lstrip("#%/")[:1] in ("", " ")


def _rows(text: str, layout: Layout, source: str) -> Iterator[tuple[int, list[str]]]:
    """The rows below the header, each with the line that it starts on."""
    taken = layout.line
    exhausted = False

    def lines() -> Iterator[str]:
        nonlocal taken, exhausted
        for line in islice(iterate_lines(text), layout.line, None):
            taken += 1
            yield line
        exhausted = True

    start = taken + 1
    try:
        for row in split_lines(lines(), layout.separator):
            # The parser only runs out of lines within a row when a quote is open.
            if exhausted:
                raise csv.Error
            yield start, row
            start = taken + 1
    except csv.Error:
        raise LagtorchError(f"{source}, line {start}: a quote is never closed. Is the file truncated?") from None


def _narrowed(row: list[str], layout: Layout, where: str) -> list[str]:
    width = len(layout.header)
    if layout.separator == BLANKS:
        row = join_timestamps(row)
    if len(row) < width or "".join(row[width:]).strip():
        raise LagtorchError(
            f"{where} has {len(row)} cells, but the header on line {layout.line} names {width} columns. "
            f"Name every column, and put quotes round any cell that holds {layout.separator!r}."
        )
    return row
