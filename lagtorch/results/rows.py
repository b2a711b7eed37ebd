"""A row of a leaderboard, whether it comes from the store or from a CSV."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

from lagtorch.results.statistics import Estimate, estimate

if TYPE_CHECKING:
    from lagtorch.results.store import Record

DEFAULT = "default"


class RowKey(NamedTuple):
    experiment: str
    setting: str
    tracers: int
    filter: str
    options: str

    @property
    def problem(self) -> tuple[str, str, int]:
        """Rows are ranked against those that solved the same problem."""
        return self.experiment, self.setting, self.tracers

    @property
    def title(self) -> str:
        setting = "" if self.setting == DEFAULT else f", {self.setting}"
        return f"{self.experiment}{setting}, {self.tracers} tracer{'' if self.tracers == 1 else 's'}"

    @property
    def label(self) -> str:
        return self.filter if self.options == DEFAULT else f"{self.filter} {self.options}"

    def sort_key(self) -> tuple:
        return self.experiment, self.setting != DEFAULT, self[1:]


class SeedResult(NamedTuple):
    status: str
    truth: str
    scores: Mapping[str, float]
    seconds: float = math.nan
    code: str = ""


@dataclass(frozen=True)
class Row:
    """`unfinished` counts the `seeds` that diverged or failed. `results` is empty if only a summary was at hand."""

    key: RowKey
    estimates: Mapping[str, Estimate]
    seeds: int = 1
    unfinished: int = 0
    seconds: float = math.nan
    knows: str = ""
    causal: bool = True
    rank: int | None = None
    results: Mapping[int, SeedResult] = field(default_factory=dict)

    def values(self, score: str) -> dict[int, float]:
        """The score of each seed that has it."""
        return {seed: result.scores[score] for seed, result in self.results.items() if score in result.scores}


def summarise(key: RowKey, results: Mapping[int, SeedResult], knows: str = "", causal: bool = True) -> Row:
    """The row of these seeds. Only the finite scores of seeds that finished are kept."""
    results = {seed: result._replace(scores=_usable_scores(result)) for seed, result in sorted(results.items())}
    values = defaultdict(list)
    for result in results.values():
        for score, value in result.scores.items():
            values[score].append(value)
    finished = [result for result in results.values() if result.status == "ok"]
    return Row(
        key,
        estimates={score: estimate(sample) for score, sample in values.items()},
        seeds=len(results),
        unfinished=len(results) - len(finished),
        seconds=sum(result.seconds for result in finished) / len(finished) if finished else math.nan,
        knows=knows,
        causal=causal,
        results=results,
    )


def _usable_scores(result: SeedResult) -> dict[str, float]:
    return {score: value for score, value in result.scores.items() if result.status == "ok" and math.isfinite(value)}


def rows_of(records: Iterable["Record"]) -> list[Row]:
    grouped = defaultdict(list)
    for record in records:
        grouped[RowKey(*record.row)].append(record)
    return [
        summarise(
            key,
            {r.seed: SeedResult(r.status, r.truth, r.scores, r.seconds, r.code) for r in group},
            knows=max(record.knows for record in group),
            causal=all(record.causal for record in group),
        )
        for key, group in grouped.items()
    ]
