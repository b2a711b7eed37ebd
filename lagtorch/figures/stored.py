"""The tables of a leaderboard as figures need them: ranked rows, with their looks and their stored arrays."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lagtorch.figures.flow.modes import Modes
from lagtorch.figures.rows import DrawnRow, drawn_tables
from lagtorch.results.published import with_published
from lagtorch.results.rows import ProblemKey, records_by_row, rows_of
from lagtorch.results.store import Arrays, Record, Store
from lagtorch.versions import SCORES

# The series that are computed as a score is, and so have its version.
_SCORE_OF_SERIES = dict.fromkeys(("spread_by_time", "pit", "probe_std"), "spread_skill") | {"error_by_time": "rmse"}


@dataclass(frozen=True, eq=False)
class StoredRow(DrawnRow):
    """A row of a leaderboard, and the records behind it."""

    store: Store
    records: list[Record]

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
        """The estimated flow of each row that kept it, for at least one frame."""
        kept = [(row, self.estimates[row]) for row in self.holding("window_mean")]
        kept = [(row, arrays) for row, arrays in kept if not np.isnan(arrays["window_mean"]).all()]
        return {row: Window(Modes.of(arrays), arrays["window_mean"]) for row, arrays in kept}

    @cached_property
    def frames(self) -> np.ndarray:
        """The frames of the window at which every row has its estimate. A submitted row has only the scored ones."""
        gaps = [np.isnan(window.states).any(axis=1) for window in (self.true, *self.windows.values())]
        return np.flatnonzero(~np.any(gaps, axis=0))

    def holding(self, name: str) -> list[StoredRow]:
        """List the rows that kept the array `name`."""
        return [row for row, arrays in self.estimates.items() if name in arrays]


@dataclass(frozen=True, eq=False)
class StoredTable:
    """The stored `rows` of one problem, from best to worst. `standings` has the published rows among them."""

    store: Store
    problem: ProblemKey
    rows: list[StoredRow]
    standings: list[DrawnRow]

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


def stored_tables(store: Store, records: Sequence[Record], published: bool = True) -> list[StoredTable]:
    """Rank `records` into tables, in the leaderboard's order, and with `published` beside the published rows."""
    by_row = records_by_row(records)
    summaries = with_published(rows_of(records)).rows if published else rows_of(records)
    tables = []
    for problem, standings in drawn_tables(summaries).items():
        own = [row for row in standings if not row.key.published]
        rows = [StoredRow(row.summary, row.look, row.variant, store, by_row[row.key]) for row in own]
        tables.append(StoredTable(store, problem, rows, standings))
    return tables
