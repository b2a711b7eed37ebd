"""Laying out tables of text for a terminal, for Markdown and for LaTeX."""

import re
import shutil
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from itertools import zip_longest

from lagtorch.results.digits import PLUS_MINUS

_TEXT_COLUMNS = ("filter", "source", "knows", "seeds", "95% interval", "test", "verdict")
_GAP = "  "
_NARROWEST_NAMES = 12
_MARKDOWN_SPECIAL = re.compile(r"[\\`*|<>\[\]&~$]|(?<![^\W_])_|_(?![^\W_])")
_LATEX_SPECIAL = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "±": r"$\pm$", "†": r"\dag{}"}
    # At the start of a line these would be read as arguments of the \\ before them.
    | {"*": "{*}", "[": "{[}"}
)


@dataclass(frozen=True)
class TextTable:
    """A table of plain text.

    Attributes:
        columns: The cells of each column, under its name. One column is called "filter".
        bold: The cells to stress, as (column, line).
        legend: Sentences that explain the table.
    """

    title: str
    columns: dict[str, list[str]]
    bold: Collection[tuple[str, int]] = ()
    legend: list[str] = field(default_factory=list)

    def select(self, names: Iterable[str]) -> "TextTable":
        return replace(self, columns={name: self.columns[name] for name in names if name in self.columns})

    def lines(self) -> list[list[tuple[str, str, bool]]]:
        """Give the cells line by line, each as its column, its text, and whether it is bold."""
        return [
            [(name, cells[line], (name, line) in self.bold) for name, cells in self.columns.items()]
            for line in range(len(self.columns["filter"]))
        ]

    def width(self, longest_name: int | None = None) -> int:
        """Count the characters that it takes in a terminal, if filters' names fold at `longest_name`."""
        names = [name[:longest_name] for name in self.columns["filter"]]
        columns = _aligned(self.columns | {"filter": names})
        return sum(max(map(len, cells)) + len(_GAP) for cells in columns.values()) - len(_GAP)


def is_numeric(column: str) -> bool:
    return column not in _TEXT_COLUMNS


class TableLayout(ABC):
    """A way to write tables.

    Attributes:
        width: The room in characters, or None if there is no limit.
        has_bold: Whether cells can be bold.
        is_for_paper: Whether bold marks the best value of each score, and not the leading rows.
    """

    width: int | None = None
    has_bold = True
    is_for_paper = False

    @abstractmethod
    def table(self, table: TextTable) -> str:
        """Write a table under its title, without its legend."""

    @abstractmethod
    def notes(self, sentences: Iterable[str]) -> str:
        """Write a list of remarks."""

    def page(self, tables: list[TextTable]) -> str:
        """Write tables, and then one legend for them all."""
        legend = dict.fromkeys(sentence for table in tables for sentence in table.legend)
        return "\n\n".join([*map(self.table, tables), self.notes(legend)])


class Terminal(TableLayout):
    """Aligned columns, in which the names of filters fold if the table would be too wide."""

    width: int
    has_bold = False

    def __init__(self, width: int | None = None) -> None:
        self.width = width or shutil.get_terminal_size(fallback=(100, 24)).columns

    def table(self, table: TextTable) -> str:
        columns = _aligned(table.columns)
        widths = {name: max(map(len, cells)) for name, cells in columns.items()}
        room_for_names = widths["filter"] - (table.width() - self.width)
        widths["filter"] = min(widths["filter"], max(room_for_names, _NARROWEST_NAMES))
        lines = []
        for line in zip(*columns.values(), strict=True):
            folded = [
                textwrap.wrap(cell, widths[name], subsequent_indent=" ") if name == "filter" else [cell]
                for name, cell in zip(columns, line, strict=True)
            ]
            for cells in zip_longest(*folded, fillvalue=""):
                padded = [
                    cell.rjust(widths[name]) if is_numeric(name) else cell.ljust(widths[name])
                    for name, cell in zip(columns, cells, strict=True)
                ]
                lines.append(_GAP.join(padded).rstrip())
        rule = _GAP.join("-" * width for width in widths.values())
        return "\n".join([textwrap.fill(_printable(table.title), self.width), lines[0], rule, *lines[1:]])

    def notes(self, sentences: Iterable[str]) -> str:
        wrapper = textwrap.TextWrapper(self.width, subsequent_indent="  ", break_on_hyphens=False)
        return "\n".join(wrapper.fill(_printable(sentence)) for sentence in sentences)


class Markdown(TableLayout):
    """Tables as GitHub and MkDocs read them."""

    def table(self, table: TextTable) -> str:
        header = [self._escape(name) for name in table.columns]
        rule = ["---:" if is_numeric(name) else ":---" for name in table.columns]
        body = [[self._escape(text, bold) for _, text, bold in line] for line in table.lines()]
        lines = [f"| {' | '.join(cells)} |" for cells in (header, rule, *body)]
        return "\n".join([f"### {self._escape(table.title)}", "", *lines])

    def notes(self, sentences: Iterable[str]) -> str:
        return "\n".join(f"- {self._escape(sentence)}" for sentence in sentences)

    @staticmethod
    def _escape(text: str, bold: bool = False) -> str:
        text = _MARKDOWN_SPECIAL.sub(r"\\\g<0>", _printable(text).strip())
        return f"**{text}**" if bold and text else text


class Latex(TableLayout):
    """A `tabular` for each table, with the rules of the booktabs package. Titles and remarks are comments."""

    width = 72  # about what a page holds
    is_for_paper = True

    def table(self, table: TextTable) -> str:
        alignment = "".join("r" if is_numeric(name) else "l" for name in table.columns)
        header = " & ".join(map(self._escape, table.columns))
        body = [" & ".join(self._escape(text, bold) for _, text, bold in line) + r" \\" for line in table.lines()]
        opening = [self.notes([table.title]), rf"\begin{{tabular}}{{{alignment}}}", r"\toprule"]
        return "\n".join([*opening, header + r" \\", r"\midrule", *body, r"\bottomrule", r"\end{tabular}"])

    def notes(self, sentences: Iterable[str]) -> str:
        return "\n".join(f"% {_printable(sentence)}" for sentence in sentences)

    @staticmethod
    def _escape(text: str, bold: bool = False) -> str:
        text = re.sub(r"^-(?=\d)", "$-$", _printable(text).translate(_LATEX_SPECIAL))
        return rf"\textbf{{{text}}}" if bold else text


def _printable(text: str) -> str:
    """Blank out control characters. Names come from files, and must not break lines or send the terminal commands."""
    return "".join(character if character.isprintable() else " " for character in text)


def _aligned(columns: dict[str, list[str]]) -> dict[str, list[str]]:
    """Put each column's name above its cells, and line up its numbers."""
    return {
        name: [_printable(text) for text in (name, *(_align_numbers(cells) if is_numeric(name) else cells))]
        for name, cells in columns.items()
    }


def _align_numbers(cells: list[str]) -> list[str]:
    """Pad cells such as "0.33 ± 0.02" so that their decimal points and their intervals line up."""
    parts = []
    for cell in cells:
        value, sign, interval = cell.partition(PLUS_MINUS)
        whole, point, fraction = value.partition(".")
        parts.append((whole, point + fraction, sign + interval))
    widths = [max(map(len, column)) for column in zip(*parts, strict=True)]
    return [left.rjust(widths[0]) + middle.ljust(widths[1]) + right.ljust(widths[2]) for left, middle, right in parts]
