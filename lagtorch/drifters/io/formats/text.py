"""Text tables."""

import re

from lagtorch.drifters.io.columns import names
from lagtorch.drifters.io.columns.find import useful_columns
from lagtorch.drifters.io.columns.table import TrackTable
from lagtorch.drifters.io.options import ReadOptions
from lagtorch.tables.files import File
from lagtorch.tables.read import parse_table


def read_text(file: File, options: ReadOptions, all_columns: bool) -> list[TrackTable]:
    """Read the one table of a text file."""
    return [text_table(file.text(options.encoding), file.name, options, all_columns)]


def text_table(text: str, label: str, options: ReadOptions, all_columns: bool, is_sheet: bool = False) -> TrackTable:
    """Find the table in a text. Its header is the line with the most usual names, or names that the user gave."""
    given = {part for name in map(str, options.columns.values()) for part in (name, *name.split("+"))}
    given_words = {names.words(name) for name in given if not name.isdecimal()} - {()}

    def known(name: str) -> bool:
        is_name = re.match(r"[\W\d]{0,2}[^\W\d]", name) is not None  # saves time on the values that are tried
        return (is_name and names.is_known(name)) or bool(given_words and names.words(name) in given_words)

    def choose(header: list[str]) -> list[str]:
        return header if all_columns else useful_columns(header, options, {})

    separator = "," if is_sheet else options.separator
    return TrackTable(**vars(parse_table(text, label, known, choose, separator, options.decimal, is_sheet)))
