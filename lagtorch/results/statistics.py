"""Student's t intervals and tests, and Holm's correction.

These rest on scipy.special, because importing scipy.stats would double the time that the commands take to start.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from scipy.special import stdtr, stdtrit

LEVEL = 0.05


@lru_cache(maxsize=256)
def _critical_t(degrees_of_freedom: float) -> float:
    return float(stdtrit(degrees_of_freedom, 1 - LEVEL / 2))


class Mean(NamedTuple):
    """A mean over `size` seeds, and the half-width of its 95% interval: NaN where there is none."""

    mean: float
    half_width: float = math.nan
    size: int = 1

    @property
    def has_interval(self) -> bool:
        return self.size > 1 and math.isfinite(self.half_width)

    @property
    def standard_error(self) -> float:
        return self.half_width / _critical_t(self.size - 1)


class Difference(NamedTuple):
    """A difference, its 95% interval and its two-sided p-value. The last three are NaN where there is no test."""

    value: float
    low: float = math.nan
    high: float = math.nan
    p: float = math.nan


def mean_of(values: Sequence[float]) -> Mean:
    """Average a sample. The interval's half-width is t(0.975, n - 1) s / sqrt(n), for n values of deviation s."""
    size = len(values)
    # Summed about the first value, so that equal values have no spread, not even from rounding.
    mean = values[0] + sum(value - values[0] for value in values) / size
    if size == 1:
        return Mean(mean)
    deviation = math.hypot(*(value - mean for value in values)) / math.sqrt(size - 1)
    return Mean(mean, _critical_t(size - 1) * deviation / math.sqrt(size), size)


def paired_test(differences: Sequence[float]) -> Difference:
    """Test whether the mean of paired differences is zero, by Student's t."""
    mean = mean_of(differences)
    return _t_test(mean.mean, mean.standard_error, mean.size - 1) if mean.has_interval else Difference(mean.mean)


def welch_test(old: Mean, new: Mean) -> Difference:
    """Test whether two independent means differ (Welch, 1947). The difference is new minus old.

    The degrees of freedom are at most those that equal variances would give.
    That limit only binds when the sizes differ. There, a few seeds that happen to lie close together would borrow
    the degrees of freedom of the larger side, and 2 seeds against 8 would raise several times the false alarms.
    """
    if not (old.has_interval and new.has_interval):
        return Difference(new.mean - old.mean)
    sizes = old.size, new.size
    errors = old.standard_error, new.standard_error
    degrees_of_freedom = _satterthwaite([size**-0.5 for size in sizes], sizes)
    if any(errors):
        degrees_of_freedom = min(degrees_of_freedom, _satterthwaite(errors, sizes))
    return _t_test(new.mean - old.mean, math.hypot(*errors), degrees_of_freedom)


def _satterthwaite(errors: Sequence[float], sizes: Sequence[int]) -> float:
    total = math.hypot(*errors)
    return 1 / sum((error / total) ** 4 / (size - 1) for error, size in zip(errors, sizes, strict=True))


def _t_test(value: float, standard_error: float, degrees_of_freedom: float) -> Difference:
    if standard_error == 0:
        return Difference(value, value, value, float(value == 0))
    half_width = _critical_t(degrees_of_freedom) * standard_error
    p = 2 * float(stdtr(degrees_of_freedom, -abs(value) / standard_error))
    return Difference(value, value - half_width, value + half_width, p)


def holm(p_values: Sequence[float], weights: Sequence[float]) -> list[float]:
    """Correct p-values for their number, by the weighted step-down method of Holm (1979).

    Args:
        p_values: One for each test. NaN stands where there was no test; it stays NaN, and does not count.
        weights: Each test's share of the level is in proportion to its weight. A test of weight 0 is never significant.

    Returns:
        The corrected p-values, in the same order.
    """
    adjusted = [p if math.isnan(p) else 1.0 for p in p_values]
    tested = [i for i, weight in enumerate(weights) if weight > 0 and not math.isnan(p_values[i])]
    order = sorted(tested, key=lambda i: p_values[i] / weights[i])
    running = 0.0
    for step, i in enumerate(order):
        remaining = sum(weights[j] for j in order[step:])
        running = max(running, p_values[i] * remaining / weights[i])
        adjusted[i] = min(running, 1.0)
    return adjusted
