"""Laying out cells of text for a terminal or for Markdown."""

import re
import shutil
import textwrap
from collections.abc import Iterable, Sequence
from itertools import zip_longest

from lagtorch.results.digits import PLUS_MINUS

_GAP = "  "
_NARROWEST_WRAP = 12
_MARKDOWN_SPECIAL = re.compile(r"[\\`*|<>\[\]&~$]|(?<![^\W_])_|_(?![^\W_])")

Cells = Sequence[Sequence[str]]


def terminal_width() -> int:
    return shutil.get_terminal_size(fallback=(100, 24)).columns


def printable(text: str) -> str:
    """Names come from files, and must not break lines or send the terminal commands."""
    return "".join(character if character.isprintable() else " " for character in text)


def escape_markdown(text: str) -> str:
    return _MARKDOWN_SPECIAL.sub(r"\\\g<0>", printable(text).strip())


def heading(text: str, markdown: bool, width: int) -> str:
    return f"### {escape_markdown(text)}\n" if markdown else textwrap.fill(printable(text), width)


def paragraphs(texts: Iterable[str], markdown: bool, width: int) -> str:
    if markdown:
        return "\n".join(f"- {escape_markdown(text)}" for text in texts)
    return "\n".join(
        textwrap.fill(printable(text), width, subsequent_indent="  ", break_on_hyphens=False) for text in texts
    )


def markdown_table(header: Sequence[str], rows: Cells, numeric: Sequence[bool], bold: Sequence[bool]) -> str:
    def line(cells: Sequence[str], strong: bool) -> list[str]:
        return [f"**{cell}**" if strong and cell else cell for cell in map(escape_markdown, cells)]

    rule = ["---:" if right else ":---" for right in numeric]
    lines = [line(header, False), rule, *map(line, rows, bold)]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def terminal_table(header: Sequence[str], rows: Cells, numeric: Sequence[bool], wrap: int, width: int) -> str:
    """The column with index `wrap` folds its text if the table would be wider than `width`."""
    columns = _columns(header, rows, numeric)
    widths = [max(map(len, column)) for column in columns]
    excess = natural_width(header, rows, numeric) - width
    widths[wrap] = min(widths[wrap], max(widths[wrap] - excess, _NARROWEST_WRAP))
    lines = []
    for row in zip(*columns, strict=True):
        folded = [_fold(cell, widths[wrap]) if index == wrap else [cell] for index, cell in enumerate(row)]
        for cells in zip_longest(*folded, fillvalue=""):
            padded = (c.rjust(w) if right else c.ljust(w) for c, w, right in zip(cells, widths, numeric, strict=True))
            lines.append(_GAP.join(padded).rstrip())
    lines.insert(1, _GAP.join("-" * column_width for column_width in widths))
    return "\n".join(lines)


def natural_width(header: Sequence[str], rows: Cells, numeric: Sequence[bool]) -> int:
    return sum(max(map(len, column)) + len(_GAP) for column in _columns(header, rows, numeric)) - len(_GAP)


def _fold(cell: str, width: int) -> list[str]:
    return textwrap.wrap(cell, width, subsequent_indent=" ") or [""]


def _columns(header: Sequence[str], rows: Cells, numeric: Sequence[bool]) -> list[list[str]]:
    columns = [[printable(row[index]) for row in rows] for index in range(len(header))]
    return [
        [name, *(_align_numbers(cells) if right else cells)]
        for name, cells, right in zip(header, columns, numeric, strict=True)
    ]


def _align_numbers(cells: list[str]) -> list[str]:
    """Pad cells such as "0.33 ± 0.02" so that their decimal points and their intervals line up."""
    parts = []
    for cell in cells:
        value, sign, interval = cell.partition(PLUS_MINUS)
        whole, point, fraction = value.partition(".")
        parts.append((whole, point + fraction, sign + interval))
    widths = [max(map(len, column)) for column in zip(*parts, strict=True)]
    return [left.rjust(widths[0]) + middle.ljust(widths[1]) + right.ljust(widths[2]) for left, middle, right in parts]
