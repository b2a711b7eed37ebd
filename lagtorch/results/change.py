"""How much worse one row's score is than another's, with a test of whether that is chance."""

import math
from typing import NamedTuple

from lagtorch.results.rows import Row
from lagtorch.results.scores import SMALLEST_ERROR, Kind, badness, kind
from lagtorch.results.statistics import Difference, Mean, paired_test, welch_test

PAIRED = "paired"
WELCH = "Welch"
NO_INTERVAL = "no interval"

# Two pairs leave one degree of freedom, so where there are more seeds Welch's test of them all sees more.
_ENOUGH_PAIRS = 3


class Change(NamedTuple):
    """The change in a score.

    Attributes:
        difference: Positive for worse. It is a fraction of the old score, or for a correlation its plain fall.
        test: `PAIRED`, `WELCH` or `NO_INTERVAL`.
        pairs: How many seeds were paired.
        size: The root mean square of the paired differences.
    """

    old: float
    new: float
    difference: Difference
    test: str
    pairs: int = 0
    size: float = math.nan


def measure_change(old: Row, new: Row, score: str) -> Change | None:
    """Compare two rows seed by seed if they saw the same truths, and else by their means.

    Returns:
        The change from `old` to `new`, or None if either lacks the score or they have two versions of it.
    """
    if score not in old.means or score not in new.means or old.version_of(score) != new.version_of(score):
        return None
    before = old.values(score)
    after = new.values(score)
    shared = [seed for seed in before if seed in after and old.results[seed].truth == new.results[seed].truth != ""]
    if shared and len(shared) >= min(_ENOUGH_PAIRS, len(before), len(after)):
        return _paired([before[seed] for seed in shared], [after[seed] for seed in shared], score)
    return _unpaired(old.means[score], new.means[score], score)


def _as_fraction(difference: Difference, score: str) -> Difference:
    """Undo the logarithm in a difference of `badness`."""
    if kind(score) is Kind.CORRELATION:
        return difference
    value, low, high = (math.inf if end > 700 else math.expm1(end) for end in difference[:3])
    return Difference(value, low, high, difference.p)


def _paired(before: list[float], after: list[float], score: str) -> Change:
    pairs = len(before)
    differences = [badness(score, new) - badness(score, old) for old, new in zip(before, after, strict=True)]
    difference = _as_fraction(paired_test(differences), score)
    size = math.hypot(*differences) / math.sqrt(pairs)
    test = PAIRED if pairs > 1 else NO_INTERVAL
    return Change(sum(before) / pairs, sum(after) / pairs, difference, test, pairs, size)


def _unpaired(old: Mean, new: Mean, score: str) -> Change:
    if kind(score) is Kind.ERROR:
        value, low, high, p = welch_test(*(side._replace(mean=max(side.mean, SMALLEST_ERROR)) for side in (old, new)))
        scale = max(old.mean, SMALLEST_ERROR)
        difference = Difference(value / scale, low / scale, high / scale, p)
    else:
        difference = _as_fraction(welch_test(_mean_badness(old, score), _mean_badness(new, score)), score)
    return Change(old.mean, new.mean, difference, NO_INTERVAL if math.isnan(difference.p) else WELCH)


def _mean_badness(sample: Mean, score: str) -> Mean:
    """Carry a mean's interval over to the scale of `badness`, to first order, since a summary holds nothing more."""
    slope = 1 if kind(score) is Kind.CORRELATION else 1 / max(sample.mean, SMALLEST_ERROR)
    return Mean(badness(score, sample.mean), sample.half_width * slope, sample.size)
