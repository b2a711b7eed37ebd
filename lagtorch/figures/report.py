"""The benchmark's page: leaderboards, how to read them, figures, and what made them."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from typing import NamedTuple

from lagtorch.figures.glossary import readings
from lagtorch.figures.page import Picture, installed_versions, render_page
from lagtorch.results.display import FormattedTable, formatted_tables
from lagtorch.results.store import Record

_FURTHER = ("rmse_", "corr_", "signal", "dispersion", "error_")
_MOST_OPEN = 3  # tables; of more, only those with close-ups are open at first
_PRIVATE = ("cwd", "folders")  # the page may be passed on


class Section(NamedTuple):
    heading: str
    pictures: list[Picture]
    failures: list[str]


class _Board(NamedTuple):
    """A leaderboard's main scores, and its further ones if it has any."""

    main: FormattedTable
    further: FormattedTable | None
    errors: list[str]
    folded: bool


def render_report(
    records: Sequence[Record], sections: dict[str, list[Section]], left_out: Collection[tuple[str, str, int]]
) -> bytes:
    """`sections` is by experiment, "" for figures that span several. `left_out` holds the cases with no close-ups."""
    tables = formatted_tables(records)
    folded = left_out if len(tables) > _MOST_OPEN else ()
    return render_page(
        "report.html",
        title="lagtorch report",
        boards=[_board(table, records, folded) for table in tables],
        legend=list(dict.fromkeys(line for table in tables for line in table.legend)),
        readings=readings({name for table in tables for name in table.header}),
        sections=sections,
        left_out=len(left_out),
        commands=list(dict.fromkeys(r.command for r in sorted(records, key=lambda r: r.created) if r.command)),
        provenance=_provenance(records),
    )


def _board(table: FormattedTable, records: Sequence[Record], folded: Collection[tuple[str, str, int]]) -> _Board:
    case = (table.experiment, table.setting, table.tracers)
    further = [name for name in table.header if name.startswith(_FURTHER)]
    # The score that decides the rank comes early, to be in view on a phone.
    first = [name for name in ("rank", "filter", "rmse", "seeds") if name in table.header]
    main = _columns(table, [*first, *(name for name in table.header if name not in first + further)])
    errors = dict.fromkeys(f"{r.filter} {r.status}: {r.error}" for r in records if r.error and r.row[:3] == case)
    return _Board(main, _columns(table, ["filter", *further]) if further else None, list(errors), case in folded)


def _columns(table: FormattedTable, names: list[str]) -> FormattedTable:
    places = [table.header.index(name) for name in names]
    rows = [[row[place] for place in places] for row in table.rows]
    return replace(table, header=names, rows=rows, numeric=[table.numeric[place] for place in places])


def _provenance(records: Sequence[Record]) -> dict[str, str]:
    """Every value that the results were made with, since they may come from several runs."""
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
