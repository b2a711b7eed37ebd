"""The tables of a leaderboard as figures need them: ranked rows, with their looks and their stored arrays."""

import logging
import math
import re
import textwrap
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import matplotlib
import numpy as np
from matplotlib.lines import Line2D

from lagtorch.figures.drawing import LineStyle, legend_entry
from lagtorch.figures.flow.modes import Modes
from lagtorch.figures.looks import Look, assign_looks
from lagtorch.figures.style import plain
from lagtorch.results.display.ranked import DAGGER, outdated_legend
from lagtorch.results.ranking import can_lead, ranked_tables
from lagtorch.results.rows import DEFAULT, ProblemKey, Row, RowKey, records_by_row, rows_of
from lagtorch.results.store import Arrays, Record, Store
from lagtorch.versions import SCORES

_DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)))
_FILLS = ("full", "none", "left", "right", "top", "bottom")
_THIN_MARKERS = "*pPXdhH"
# The series that are computed as a score is, and so have its version.
_SCORE_OF_SERIES = dict.fromkeys(("spread_by_time", "pit", "probe_std"), "spread_skill") | {"error_by_time": "rmse"}

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class StoredRow:
    """A row of a leaderboard, and the records behind it. `variant` counts the rows of one filter in its table."""

    store: Store
    summary: Row
    records: list[Record]
    look: Look
    variant: int

    @property
    def key(self) -> RowKey:
        return self.summary.key

    @property
    def name(self) -> str:
        return row_name(self.key, bool(self.summary.looks_ahead))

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
        return min((record.status for record in self.records if record.status != "ok"), default="")

    @property
    def trouble_note(self) -> str:
        """The `trouble`, and on how many seeds if not on all."""
        count = sum(record.status == self.trouble for record in self.records)
        return self.trouble if count == len(self.records) else f"{self.trouble} on {count} of {len(self.records)} seeds"

    def mean(self, score: str) -> float:
        """Give a score's mean. It is NaN if a seed did not finish, since the others would flatter the filter."""
        return self.summary.means[score].mean if self.has(score) else math.nan

    def half_width(self, score: str) -> float:
        return self.summary.means[score].half_width if self.has(score) else math.nan

    def has(self, score: str) -> bool:
        """Say whether the row has this score, and all its seeds finished."""
        return score in self.summary.means and not self.trouble

    @cached_property
    def arrays(self) -> dict[int, Arrays]:
        """The arrays of each seed that finished, less those of an outdated definition."""
        outdated = [name for name, score in _SCORE_OF_SERIES.items() if self.summary.version_of(score) != SCORES[score]]
        stored = {record.seed: self.store.arrays(record) for record in self.records if record.status == "ok"}
        return {
            seed: {name: array for name, array in arrays.items() if name not in outdated}
            for seed, arrays in stored.items()
        }

    def series(self, name: str) -> list[np.ndarray]:
        """Give the array `name` of each seed that has it, or none if a seed did not finish."""
        return [arrays[name] for arrays in self.arrays.values() if name in arrays and not self.trouble]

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


class Window(NamedTuple):
    """The states `[W, n]` of a truth or an estimate at the W frames that were stored, and their modes."""

    modes: Modes
    states: np.ndarray


@dataclass(frozen=True)
class Example:
    """The one seed of a table whose truth and estimates were kept. Rows that diverged on it have empty arrays."""

    seed: int
    truth: Arrays
    estimates: dict[StoredRow, Arrays]

    @cached_property
    def true(self) -> Window:
        """The true flow."""
        return Window(Modes.of(self.truth), self.truth["window_states"])

    @cached_property
    def windows(self) -> dict[StoredRow, Window]:
        """The estimated flow of each row that kept it."""
        kept = [(row, arrays) for row, arrays in self.estimates.items() if "window_mean" in arrays]
        return {row: Window(Modes.of(arrays), arrays["window_mean"]) for row, arrays in kept}

    def holding(self, name: str) -> list[StoredRow]:
        """List the rows that kept the array `name`."""
        return [row for row, arrays in self.estimates.items() if name in arrays]


@dataclass(frozen=True, eq=False)
class StoredTable:
    """The rows of one problem, from best to worst."""

    store: Store
    problem: ProblemKey
    rows: list[StoredRow]

    @property
    def records(self) -> list[Record]:
        return [record for row in self.rows for record in row.records]

    @cached_property
    def example(self) -> Example | None:
        """The seed for which most rows kept their estimate; the lowest, if several tie."""
        kept = Counter(r.truth for row in self.rows for r in row.records if "window_mean" in row.arrays.get(r.seed, {}))
        candidates = {record.truth: record for record in self.records if record.truth}
        for record in sorted(candidates.values(), key=lambda record: (-kept[record.truth], record.seed)):
            if truth := self.store.truth_arrays(record):
                rows = [row for row in self.rows if any(other.truth == record.truth for other in row.records)]
                return Example(record.seed, truth, {row: row.arrays.get(record.seed, {}) for row in rows})
        return None


def row_name(key: RowKey, looks_ahead: bool) -> str:
    """Name a filter with its options, as figures do."""
    name = f"{key.filter} {DAGGER}" if looks_ahead else key.filter
    return name if key.options == DEFAULT else f"{name} ({key.options})"


def listing_order(key: RowKey) -> tuple[str, bool, list[int | str]]:
    """Sort rows by filter, then the default options first, and members=20 before members=100."""
    pieces = re.split(r"([0-9]+)", key.options)
    return key.filter, key.options != DEFAULT, [int(piece) if i % 2 else piece for i, piece in enumerate(pieces)]


def _without_outdated_scores(row: Row) -> Row:
    """A figure travels without a table's notes, so it shows only scores of today's definitions."""
    outdated = row.outdated_scores
    return replace(row, means={score: mean for score, mean in row.means.items() if score not in outdated})


def stored_tables(store: Store, records: Sequence[Record]) -> list[StoredTable]:
    """Rank `records` into tables, in the leaderboard's order. No two filters among them share a colour."""
    by_row = records_by_row(records)
    looks = assign_looks(record.filter for record in records)
    tables = []
    summaries = rows_of(records)
    for note in outdated_legend(summaries, SCORES):
        log.warning("%s The figures leave them out.", note)
    for problem, ranked in ranked_tables(map(_without_outdated_scores, summaries)).items():
        listed = sorted((row.key for row in ranked), key=listing_order)
        rows = []
        for row in ranked:
            variant = [key for key in listed if key.filter == row.key.filter].index(row.key)
            rows.append(StoredRow(store, row, by_row[row.key], looks[row.key.filter], variant))
        tables.append(StoredTable(store, problem, rows))
    return tables
