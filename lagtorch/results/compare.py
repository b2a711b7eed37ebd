"""Has a leaderboard become better or worse? Is one filter better than another?"""

import math
from dataclasses import dataclass

from lagtorch.errors import LagtorchError, require_positive
from lagtorch.results.change import NO_INTERVAL, PAIRED, Change, measure_change
from lagtorch.results.choose import choose_row
from lagtorch.results.matching import match_rows
from lagtorch.results.ranking import ranked_tables
from lagtorch.results.rows import ProblemKey, Row, RowKey, with_source
from lagtorch.results.scores import KINDS, in_order, is_score, kind
from lagtorch.results.statistics import LEVEL, holm

BETTER = "better"
WORSE = "worse"
NO_EVIDENCE = "no evidence"
DEFAULT_TOLERANCE = 0.02

# Paired rows whose seeds moved by this much, in root mean square, have the full weight in Holm's correction.
_FULL_WEIGHT_SIZE = 0.1


@dataclass(frozen=True)
class RowComparison:
    """The verdict on one row. `p` is corrected for the number of rows, and `remark` names any other reason."""

    old: Row
    new: Row
    change: Change | None
    p: float
    verdict: str
    remark: str

    @property
    def key(self) -> RowKey:
        return self.old.key


@dataclass(frozen=True)
class Comparison:
    """The verdicts on the rows that two leaderboards share, and the keys of the rows that only one has.

    `of_filters` tells that each verdict is on one filter against another, and not on two runs of the same.
    """

    metric: str
    tolerance: float
    rows: list[RowComparison]
    only_old: list[RowKey]
    only_new: list[RowKey]
    of_filters: bool = False

    def count(self, verdict: str) -> int:
        return sum(row.verdict == verdict for row in self.rows)


def compare(old: list[Row], new: list[Row], metric: str = "rmse", tolerance: float = DEFAULT_TOLERANCE) -> Comparison:
    """Judge every row that both leaderboards have as better, worse or "no evidence".

    Args:
        old: The rows to compare against.
        new: The rows to judge.
        metric: Any score that has a best value.
        tolerance: The smallest change that counts, as a fraction.

    Raises:
        LagtorchError: If no row is on both sides, or none of those has the metric.
    """
    pairs, only_old, only_new = match_rows(old, new)
    if not pairs:
        raise LagtorchError(_explain_no_match(old, new))
    return Comparison(metric, tolerance, _judge_pairs(pairs, metric, tolerance), _keys(only_old), _keys(only_new))


def compare_filters(
    old: list[Row], new: list[Row], names: tuple[str, str], metric: str = "rmse", tolerance: float = DEFAULT_TOLERANCE
) -> Comparison:
    """Judge one filter against another, in every table that has both.

    Args:
        old: The rows among which the first filter is.
        new: The rows among which the second is, which is the one that is judged. They may be the same rows.
        names: The two filters as the tables name them, such as "denkf members=80".
        metric: Any score that has a best value.
        tolerance: The smallest change that counts, as a fraction.

    Raises:
        LagtorchError: If a name fits no row or several, or if no table has both.
    """
    first = _rows_called(names[0], old)
    second = _rows_called(names[1], new)
    pairs = [(row, second[problem]) for problem, row in first.items() if problem in second]
    if not pairs:
        places = ["; ".join(problem.title for problem in side) for side in (first, second)]
        raise LagtorchError(f"No table has both filters. {names[0]} is in: {places[0]}. {names[1]} in: {places[1]}.")
    if old is new and all(before.key == after.key for before, after in pairs):
        raise LagtorchError(f"Both names mean {pairs[0][0].key}. A published row's name ends in [published].")
    only_first = [row for problem, row in first.items() if problem not in second]
    only_second = [row for problem, row in second.items() if problem not in first]
    verdicts = _judge_pairs(pairs, metric, tolerance)
    return Comparison(metric, tolerance, verdicts, _keys(only_first), _keys(only_second), of_filters=True)


def _rows_called(name: str, rows: list[Row]) -> dict[ProblemKey, Row]:
    found = {problem: row for problem, table in ranked_tables(rows).items() if (row := choose_row(table, name))}
    if not found:
        known = sorted({with_source(row.key.label, row.source) for row in rows})
        raise LagtorchError(f"No row is called {name!r}. Choose from: {'; '.join(known)}.")
    return found


def _judge_pairs(pairs: list[tuple[Row, Row]], metric: str, tolerance: float) -> list[RowComparison]:
    if not is_score(metric) or kind(metric) is None:
        cause = f"{metric} has no ideal value, so it cannot be better or worse"
        cause = cause if is_score(metric) else f"There is no score {metric!r}"
        raise LagtorchError(f"{cause}. Choose from: {', '.join(filter(kind, KINDS))}, rmse_<part>, corr_<part>.")
    require_positive("tolerance", tolerance, or_zero=True)
    pairs = sorted(pairs, key=lambda pair: pair[0].key.sort_key())
    changes = [measure_change(before, after, metric) for before, after in pairs]
    p_values = holm([change.difference.p if change else math.nan for change in changes], list(map(_weight, changes)))
    rows = [
        _judge(before, after, change, p, metric, tolerance)
        for (before, after), change, p in zip(pairs, changes, p_values, strict=True)
    ]
    is_judged = any(row.change or row.verdict != NO_EVIDENCE for row in rows)
    if not is_judged and not any(_diverges_by_chance(before, after) for before, after in pairs):
        if any(_has_two_versions(before, after, metric) for before, after in pairs):
            raise LagtorchError(
                f"OLD and NEW have {metric} by different definitions (see score_versions), so it cannot be compared. "
                "Run the older side again, or compare another score."
            )
        shared = in_order(s for before, after in pairs for s in before.means if s in after.means and kind(s))
        raise LagtorchError(
            f"No matching row has {metric} on both sides. They share: {', '.join(shared) or 'no score'}."
        )
    return rows


