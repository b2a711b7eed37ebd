"""What the tables know about each score: its place among the columns, and its ideal."""

from collections.abc import Iterable
from enum import Enum


class Kind(Enum):
    ERROR = "error"  # positive, and best at 0
    CORRELATION = "correlation"  # at most 1, and best there
    RATIO = "ratio"  # positive and best at 1: a half is as bad as a double


# Every table has these columns, whether or not a row fills them.
KINDS: dict[str, Kind | None] = {
    "rmse": Kind.ERROR,
    "corr": Kind.CORRELATION,
    "crps": Kind.ERROR,
    "spread_skill": Kind.RATIO,
    "nees": Kind.RATIO,
    "signal": None,
    "dispersion": None,
    "error_d": Kind.ERROR,
    "error_sigma": Kind.ERROR,
}
_SCORED_BY_PART = ("rmse", "corr", "signal", "dispersion")


def _split(score: str) -> tuple[str, str]:
    """("rmse", "u") for rmse_u, and no part for a score of the whole flow."""
    family, _, part = score.partition("_")
    return (family, part) if family in _SCORED_BY_PART else (score, "")


def is_score(name: str) -> bool:
    return _split(name)[0] in KINDS and not name.endswith("_ci")


def kind(score: str) -> Kind | None:
    return KINDS.get(_split(score)[0])


def ideal(score: str) -> float | None:
    return {Kind.ERROR: 0.0, Kind.CORRELATION: 1.0, Kind.RATIO: 1.0, None: None}[kind(score)]


def in_order(scores: Iterable[str]) -> list[str]:
    """The scores of the whole flow, then those of each part."""
    families = list(KINDS)

    def place(score: str) -> tuple[str, int, str]:
        family, part = _split(score)
        return part, families.index(family) if family in KINDS else len(families), score

    return sorted(set(scores), key=place)


def score_columns(present: Iterable[str]) -> list[str]:
    """The columns of a table that holds the scores `present`. They depend on the flow's parts, not on the filters."""
    scores = {*KINDS, *present}
    parts = {_split(score)[1] for score in scores} - {""}
    return in_order(scores | {f"{family}_{part}" for family in ("rmse", "corr") for part in parts})
