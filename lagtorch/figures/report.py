"""The benchmark's page: leaderboards, how to read them, figures, and what made them."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import NamedTuple

from lagtorch.figures.glossary import readings
from lagtorch.figures.page import Picture, installed_versions, render_page
from lagtorch.results.display import FormattedTable, formatted_tables
from lagtorch.results.store import Record


class Section(NamedTuple):
    heading: str
    pictures: list[Picture]
    failures: list[str]


class _Board(NamedTuple):
    """A leaderboard's main scores, and the scores of parts of the flow if it has any."""

    main: FormattedTable
    parts: FormattedTable | None
    errors: list[str]


def render_report(records: Sequence[Record], sections: dict[str, list[Section]], left_out: int) -> bytes:
    """`sections` is by experiment, with "" for figures that span several. `left_out` counts cases with no close-ups."""
    tables = formatted_tables(records)
    meanings = readings({name for table in tables for name in table.header})
    boards = defaultdict(list)
    for table in tables:
        boards[table.experiment].append(_board(table, records))
    return render_page(
        "report.html",
        title="lagtorch report",
        boards=boards,
        legend=list(dict.fromkeys(line for table in tables for line in table.legend)),
        readings=meanings,
        sections=sections,
        left_out=left_out,
        commands=list(dict.fromkeys(r.command for r in sorted(records, key=lambda r: r.created) if r.command)),
        provenance=_provenance(records),
    )


def _board(table: FormattedTable, records: Sequence[Record]) -> _Board:
    parts = [name for name in table.header if name.startswith(("rmse_", "corr_", "signal_", "dispersion_"))]
    main = table.select(name for name in table.header if name not in parts)
    own = [record for record in records if record.row[:3] == (table.experiment, table.setting, table.tracers)]
    errors = dict.fromkeys(f"{record.filter} {record.status}: {record.error}" for record in own if record.error)
    return _Board(main, table.select(["filter", *parts]) if parts else None, list(errors))


def _provenance(records: Sequence[Record]) -> dict[str, str]:
    """Every value that the results were made with, since they may come from several runs."""
    values: dict[str, dict[str, None]] = defaultdict(dict)
    for record in records:
        for name, value in record.provenance.items():
            for inner, text in value.items() if isinstance(value, dict) else [(name, value)]:
                values[inner][str(text)] = None
    drawn_with = ", ".join(" ".join(pair) for pair in installed_versions("lagtorch", "matplotlib", "seaborn").items())
    written = f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC, with {drawn_with}"
    return {name: ", ".join(texts) for name, texts in values.items()} | {"this page": written}
