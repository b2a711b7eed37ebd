"""Reading a delimited file into columns of text."""

import csv
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path

import pandas as pd

from lagtorch.errors import LagtorchError, require_choice
from lagtorch.tables.files import File, Format
from lagtorch.tables.layout import (
    BLANKS,
    COMMENT_MARKS,
    TextLayout,
    find_layout,
    header_names,
    iterate_lines,
    split_lines,
)
from lagtorch.tables.table import Table
from lagtorch.tables.write import unguard

_DATE_AND_CLOCK = re.compile(r"(?<!\S)(\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4} \d{1,2}:\d\d\S*(?: (?:[AP]M|UTC))?)(?!\S)")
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
    """Read the table in a text file, plain or gzipped.

    Args:
        path: The file.
        known: Says whether a name is one of the columns sought. This tells the header from the lines above it.
        keep: Says whether a column is to be held in memory. By default all are.
        encoding: Such as "cp1251". By default it is found from the file, as are the next two.
        separator: "comma", "semicolon", "tab", "space" or one character.
        decimal: "point" or "comma".

    Returns:
        The table, with its cells as text.
    """
    file = File(Path(path))
    if file.format is not Format.TEXT:
        raise LagtorchError(f"{path} is {file.format.description}, not a text table. Save it as CSV.")
    text = file.text(encoding)
    table = parse_table(text, file.name, known, lambda header: list(filter(keep, header)), separator, decimal)
    for position, name in enumerate(table.header, 1):
        first = name.removesuffix(f" column {position}")
        if first != name and first in table.header and known(first):
            raise LagtorchError(f"{path} has two columns called {first!r}. Rename or remove one.")
    table.notes.extend(file.notes)
    return table


def parse_table(
    text: str,
    name: str,
    known: Callable[[str], bool],
    choose: Callable[[list[str]], list[str]],
    separator: str | None = None,
    decimal: str | None = None,
    is_sheet: bool = False,
) -> Table:
    """Find the table in a text, as `read_table` does in a file.

    `choose` picks from the header the columns to keep; a table with no header keeps all. In a spreadsheet
    (`is_sheet`) no cell can have slipped into the next column, so remarks to the right of the table do no harm.
    """
    if decimal is not None:
        require_choice("decimal", decimal, _DECIMAL_NAMES)
    mark = None if separator is None else _SEPARATOR_NAMES.get(separator, separator)
    if mark is not None and (len(mark) != 1 or mark in '"\r\n'):
        raise LagtorchError(f"separator must be comma, semicolon, tab, space or one character, not {separator!r}.")
    layout = find_layout(text, known, mark)
    if layout is None:
        raise LagtorchError(f"{name} is empty. It needs a row of column names and rows of values.")
    has_header = any(layout.header)
    header = distinct_names(layout.header)
    kept = set(choose(header) if has_header else header)
    columns: dict[int, list[str]] = {position: [] for position, column in enumerate(header) if column in kept}
    lines = []
    remarks: dict[int, str] = {}
    for line, row in _data_rows(text, layout, name, remarks, is_sheet):
        lines.append(line)
        for position, column in columns.items():
            column.append(row[position].strip())
    cells = {header[position]: _unguarded(column) for position, column in columns.items()}
    notes = []
    if remarks:
        notes.append(f"{name}: {len(remarks)} line(s) hold a single cell and no row, from line {min(remarks)} on.")
    return Table(
        name,
        pd.DataFrame(cells, index=pd.Index(lines, dtype="int64"), dtype=object),
        header,
        separator=layout.separator,
        decimal=_DECIMAL_NAMES.get(decimal or ""),
        notes=notes,
        final_newline=text.endswith("\n"),
        has_header=has_header,
        remarks=remarks,
    )


def distinct_names(header: list[str]) -> list[str]:
    """Tell repeated and missing names apart by their place: "lat column 4", "column 5"."""
    names: dict[str, None] = {}
    for position, name in enumerate(header, 1):
        names[f"{name} column {position}".strip() if name in names or not name else name] = None
    return list(names)


def _unguarded(column: list[str]) -> list[str]:
    return [unguard(cell) for cell in column] if "'" in "".join(column) else column


def _data_rows(
    text: str, layout: TextLayout, source: str, remarks: dict[int, str], is_sheet: bool
) -> Iterator[tuple[int, list[str]]]:
    """Give each row of values with its line number, at least as wide as the header. Single cells go into `remarks`."""
    width = len(layout.header)
    names = header_names(layout.header)
    short = []
    line = layout.line
    for line, row in _rows(text, layout, source):
        first = row[0].strip() if row else ""
        # The look at the second cell only saves time.
        is_alone = not (len(row) > 1 and row[1].strip()) and not "".join(row[1:]).strip()
        if (is_alone and not first) or (first.startswith(COMMENT_MARKS) and (is_alone or _is_comment(row, width))):
            continue
        if first == layout.header[0] and header_names(row) == names:
            continue
        if len(row) > width and not is_sheet:
            row = _narrowed(row, layout, f"{source}, line {line}")
        elif len(row) < width:
            short.append(line)
            row += [""] * (width - len(row))
        if is_alone and width > 2:
            remarks[line] = first
        else:
            yield line, row
    if short == [line] and not text.endswith("\n"):
        raise LagtorchError(f"{source} looks truncated: it stops part-way through line {line}. Restore or delete it.")


def _is_comment(row: list[str], width: int) -> bool:
    """Whether a row that starts with a comment mark is a comment. A whole row with an id such as #12 is not."""
    return len(row) != width or row[0].strip().lstrip("#%/")[:1] in ("", " ")


def _rows(text: str, layout: TextLayout, source: str) -> Iterator[tuple[int, list[str]]]:
    """Give the rows below the header, each with the line that it starts on."""
    last_line = text.count("\n") + (not text.endswith("\n"))
    # A quote that is never closed swallows the extra line, so that its row ends beyond the last.
    lines = chain(islice(iterate_lines(text), layout.line, None), ["\n"])
    start = layout.line + 1
    with suppress(csv.Error):  # in a long file, such a cell outgrows the parser's limit first
        for row in split_lines(lines, layout.separator):
            end = start + "".join(row).count("\n")
            if end > last_line:
                break
            yield start, row
            start = end + 1
    if start <= last_line:
        raise LagtorchError(f"{source}, line {start}: a quote is never closed. Is the file truncated?")


def _narrowed(row: list[str], layout: TextLayout, where: str) -> list[str]:
    """Fit a row that has more cells than the header, or refuse it."""
    width = len(layout.header)
    if layout.separator == BLANKS:  # splitting at blanks tears each date from its clock time
        row = next(split_lines([_DATE_AND_CLOCK.sub(r'"\1"', " ".join(row))], BLANKS))
    if len(row) < width or "".join(row[width:]).strip():
        raise LagtorchError(
            f"{where} has {len(row)} cells, but the table from line {layout.line or 1} on has {width} columns. "
            f"Name every column, and put quotes round any cell that holds {layout.separator!r}."
        )
    return row
