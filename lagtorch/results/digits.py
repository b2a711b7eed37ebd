"""Numbers rounded to the digits that mean something."""

import math

from lagtorch.results.statistics import Mean

PLUS_MINUS = " ± "
_MOST_DIGITS = 4


def significant(value: float, digits: int = 3) -> str:
    """Round to so many significant digits. NaN gives an empty text."""
    if not math.isfinite(value):
        return "" if math.isnan(value) else str(value)
    if value == 0:
        return "0"
    if not _is_moderate(value):
        return f"{value:.1e}"
    return _fixed(value, digits - 1 - _scientific(value, digits)[1])


def with_interval(estimate: Mean) -> str:
    """Write "mean ± half-width". The half-width gets one digit, or two if it starts with 1 or 2."""
    mean, half_width, _ = estimate
    if not estimate.has_interval:
        return significant(mean)
    if half_width == 0 or not _is_moderate(max(abs(mean), half_width)):
        return significant(mean) + PLUS_MINUS + significant(half_width, 1)
    leading, exponent = _scientific(half_width, 2)
    decimals = (leading < 3) - exponent
    decimals = min(decimals, _MOST_DIGITS - 1 - _scientific(max(abs(mean), half_width), _MOST_DIGITS)[1])
    # An interval too narrow to show is rounded up, since a zero would claim that there is no doubt.
    return _fixed(mean, decimals) + PLUS_MINUS + _fixed(max(half_width, 10.0**-decimals), decimals)


def _is_moderate(value: float) -> bool:
    return 1e-4 <= abs(value) < 1e6


def _scientific(value: float, digits: int) -> tuple[float, int]:
    mantissa, exponent = f"{abs(value):.{digits - 1}e}".split("e")
    return float(mantissa), int(exponent)


def _fixed(value: float, decimals: int) -> str:
    return f"{round(value, decimals):z.{max(decimals, 0)}f}"
