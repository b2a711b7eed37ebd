"""Stored results as the figures want them: ranked rows, grouped by experiment, setting and tracer count."""

import math
import re
from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from lagtorch.figures.style import Look, look, plain
from lagtorch.results.leaderboards import summary_table
from lagtorch.results.store import Arrays, Record, Store

DEFAULT = "default"


@dataclass(frozen=True, eq=False)
class Row:
    """A row of a leaderboard. `variant` tells apart rows of one experiment that share a colour and a marker."""

    records: list[Record]
    summary: dict[str, Any]
    variant: int

    @property
    def filter(self) -> str:
        return self.records[0].filter

    @property
    def options(self) -> str:
        return self.records[0].options

    @property
    def tracers(self) -> int:
        return self.records[0].tracers

    @property
    def name(self) -> str:
        return self.filter if self.options == DEFAULT else f"{self.filter} ({self.options})"

    @property
    def label(self) -> str:
        return plain(self.name)

    @property
    def finished(self) -> list[Record]:
        return [record for record in self.records if record.status == "ok"]

    @property
    def trouble(self) -> str:
        """Either "diverged" or "failed" if any seed did so, or else empty."""
        return min((record.status for record in self.records if record.status != "ok"), default="")

    @property
    def trouble_note(self) -> str:
        count = sum(record.status == self.trouble for record in self.records)
        return self.trouble if count == len(self.records) else f"{self.trouble} on {count} of {len(self.records)} seeds"

    @property
    def ranked(self) -> bool:
        return self.records[0].causal and not self.trouble

    def mean(self, column: str) -> float:
        """A column of the leaderboard. NaN if a seed did not finish: the other seeds' mean would flatter the filter."""
        value = float(self.summary.get(column, math.nan))
        return value if math.isfinite(value) and not self.trouble else math.nan

    def has(self, column: str) -> bool:
        return not math.isnan(self.mean(column))


class Example(NamedTuple):
    """The one seed of a case whose truth and estimates were kept. Diverged rows have empty arrays."""

    record: Record
    truth: Arrays
    estimates: dict[Row, Arrays]

    def holding(self, key: str) -> list[Row]:
        return [row for row, arrays in self.estimates.items() if key in arrays]


@dataclass(frozen=True, eq=False)
class Case:
    """One table of a leaderboard, its rows from best to worst."""

    store: Store
    experiment: str
    setting: str
    tracers: int
    rows: list[Row]

    @property
    def records(self) -> list[Record]:
        return [record for row in self.rows for record in row.records]

    @property
    def key(self) -> tuple[str, str, int]:
        return self.experiment, self.setting, self.tracers

    @property
    def heading(self) -> str:
        return f"{setting_heading(self.experiment, self.setting)}, {self.tracers} tracer{'s' * (self.tracers != 1)}"

    @cached_property
    def arrays(self) -> dict[tuple[Row, int], Arrays]:
        """By row and seed."""
        return {(row, record.seed): self.store.arrays(record) for row in self.rows for record in row.finished}

    @cached_property
    def example(self) -> Example | None:
        """The seed for which most rows kept their estimate; the lowest, if several tie."""
        kept = Counter(
            record.truth
            for row in self.rows
            for record in row.finished
            if "window_mean" in self.arrays[row, record.seed]
        )
        candidates = {record.truth: record for record in self.records if record.truth}
        for record in sorted(candidates.values(), key=lambda record: (-kept[record.truth], record.seed)):
            if truth := self.store.truth_arrays(record):
                rows = [row for row in self.rows if any(other.truth == record.truth for other in row.records)]
                return Example(record, truth, {row: self.arrays.get((row, record.seed), {}) for row in rows})
        return None


def setting_heading(experiment: str, setting: str) -> str:
    return experiment if setting == DEFAULT else f"{experiment} ({setting})"


def listing_order(name: tuple[str, str]) -> tuple[Any, ...]:
    """Sorts pairs of filter and options: the default first, and members=20 before members=100."""
    pieces = re.split(r"([0-9]+)", name[1])
    return name[0], name[1] != DEFAULT, [int(piece) if index % 2 else piece for index, piece in enumerate(pieces)]


def group_cases(store: Store, records: list[Record]) -> list[Case]:
    """The cases of one experiment's records, in the leaderboard's order."""
    by_row = defaultdict(list)
    for record in records:
        by_row[record.row].append(record)
    variants = _variants(records)
    rows = defaultdict(list)
    for summary in summary_table(records).to_dict("records"):
        case = (summary["experiment"], summary["setting"], int(summary["tracers"]))
        name = (summary["filter"], summary["options"])
        rows[case].append(Row(by_row[*case, *name], summary, variants[name]))
    return [Case(store, *case, members) for case, members in rows.items()]


def _variants(records: list[Record]) -> dict[tuple[str, str], int]:
    taken: Counter[Look] = Counter()
    variants = {}
    for name in sorted({(record.filter, record.options) for record in records}, key=listing_order):
        variants[name] = taken[look(name[0])]
        taken[look(name[0])] += 1
    return variants
