"""Finding a table's separator and its header among titles and comments."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from statistics import median_high
from typing import NamedTuple

from lagtorch.tables.write import unguard

BLANKS = " "
SEPARATORS = (",", ";", "\t", "|", BLANKS)
COMMENT_MARKS = ("#", "%", "//")

# A short look settles most files, which keeps a folder of thousands quick.
_LINES_SEARCHED = (30, 1000)
_ROWS_CHECKED = 9
_DATE_AND_CLOCK = re.compile(r"(?<!\S)(\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4} \d{1,2}:\d\d\S*(?: (?:[AP]M|UTC))?)(?!\S)")


class Layout(NamedTuple):
    separator: str
    line: int  # of the header, from 1
    header: list[str]
    recognised: int  # names in it that the caller knows


def iterate_lines(text: str) -> Iterator[str]:
    """The lines with their ends, without a second copy of the text."""
    return (match.group() for match in re.finditer(r".*\n|.+", text))


def split_lines(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    """One list of cells for each row. A quoted cell may span lines."""
    if separator == BLANKS:
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def join_timestamps(row: list[str]) -> list[str]:
    """Rejoin each date and clock time that splitting at blanks tore apart."""
    return next(split_lines([_DATE_AND_CLOCK.sub(r'"\1"', " ".join(row))], BLANKS))


def header_names(row: list[str]) -> list[str]:
    names = [unguard(" ".join(cell.split())) for cell in row]
    return names[: _width(names)]


def find_layout(text: str, known: Callable[[str], bool], separators: Sequence[str]) -> Layout | None:
    """The likeliest header in `text`: above rows that fit it, and with the most names that are `known`."""
    layout = None
    for depth in _LINES_SEARCHED:
        lines = list(islice(iterate_lines(text), depth))
        present = [separators[0], *(mark for mark in separators[1:] if mark == BLANKS or mark in "".join(lines))]
        candidates = [candidate for separator in present for candidate in _candidates(lines, separator, known)]
        layout = max(candidates, key=lambda candidate: candidate[0])[1] if candidates else None
        if layout and layout.recognised > 2 and not _is_comment(lines[layout.line - 1]):
            break
    return layout


def _candidates(lines: list[str], separator: str, known: Callable[[str], bool]) -> Iterator[tuple[tuple, Layout]]:
    rows = [(number, row) for number, line in enumerate(lines, 1) if _width(row := _split_alone(line, separator))]
    commented = [_is_comment(lines[number - 1]) for number, _ in rows]
    for index, (number, row) in enumerate(rows):
        names = header_names(row)
        below = [_width(rows[i][1]) for i in range(index + 1, min(index + 60, len(rows))) if not commented[i]]
        width_below = median_high(below[:_ROWS_CHECKED] or [len(names)])
        names += [""] * (min(len(row), width_below) - len(names))  # nameless last columns that hold values
        hits = len({name for name in names if name and known(name)})
        tabular = min(len(names), width_below) > 1
        merit = (hits if tabular and hits > 1 else 0, tabular, separator != BLANKS, not commented[index])
        yield (*merit, len(names) >= width_below, -number, len(names)), Layout(separator, number, names, merit[0])


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(COMMENT_MARKS)


def _split_alone(line: str, separator: str) -> list[str]:
    """The cells of one line, less any comment mark, whatever quotes the lines above left open."""
    try:
        return next(split_lines([line.lstrip(" ").lstrip("#%/")], separator), [])
    except csv.Error:
        return []


def _width(row: list[str]) -> int:
    """The number of cells, without the empty ones that pad the row."""
    width = len(row)
    while width and not row[width - 1].strip():
        width -= 1
    return width
