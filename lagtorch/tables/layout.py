"""Finding a table's separator and its header among titles and comments."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from statistics import median_high
from typing import NamedTuple

from lagtorch.tables.write import unguard

BLANKS = " "
_SEPARATORS = (",", ";", "\t", "|", BLANKS)
COMMENT_MARKS = ("#", "%", "//")

# A short look settles most files, which keeps a folder of thousands quick.
_LINES_SEARCHED = (30, 1000)
_ROWS_CHECKED = 9
_USUAL_NAMES = 3  # a line with this many known names is almost surely a header
_VALUE = re.compile(r"[-+NSEW]? ?\.?\d")


class TextLayout(NamedTuple):
    """Where a table starts, and how its lines are split."""

    separator: str
    line: int  # how many lines come before the values, the header included
    header: list[str]  # all empty if the table has none
    recognised: int  # how many of its names the caller knows


def iterate_lines(text: str) -> Iterator[str]:
    """Give the lines with their ends, without a second copy of the text."""
    return (match.group() for match in re.finditer(r".*\n|.+", text))


def split_lines(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    """Give one list of cells for each row. A quoted cell may span lines."""
    if separator == BLANKS:
        lines = (line.replace("\t", " ").replace("\N{NO-BREAK SPACE}", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def header_names(row: list[str]) -> list[str]:
    """Turn the cells of a row into names: with single blanks, and without the empty cells at its end."""
    names = [unguard(" ".join(cell.split())) for cell in row]
    return names[: _width(names)]


def find_layout(text: str, known: Callable[[str], bool], chosen: str | None) -> TextLayout | None:
    """Try each early line as the header under each separator, and return the likeliest.

    Args:
        text: The whole file.
        known: Says whether a name is one of the columns sought.
        chosen: The separator, if the user named one.

    Returns:
        The layout, or None if the text is empty.
    """
    layout = None
    for depth in _LINES_SEARCHED:
        lines = list(islice(iterate_lines(text), depth))
        present = [chosen] if chosen else [mark for mark in _SEPARATORS if mark in "".join([*lines, ",", BLANKS])]
        candidates = [candidate for separator in present for candidate in _candidates(lines, separator, known)]
        layout = max(candidates, key=lambda candidate: candidate[0])[1] if candidates else None
        if layout and layout.recognised >= _USUAL_NAMES and not _is_comment(lines[layout.line - 1]):
            break
    return layout


def _candidates(
    lines: list[str], separator: str, known: Callable[[str], bool]
) -> Iterator[tuple[tuple[int, ...], TextLayout]]:
    """Give the layout that each line would make as the start of the table, with its merit. The highest wins."""
    rows = [(number, row) for number, line in enumerate(lines, 1) if _width(row := _split_alone(line, separator))]
    widths = [0 if _is_comment(lines[number - 1]) else _width(row) for number, row in rows]
    for index, (number, row) in enumerate(rows):
        names = header_names(row)
        below = [width for width in widths[index + 1 : index + 60] if width]
        width_below = median_high(below[:_ROWS_CHECKED] or [len(names)])
        names += [""] * (min(len(row), width_below) - len(names))  # nameless last columns that hold values
        has_columns = min(len(names), width_below) > 1
        hits = len({name for name in names if name and known(name)})
        if hits < 2 or not has_columns:
            hits = 0
        if hits and index and widths[index - 1] > 1:
            # A name in a cell that is merged over two rows of headings stands in the upper one.
            upper = header_names(rows[index - 1][1]) + [""] * len(names)
            names = [name or (above if known(above) else "") for name, above in zip(names, upper, strict=False)]
            hits = len(set(filter(known, names)))
        layout = TextLayout(separator, number, names, hits)
        if not hits and _are_values(names):
            layout = TextLayout(separator, number - 1, [""] * max(len(names), *below, 0), hits)
        merit = (  # the weightiest reason comes first
            min(hits, _USUAL_NAMES),
            has_columns,
            separator != BLANKS,  # splitting "Buoy ID, Time" at blanks would find more known names, but wrong ones
            not all(name.endswith((",", ";")) for name in names[:-1]),  # as when "id,<tab>time" is split at tabs
            hits,
            widths[index] > 0,  # it is no comment
            len(layout.header) >= width_below,
            -number,
            separator != ",",  # commas that stand beside another separator are decimal marks
            len(names),
        )
        yield merit, layout


def _are_values(cells: list[str]) -> bool:
    """Whether a row is mostly numbers and dates. A row that counts its own columns is a header."""
    counts_columns = any(cells == [str(start + place) for place in range(len(cells))] for start in (0, 1))
    return sum(bool(_VALUE.match(cell)) for cell in cells) >= min(3, len(cells) / 2) and not counts_columns


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(COMMENT_MARKS)


def _split_alone(line: str, separator: str) -> list[str]:
    """Split one line on its own, without any comment mark. A quote left open in a title then does no harm."""
    try:
        return next(split_lines([line.lstrip(" ").lstrip("#%/")], separator), [])
    except csv.Error:
        return []


def _width(row: list[str]) -> int:
    """Count the cells, without the empty ones that pad the row."""
    width = len(row)
    while width and not row[width - 1].strip():
        width -= 1
    return width
