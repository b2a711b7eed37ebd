"""The report: leaderboards, how to read them, figures, and what made them, on one page."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from datetime import UTC, datetime
from typing import NamedTuple

from lagtorch import catalog
from lagtorch.figures.glossary import readings
from lagtorch.figures.page import Picture, installed_versions, render_page
from lagtorch.results.display.layout import TextTable, is_numeric
from lagtorch.results.display.ranked import ranked_table
from lagtorch.results.published import with_published
from lagtorch.results.ranking import ranked_tables
from lagtorch.results.rows import ProblemKey, Row, RowKey, records_by_row, rows_of
from lagtorch.results.scores import family_and_part
from lagtorch.results.store import Record

# The score that decides the rank comes early, to be in view on a phone.
_FIRST = ("rank", "filter", "rmse", "source", "seeds")
_FURTHER = ("signal", "dispersion", "error_d", "error_sigma")  # these and the scores of parts are folded away
_MOST_OPEN = 3  # tables; of more, only those with close-ups are open at first
_PRIVATE = ("cwd", "folders")  # the page may be passed on


class Section(NamedTuple):
    """Figures under one heading, and the messages of those that could not be drawn."""

    heading: str
    pictures: list[Picture]
    failures: list[str]


class _Board(NamedTuple):
    main: TextTable
    further: TextTable | None
    sentences: list[str]
    errors: list[str]
    folded: bool


def render_report(
    records: Sequence[Record], sections: dict[str, list[Section]], left_out: Collection[ProblemKey], published: bool
) -> bytes:
    """Write the report as HTML.

    Args:
        records: All results.
        sections: The figures of each experiment, and under "" those that span several.
        left_out: The tables that have no close-ups.
        published: Whether the table of a challenge has the published rows too.
    """
    all_rows, notes = with_published(rows_of(records)) if published else (rows_of(records), [])
    tables = ranked_tables(all_rows)
    by_row = records_by_row(records)
    folded = left_out if len(tables) > _MOST_OPEN else ()
    boards = [_board(rows, by_row, problem in folded) for problem, rows in tables.items()]
    columns = {score for record in records for score in record.scores}
    columns.update(name for board in boards for name in board.main.columns)
    return render_page(
        "report.html",
        title="lagtorch report",
        boards=boards,
        is_numeric=is_numeric,
        legend=list(dict.fromkeys(line for board in boards for line in board.main.legend)) + notes,
        readings=readings(columns),
        sections=sections,
        left_out=len(left_out),
        commands=list(dict.fromkeys(r.command for r in sorted(records, key=lambda r: r.created) if r.command)),
        provenance=_provenance(records),
    )


def _board(rows: list[Row], by_row: dict[RowKey, list[Record]], folded: bool) -> _Board:
    table = ranked_table(rows)
    further = [name for name in table.columns if name in _FURTHER or family_and_part(name)[1]]
    main = table.select([*_FIRST, *(name for name in table.columns if name not in further)])
    sentences = [_describe(row, by_row[row.key]) for row in rows]
    errors = dict.fromkeys(f"{r.filter} {r.status}: {r.error}" for row in rows for r in by_row[row.key] if r.error)
    folded_away = table.select(["filter", "source", *further]) if further else None
    return _Board(main, folded_away, sentences, list(errors), folded)


def _describe(row: Row, records: list[Record]) -> str:
    """Say what a filter is. A submitted one is none of ours, whatever it is called."""
    folders = records[-1].provenance.get("folders", ()) if records else ()
    return "" if row.submitted else catalog.describe("filters", row.key.filter, folders)


def _provenance(records: Sequence[Record]) -> dict[str, str]:
    """List every value that the results were made with, since they may come from several runs."""
    values: dict[str, set[str]] = defaultdict(set)
    for record in records:
        facts = dict(record.provenance)
        for name, value in (facts.pop("versions", {}) | facts).items():
            if name not in _PRIVATE:
                values[name].add(str(value))
    drawing = installed_versions("lagtorch", "matplotlib", "seaborn")
    return {
        "Results": ", ".join(f"{name} {' and '.join(sorted(texts))}" for name, texts in values.items()),
        "This page": ", ".join([f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC", *map(" ".join, drawing.items())]),
    }