def _has_two_versions(old: Row, new: Row, metric: str) -> bool:
    return metric in old.means and metric in new.means and old.version_of(metric) != new.version_of(metric)


def _keys(rows: list[Row]) -> list[RowKey]:
    return sorted((row.key for row in rows), key=RowKey.sort_key)


def _explain_no_match(old: list[Row], new: list[Row]) -> str:
    def examples(rows: list[Row]) -> str:
        named = [str(key) for key in _keys(rows)]
        return "; ".join(named[:2]) + (f" and {len(named) - 2} more" if len(named) > 2 else "")

    return (
        "No row matches in experiment, setting, tracers, split, filter and options; run both sides with the same.\n"
        f"OLD has {examples(old)}. NEW has {examples(new)}."
    )


def _weight(change: Change | None) -> float:
    """Give a row its share in Holm's correction.

    With equal shares and 4 seeds, a table of 45 rows hides most changes of 10%. So rows that hardly moved get less.
    That adds no false alarms: if nothing changed, the mean square of normal differences is independent of their t.
    """
    return min(change.size / _FULL_WEIGHT_SIZE, 1) ** 2 if change and change.test == PAIRED else 1


def _judge(old: Row, new: Row, change: Change | None, p: float, metric: str, tolerance: float) -> RowComparison:
    verdict = NO_EVIDENCE
    remark = ""
    if _has_two_versions(old, new, metric):
        remark = (
            f"not compared, as OLD has version {old.version_of(metric)} of {metric} and NEW {new.version_of(metric)}"
        )
    elif change is None:
        lacking = [side for side, row in (("OLD", old), ("NEW", new)) if metric not in row.means]
        remark = f"no {metric} in {' or '.join(lacking)}"
    elif change.test == NO_INTERVAL and old.unfinished and new.unfinished:
        remark = "too few seeds finished to tell a change from chance"
    elif (change.test == NO_INTERVAL or p < LEVEL) and _counts(change.difference.value, tolerance):
        verdict = WORSE if change.difference.value > 0 else BETTER
    if _diverges_by_chance(old, new):
        chance = f"{old.unfinished} of {old.seeds} seeds diverged in OLD and {new.unfinished} of {new.seeds} in NEW"
        remark = "; ".join(filter(None, [remark, f"{chance}, which a rerun of an unstable filter can give"]))
        return RowComparison(old, new, change, p, verdict, remark)
    if broken_seeds := _newly_unfinished(old, new):
        return RowComparison(old, new, change, p, WORSE, broken_seeds)
    if verdict != WORSE and _recovered(old, new):
        verdict = BETTER
        remark = f"{new.unfinished} of {new.seeds} seeds diverged or failed, down from {old.unfinished}"
    return RowComparison(old, new, change, p, verdict, remark)


def _counts(change: float, tolerance: float) -> bool:
    """Say whether a change reaches the tolerance, allowing for the rounding of numbers in the files."""
    rounding = 1e-8
    return abs(change) > max(tolerance - rounding, rounding)


def _unfinished_seeds(row: Row) -> set[int]:
    return {seed for seed, result in row.results.items() if result.status != "ok"}


def _diverges_by_chance(old: Row, new: Row) -> bool:
    """Say whether a row diverges on both sides, on other seeds but about as often by Fisher's exact test.

    Such a filter is chaotic, so rounding decides which of its seeds diverge.
    """
    sides = (old, new)
    if not all(_unfinished_seeds(row) for row in sides) or _unfinished_seeds(old) == _unfinished_seeds(new):
        return False
    if any(result.status == "failed" for row in sides for result in row.results.values()):
        return False
    from scipy.stats import fisher_exact  # it is slow to import

    return fisher_exact([[row.unfinished, row.seeds - row.unfinished] for row in sides]).pvalue >= LEVEL


def _newly_unfinished(old: Row, new: Row) -> str:
    """Describe the seeds that diverged or failed in `new` and not in `old`. Empty if there are none."""
    suspects = _unfinished_seeds(new) - _unfinished_seeds(old)
    if seeds := sorted(suspects & old.results.keys()):
        return ", ".join(f"seed {seed} {new.results[seed].status}" for seed in seeds)
    if new.results and not suspects:
        return ""
    # Without the same seeds on both sides, there are only the counts to go by.
    more = new.unfinished > old.unfinished or new.unfinished == new.seeds
    if more and new.unfinished / new.seeds > old.unfinished / old.seeds:
        return f"{new.unfinished} of {new.seeds} seeds diverged or failed, against {old.unfinished} of {old.seeds}"
    return ""


def _recovered(old: Row, new: Row) -> bool:
    """Say whether seeds that diverged or failed in `old` finish in `new`."""
    if new.unfinished >= old.unfinished:
        return False
    if old.results and new.results:
        return bool(_unfinished_seeds(old) & new.results.keys() - _unfinished_seeds(new))
    return new.seeds >= old.seeds
