"""A row of a leaderboard, whether it comes from the store or from a CSV file."""

import math
import statistics
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from lagtorch.results.releases import presumed_looks_ahead
from lagtorch.results.scores import in_order, version_in
from lagtorch.results.statistics import Mean, mean_of
from lagtorch.results.store import Record
from lagtorch.versions import SCORES, raised_score_versions

DEFAULT = "default"
TEST = "test"
TUNING = "tuning"
FIRST_TUNING_SEED = 1000
CHALLENGES = ("far_fixes", "few_tracers", "coarse_model")  # their test records ship with the package
PUBLISHED = "published"
SUBMITTED = "submitted"
# What a row says of its filter and its rules, which is the same for all its seeds.
DESCRIPTION = ("knows", "causal", "looks_ahead", "budget", "trained_on", "submitted")


def split_of(seed: int) -> str:
    """Say whether a seed is for tuning a filter or for testing it. The two never share a mean or a rank."""
    return TUNING if seed >= FIRST_TUNING_SEED else TEST


class ProblemKey(NamedTuple):
    """What the rows of one table have in common. `tracers` is 0 for a table that spans several counts."""

    experiment: str
    setting: str
    tracers: int
    split: str = TEST

    @property
    def title(self) -> str:
        words = [self.experiment]
        if self.setting != DEFAULT:
            words.append(self.setting)
        if self.tracers:
            words.append(counted(self.tracers, "tracer"))
        if self.split == TUNING:
            words.append("tuning")
        return ", ".join(words)


class RowKey(NamedTuple):
    """What tells one row from another. `setting` and `options` list what differs from the defaults.

    `published` marks a published row that stands beside a user's own, who may have run the same filter.
    """

    experiment: str
    setting: str
    tracers: int
    filter: str
    options: str
    split: str = TEST
    published: bool = False

    @property
    def problem(self) -> ProblemKey:
        return ProblemKey(self.experiment, self.setting, self.tracers, self.split)

    @property
    def label(self) -> str:
        return self.filter if self.options == DEFAULT else f"{self.filter} {self.options}"

    @property
    def presumed_looks_ahead(self) -> bool | None:
        """Whether the row looks ahead, for results in which that was not measured. None unless the filter is ours."""
        return presumed_looks_ahead(self.experiment, self.setting, self.filter, self.options)

    def __str__(self) -> str:
        return f"{self.label} ({self.problem.title})"

    def sort_key(self) -> tuple[str | int, ...]:
        return self.experiment, self.split, self.setting != DEFAULT, *self[1:]


class SeedResult(NamedTuple):
    """One filter on one seed. `truth` and `code` are fingerprints of the truth and of the code."""

    status: str
    truth: str
    scores: Mapping[str, float]
    seconds: float = math.nan
    code: str = ""
    model_runs: float | None = None


