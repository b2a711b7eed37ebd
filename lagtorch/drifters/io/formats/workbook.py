"""Excel workbooks. A sheet is written out as CSV, so that the rules for text find its header and its units."""

import csv
import io
import zipfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from datetime import datetime, timedelta
from functools import cache
from typing import TYPE_CHECKING

from lagtorch.drifters.io.columns.find import holds_fixes
from lagtorch.drifters.io.columns.names import listed
from lagtorch.drifters.io.columns.table import UNWORKED, TrackTable
from lagtorch.drifters.io.formats.text import text_table
from lagtorch.drifters.io.limits import add_within_limit, require_within_limit
from lagtorch.drifters.io.options import ReadOptions
from lagtorch.errors import LagtorchError
from lagtorch.tables.files import File

if TYPE_CHECKING:
    from openpyxl import Workbook

# What else a zip file may be, told by the end of a member's name.
_OTHER_ZIPS = {
    ".kml": "a KMZ file, which holds KML. Unzip it, and convert that: gpsbabel -i kml -f doc.kml -o gpx -F tracks.gpx",
    "workbook.bin": "a binary Excel workbook. Save it as .xlsx or as CSV.",
    "content.xml": "an OpenDocument file. Save it as .xlsx or as CSV.",
    "": "a zip archive. Unpack it first.",
}


def read_workbook(file: File, options: ReadOptions, all_columns: bool) -> list[TrackTable]:
    """Read the chosen sheet. By default that is the longest one with tracks, and any others with the same columns."""
    with file.reading("an Excel workbook"), file.unpacked() as path, path.open("rb") as stream:
        _require_workbook(file.name, zipfile.ZipFile(stream))
        import openpyxl

        book = openpyxl.load_workbook(stream, read_only=True, keep_links=False)
        stored = cache(lambda: openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False))
        titles = [sheet.title for sheet in book.worksheets]
        visible = [sheet.title for sheet in book.worksheets if sheet.sheet_state == "visible"]
        totals = Counter(rows=-1)  # the header is no row
        texts = {}
        spans: set[str] = set()
        for title in visible if options.sheet is None else [_named_sheet(file, titles, str(options.sheet))]:
            texts[title] = _as_csv(_rows(book, stored, title), file.name, totals, spans)
    tables = {
        title: _as_sheet(text_table(text, f"{file.path}, sheet {title!r}", options, all_columns, True), spans)
        for title, text in texts.items()
        if text.strip(", \n")
    }
    if not tables:
        raise LagtorchError(f"{file.path} has no values in {listed(list(texts))}. Its sheets are {listed(titles)}.")
    with_fixes = {title: table for title, table in tables.items() if holds_fixes(table, options)}
    longest = max((with_fixes or tables).values(), key=lambda table: len(table.cells))
    chosen = {title: table for title, table in with_fixes.items() if table.header == longest.header}
    if len(with_fixes) > 1:
        longest.notes.append(
            f"{file.path}: the sheets {listed(list(with_fixes))} hold positions, and {listed(list(chosen))} of them "
            "were read. Choose one with sheet=."
        )
    return [replace(table, short_name=title) for title, table in chosen.items()] if len(chosen) > 1 else [longest]


def _require_workbook(label: str, archive: zipfile.ZipFile) -> None:
    members = archive.namelist()
    if not any(member.endswith("workbook.xml") for member in members):
        kind = next(text for end, text in _OTHER_ZIPS.items() if any(member.endswith(end) for member in [*members, ""]))
        raise LagtorchError(f"{label} is {kind}")
    # A member cannot unpack to more than it declares.
    require_within_limit(label, sum(member.file_size for member in archive.infolist()), "bytes of text")


def _named_sheet(file: File, titles: list[str], wanted: str) -> str:
    numbered = {str(number): title for number, title in enumerate(titles, 1)}
    spellings = numbered | {title.strip().casefold(): title for title in titles}
    if wanted.strip().casefold() not in spellings:
        raise LagtorchError(f"{file.path} has no sheet {wanted!r}. Its sheets are {listed(titles)}.")
    return spellings[wanted.strip().casefold()]


def _rows(book: "Workbook", stored: Callable[[], "Workbook"], title: str) -> Iterator[list[object]]:
    """Give a sheet's values. openpyxl reads either formulas or their `stored` values, so formulas take two passes."""
    book[title].reset_dimensions()  # some programs declare them wrongly
    results = None
    for number, row in enumerate(book[title].iter_rows(), 1):
        if results is None and any(cell.data_type == "f" for cell in row):
            stored()[title].reset_dimensions()
            results = stored()[title].iter_rows(min_row=number)
        pairs = zip(row, row if results is None else next(results), strict=True)
        # A formula whose result is an empty text has no value either, but it has the type "str".
        yield [
            UNWORKED if cell.data_type == "f" and result.value is None and result.data_type != "str" else result.value
            for cell, result in pairs
        ]


def _as_sheet(table: TrackTable, spans: set[str]) -> TrackTable:
    """Mark the times whose cells are formatted as spans, since their text alone could be a clock's."""
    elapsed = [name for name in table.time_names() if not table.unit(name) and set(table.sample(name)) & spans]
    return replace(table, row_word="row", attributes={name: {"units": "elapsed"} for name in elapsed})


def _as_csv(rows: Iterable[list[object]], label: str, totals: Counter[str], spans: set[str]) -> str:
    """Write one line for each row, within the limits, and add the text of each span of time to `spans`."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in rows:
        add_within_limit(label, totals, 1, "rows")
        add_within_limit(label, totals, len(row), "array cells")
        # One stored text can fill any number of cells.
        add_within_limit(label, totals, sum(len(cell) for cell in row if isinstance(cell, str)), "bytes of text")
        spans.update(_cell_text(cell) for cell in row if isinstance(cell, timedelta))
        writer.writerow(map(_cell_text, row))
    return text.getvalue().replace('\n""\n', "\n\n")


def _cell_text(cell: object) -> str:
    if cell is None:
        return ""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    if isinstance(cell, timedelta) and timedelta(0) <= cell < timedelta(days=1):  # a clock time, formatted as a span
        return str((datetime.min + cell).time())
    return " ".join(str(cell).split())
