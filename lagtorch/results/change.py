"""How much further from its ideal a score is in one row than in another."""

import math
from typing import NamedTuple

from lagtorch.results.rows import Row
from lagtorch.results.scores import Kind, kind
from lagtorch.results.statistics import Difference, Estimate, paired_test, welch_test

PAIRED, WELCH, NO_INTERVAL = "paired", "Welch", "no interval"

# Two pairs leave one degree of freedom, so where there are more seeds Welch's test of them all sees more.
_ENOUGH_PAIRS = 3
# Errors below this are rounding, and the ratio of two of them means nothing.
_FLOOR = 1e-12


class Change(NamedTuple):
    """`difference` is positive for worse. It is a fraction of the old score, or for a correlation its plain fall."""

    old: float
    new: float
    difference: Difference
    test: str
    pairs: int = 0
    size: float = math.nan  # the root mean square of the paired differences


def measure_change(old: Row, new: Row, score: str) -> Change | None:
    """Seed by seed where the rows saw the same truths, else from their means. None if either lacks the score."""
    if score not in old.estimates or score not in new.estimates:
        return None
    before, after = old.values(score), new.values(score)
    shared = [seed for seed in before if seed in after and _same_truth(old, new, seed)]
    if shared and len(shared) >= min(_ENOUGH_PAIRS, len(before), len(after)):
        return _paired([before[seed] for seed in shared], [after[seed] for seed in shared], kind(score))
    return _unpaired(old.estimates[score], new.estimates[score], kind(score))


def _same_truth(old: Row, new: Row, seed: int) -> bool:
    return old.results[seed].truth == new.results[seed].truth != ""


def _badness(value: float, kind: Kind | None) -> float:
    """The score on a scale on which lower is better and differences are comparable."""
    if kind is Kind.CORRELATION:
        return -value
    logarithm = math.log(max(value, _FLOOR))
    return abs(logarithm) if kind is Kind.RATIO else logarithm


def _as_fraction(difference: Difference, kind: Kind | None) -> Difference:
    """Undo the logarithm in a difference of `_badness`."""
    if kind is Kind.CORRELATION:
        return difference
    value, low, high = (math.inf if end > 700 else math.expm1(end) for end in difference[:3])
    return Difference(value, low, high, difference.p)


def _paired(before: list[float], after: list[float], kind: Kind | None) -> Change:
    pairs = len(before)
    differences = [_badness(new, kind) - _badness(old, kind) for old, new in zip(before, after, strict=True)]
    difference = _as_fraction(paired_test(differences), kind)
    size = math.hypot(*differences) / math.sqrt(pairs)
    return Change(
        sum(before) / pairs, sum(after) / pairs, difference, PAIRED if pairs > 1 else NO_INTERVAL, pairs, size
    )


def _unpaired(old: Estimate, new: Estimate, kind: Kind | None) -> Change:
    if kind is Kind.ERROR:
        value, low, high, p = welch_test(*(side._replace(mean=max(side.mean, _FLOOR)) for side in (old, new)))
        scale = max(old.mean, _FLOOR)
        difference = Difference(value / scale, low / scale, high / scale, p)
    else:
        difference = _as_fraction(welch_test(_mean_badness(old, kind), _mean_badness(new, kind)), kind)
    return Change(old.mean, new.mean, difference, NO_INTERVAL if math.isnan(difference.p) else WELCH)


def _mean_badness(score: Estimate, kind: Kind | None) -> Estimate:
    """The interval is carried over to first order, since a summary holds nothing more."""
    slope = 1 if kind is Kind.CORRELATION else 1 / max(score.mean, _FLOOR)
    return Estimate(_badness(score.mean, kind), score.half_width * slope, score.size)
