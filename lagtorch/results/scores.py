"""What the tables know about each score: its place among the columns, and which value is best."""

import math
from collections.abc import Iterable, Mapping
from enum import Enum

# Errors below this are rounding, and the ratio of two of them means nothing.
SMALLEST_ERROR = 1e-12


class Kind(Enum):
    """Which value of a score is best."""

    ERROR = "error"  # positive, and best at 0
    CORRELATION = "correlation"  # at most 1, and best there
    RATIO = "ratio"  # positive and best at 1: a half is as bad as a double


# Every table has these columns, whether or not a row fills them. None stands for a score that has no best value.
KINDS: dict[str, Kind | None] = {
    "rmse": Kind.ERROR,
    "corr": Kind.CORRELATION,
    "crps": Kind.ERROR,
    "spread_skill": Kind.RATIO,
    "nees": Kind.RATIO,
    "rmse_forecast": Kind.ERROR,
    "rmse_lower": Kind.ERROR,
    "rmse_psi": Kind.ERROR,
    "signal": None,
    "dispersion": None,
    "error_d": Kind.ERROR,
    "error_sigma": Kind.ERROR,
    "error_parameters": Kind.ERROR,
}
# What a row has cost. These are no scores: they have no interval, and get no verdict.
COSTS = ("seconds", "model_runs")
_SCORED_BY_PART = ("rmse", "corr", "signal", "dispersion")


def family_and_part(score: str) -> tuple[str, str]:
    """Split rmse_u into ("rmse", "u"). The part is empty for a score of the whole flow."""
    family, _, part = score.partition("_")
    return (family, part) if family in _SCORED_BY_PART and score not in KINDS else (score, "")


def is_score(name: str) -> bool:
    return family_and_part(name)[0] in KINDS and not name.endswith("_ci")


def kind(score: str) -> Kind | None:
    return KINDS.get(family_and_part(score)[0])


def version_in(versions: Mapping[str, int], score: str) -> int:
    """Look up a score among versions that may leave out those of 1. A part has the version of the whole."""
    return versions.get(family_and_part(score)[0], 1)


def badness(score: str, value: float) -> float:
    """Put a score's value on a scale on which lower is better, and equal differences matter equally."""
    if kind(score) is Kind.CORRELATION:
        return -value
    logarithm = math.log(max(value, SMALLEST_ERROR))
    return abs(logarithm) if kind(score) is Kind.RATIO else logarithm


def in_order(scores: Iterable[str]) -> list[str]:
    """Sort scores as the tables do: those of the whole flow first, then those of each part."""
    families = list(KINDS)

    def place(score: str) -> tuple[str, int, str]:
        family, part = family_and_part(score)
        return part, families.index(family) if family in KINDS else len(families), score

    return sorted(set(scores), key=place)


def score_columns(present: Iterable[str]) -> list[str]:
    """List the columns of a file that holds the scores `present`. They depend on the flow, not on the filters."""
    scores = {*KINDS, *present}
    parts = {family_and_part(score)[1] for score in scores} - {""}
    return in_order(scores | {f"{family}_{part}" for family in ("rmse", "corr") for part in parts})
