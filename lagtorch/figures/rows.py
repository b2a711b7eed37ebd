"""The rows of a leaderboard as figures show them: ranked, named, and each with a look of its own."""

import logging
import math
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, replace

import matplotlib
from matplotlib.lines import Line2D

from lagtorch.figures.drawing import LineStyle, legend_entry
from lagtorch.figures.looks import Look, assign_looks
from lagtorch.figures.style import plain
from lagtorch.results.display.ranked import DAGGER, outdated_legend
from lagtorch.results.ranking import can_lead, ranked_tables
from lagtorch.results.rows import DEFAULT, ProblemKey, Row, RowKey, with_source
from lagtorch.versions import SCORES

_DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)))
_FILLS = ("full", "none", "left", "right", "top", "bottom")
_THIN_MARKERS = "*pPXdhH"

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class DrawnRow:
    """A row of a leaderboard and its look. `variant` counts the rows of one filter in its table."""

    summary: Row
    look: Look
    variant: int

    @property
    def key(self) -> RowKey:
        return self.summary.key

    @property
    def name(self) -> str:
        return row_name(self.key, bool(self.summary.looks_ahead), self.summary.source)

    def stacked_name(self, width: int = 20) -> str:
        """Fold the name for a narrow place."""
        return "\n".join(plain(line, width) for line in textwrap.wrap(self.name, width, max_lines=3, placeholder="…"))

    @property
    def ranked(self) -> bool:
        """Whether the row has a rank."""
        return can_lead(self.summary)

    @property
    def trouble(self) -> str:
        """Either "diverged" or "failed" if any seed did so, or else empty."""
        statuses = {result.status for result in self.summary.results.values()} - {"ok"}
        return min(statuses, default="diverged" if self.summary.unfinished else "")  # a summary has only their count

    @property
    def trouble_note(self) -> str:
        """The `trouble`, and on how many seeds if not on all."""
        count = sum(result.status == self.trouble for result in self.summary.results.values())
        seeds = self.summary.seeds
        return self.trouble if count == seeds else f"{self.trouble} on {count} of {seeds} seeds"

    def mean(self, score: str) -> float:
        """Give a score's mean. It is NaN if a seed did not finish, since the others would flatter the filter."""
        return self.summary.means[score].mean if self.has(score) else math.nan

    def half_width(self, score: str) -> float:
        return self.summary.means[score].half_width if self.has(score) else math.nan

    def has(self, score: str) -> bool:
        """Say whether the row has this score, and all its seeds finished."""
        return score in self.summary.means and not self.trouble

    def style(self, variant: int | None = None) -> LineStyle:
        """Give the style of its line. Rows of one filter share colour and marker, and differ in dash and fill."""
        variant = self.variant if variant is None else variant
        return {
            "color": self.look.color,
            "marker": self.look.marker,
            "markersize": matplotlib.rcParams["lines.markersize"] * (1.27 if self.look.marker in _THIN_MARKERS else 1),
            "markeredgewidth": 0.9 if variant else 0,
            "fillstyle": _FILLS[variant % len(_FILLS)],
            "linestyle": _DASHES[variant % len(_DASHES)],
        }

    def legend_entry(self) -> Line2D:
        return legend_entry(plain(self.name), **self.style())


def row_name(key: RowKey, looks_ahead: bool, source: str) -> str:
    """Name a filter with its options and its marks, as figures do."""
    name = f"{key.filter} {DAGGER}" if looks_ahead else key.filter
    return with_source(name if key.options == DEFAULT else f"{name} ({key.options})", source)


def listing_order(key: RowKey) -> tuple[str, bool, list[int | str]]:
    """Sort rows by filter, then the default options first, and members=20 before members=100."""
    pieces = re.split(r"([0-9]+)", key.options)
    return key.filter, key.options != DEFAULT, [int(piece) if i % 2 else piece for i, piece in enumerate(pieces)]


def _without_outdated_scores(row: Row) -> Row:
    """A figure travels without a table's notes, so it shows only scores of today's definitions."""
    outdated = row.outdated_scores
    return replace(row, means={score: mean for score, mean in row.means.items() if score not in outdated})


def drawn_tables(summaries: Sequence[Row]) -> dict[ProblemKey, list[DrawnRow]]:
    """Rank rows into tables, in the leaderboard's order. No two filters among them share a colour."""
    looks = assign_looks(row.key.filter for row in summaries)
    for note in outdated_legend(summaries, SCORES):
        log.warning("%s The figures leave them out.", note)
    tables: dict[ProblemKey, list[DrawnRow]] = {}
    for problem, ranked in ranked_tables(map(_without_outdated_scores, summaries)).items():
        listed = sorted((row.key for row in ranked), key=lambda key: (key.published, listing_order(key)))
        tables[problem] = []
        for row in ranked:
            variant = [key for key in listed if key.filter == row.key.filter].index(row.key)
            tables[problem].append(DrawnRow(row, looks[row.key.filter], variant))
    return tables