@dataclass(frozen=True)
class Row:
    """One filter's scores on one problem, averaged over seeds.

    Attributes:
        means: The mean of each score over the seeds that finished, with its interval.
        unfinished: How many of the `seeds` diverged or failed.
        knows: What the filter is told of the flow: "nothing", "modes" or "equations".
        causal: False for a smoother or a diagnostic, which gets no rank.
        looks_ahead: Whether the estimates depend on later tracks. None if that was not measured.
        results: Each seed's result. Empty if only a summary file was at hand.
        score_versions: The versions above 1 of the definitions by which it was scored.
        model_runs: The mean cost of the seeds that finished, in runs of the flow. None unless each of them has one.
        budget: The most `model_runs` that a ranked row may take. None if the experiment sets no limit.
        trained_on: What the filter's weights were trained on, if it says.
        submitted: Whether its estimates came from files. Its `knows`, cost and causality are then its author's word.
    """

    key: RowKey
    means: Mapping[str, Mean]
    seeds: int = 1
    unfinished: int = 0
    seconds: float = math.nan
    knows: str = ""
    causal: bool = True
    looks_ahead: bool | None = None
    rank: int | None = None
    results: Mapping[int, SeedResult] = field(default_factory=dict)
    score_versions: Mapping[str, int] = field(default_factory=raised_score_versions)
    model_runs: float | None = None
    budget: float | None = None
    trained_on: str = ""
    submitted: bool = False

    def version_of(self, score: str) -> int:
        return version_in(self.score_versions, score)

    @property
    def outdated_scores(self) -> list[str]:
        """Those of its scores that were computed by another definition than today's."""
        return in_order(score for score in self.means if self.version_of(score) != version_in(SCORES, score))

    @property
    def source(self) -> str:
        """Where the row comes from: "published", "submitted" or both. Empty for a row that was computed here."""
        return ", ".join([PUBLISHED] * self.key.published + [SUBMITTED] * self.submitted)

    @property
    def known_model_runs(self) -> float:
        """The cost that is held against the budget: `model_runs`, or if only some seeds have one, their largest."""
        if self.model_runs is not None:
            return self.model_runs
        return max((result.model_runs or 0 for result in self.results.values()), default=0)

    @property
    def over_budget(self) -> bool:
        """Whether it costs more than the budget, by more than rounding."""
        return self.budget is not None and self.known_model_runs > self.budget * (1 + 1e-8)

    @property
    def cost_is_unstated(self) -> bool:
        """Whether it was submitted with no cost, and so cannot be held to its budget."""
        return self.submitted and self.budget is not None and self.model_runs is None

    def values(self, score: str) -> dict[int, float]:
        """Return the score of each seed that has it."""
        return {seed: result.scores[score] for seed, result in self.results.items() if score in result.scores}

    def described_as(self, other: "Row") -> "Row":
        """Take what is known of the filter from `other`, since a file of seeds may not hold it."""
        return replace(self, **{name: getattr(other, name) for name in DESCRIPTION})


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def with_source(name: str, source: str) -> str:
    """Mark a row's name with its `source`, where there is no column for that."""
    return f"{name} [{source}]" if source else name


def summarise(key: RowKey, results: Mapping[int, SeedResult]) -> Row:
    """Average a filter's results over seeds. Only the finite scores of seeds that finished count."""
    results = {seed: result._replace(scores=_usable_scores(result)) for seed, result in sorted(results.items())}
    samples = defaultdict(list)
    for result in results.values():
        for score, value in result.scores.items():
            samples[score].append(value)
    finished = [result for result in results.values() if result.status == "ok"]
    seconds = [result.seconds for result in finished]
    model_runs = [result.model_runs for result in finished if result.model_runs is not None]
    return Row(
        key,
        means={score: mean_of(sample) for score, sample in samples.items()},
        seeds=len(results),
        unfinished=len(results) - len(finished),
        seconds=sum(seconds) / len(seconds) if seconds else math.nan,
        results=results,
        model_runs=statistics.mean(model_runs) if finished and len(model_runs) == len(finished) else None,
    )


def _usable_scores(result: SeedResult) -> dict[str, float]:
    return {score: value for score, value in result.scores.items() if result.status == "ok" and math.isfinite(value)}


def records_by_row(records: Iterable[Record]) -> dict[RowKey, list[Record]]:
    grouped = defaultdict(list)
    for record in records:
        grouped[RowKey(*record.row, split_of(record.seed))].append(record)
    return grouped


def rows_of(records: Iterable[Record]) -> list[Row]:
    """Average stored records over seeds, with tuning seeds and test seeds in separate rows."""
    rows = []
    for key, group in records_by_row(records).items():
        results = {r.seed: SeedResult(r.status, r.truth, r.scores, r.seconds, r.code, r.model_runs) for r in group}
        measured = [record.looks_ahead for record in group if record.looks_ahead is not None]
        row = replace(
            summarise(key, results),
            knows=max(record.knows for record in group),
            causal=all(record.causal for record in group),
            looks_ahead=any(measured) if measured else key.presumed_looks_ahead,
            score_versions=group[0].score_versions,
            budget=max(group, key=lambda record: record.created).budget,
            trained_on=max(record.trained_on for record in group),
            submitted=any(record.submitted for record in group),
        )
        rows.append(row)
    return rows
