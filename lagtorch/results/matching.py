"""Finding the same row in two tables, however its key is spelled."""

import unicodedata
from collections import defaultdict
from collections.abc import Callable, Hashable

from lagtorch.results.labels import number_or_text, read_label
from lagtorch.results.rows import Row, RowKey

Matches = tuple[list[tuple[Row, Row]], list[Row], list[Row]]


def match_rows(left: list[Row], right: list[Row]) -> Matches:
    """Pair the rows of two tables, whatever the letter case and the order of their settings.

    Equal keys are paired first, so two filters whose names differ only in case are not confused.

    Returns:
        The pairs, the rows of `left` that have no partner, and those of `right`.
    """
    exact, left, right = _match(left, right, lambda key: key)
    loose, left, right = _match(left, right, _loosely)
    return exact + loose, left, right


def _match(left: list[Row], right: list[Row], identify: Callable[[RowKey], Hashable]) -> Matches:
    sides: dict[Hashable, tuple[list[Row], list[Row]]] = defaultdict(lambda: ([], []))
    for side, rows in enumerate((left, right)):
        for row in rows:
            sides[identify(row.key)][side].append(row)
    pairs = []
    left = []
    right = []
    for on_left, on_right in sides.values():
        if len(on_left) == len(on_right) == 1:
            pairs.append((on_left[0], on_right[0]))
        else:
            left += on_left
            right += on_right
    return pairs, left, right


def _loosely(key: RowKey) -> Hashable:
    names = _fold(key.experiment), _fold(key.filter)
    return names, _settings(key.setting), _settings(key.options), key.tracers, key.split


def _fold(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold()


def _settings(label: str) -> frozenset[tuple[str, float | str]]:
    """Read a label so that neither its order nor the spelling of its numbers matters."""
    return frozenset((name, number_or_text(value)) for name, value in read_label(_fold(label)).items())
