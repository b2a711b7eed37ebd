"""Finding the same row in two tables, however its key is spelled."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Hashable

from lagtorch.results.rows import Row, RowKey

_BETWEEN_SETTINGS = re.compile(r"[\s,;]+(?=[\w.]+=)")

Matches = tuple[list[tuple[Row, Row]], list[Row], list[Row]]


def match_rows(left: list[Row], right: list[Row]) -> Matches:
    """The pairs, then the rows of each side that have no partner.

    Equal keys go first, so two filters whose names differ only in case are not confused.
    """
    exact, left, right = _match(left, right, lambda key: key)
    loose, left, right = _match(left, right, _loosely)
    return exact + loose, left, right


def _match(left: list[Row], right: list[Row], identify: Callable[[RowKey], Hashable]) -> Matches:
    sides: dict[Hashable, tuple[list[Row], list[Row]]] = defaultdict(lambda: ([], []))
    for side, rows in enumerate((left, right)):
        for row in rows:
            sides[identify(row.key)][side].append(row)
    pairs, left, right = [], [], []
    for on_left, on_right in sides.values():
        if len(on_left) == len(on_right) == 1:
            pairs.append((on_left[0], on_right[0]))
        else:
            left += on_left
            right += on_right
    return pairs, left, right


def _loosely(key: RowKey) -> Hashable:
    return _fold(key.experiment), _settings(key.setting), key.tracers, _fold(key.filter), _settings(key.options)


def _fold(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold()


def _settings(label: str) -> frozenset[tuple[str, float | str]]:
    """The settings of a label such as "dt=0.01 duration=40", in any order, and with 40 the same as 40.0."""
    items = (item.partition("=") for item in _BETWEEN_SETTINGS.split(_fold(label)))
    return frozenset((name, _value(value)) for name, _, value in items)


def _value(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text
