"""Finding the same row in two tables, however its key is spelled."""

import unicodedata
from collections import Counter
from collections.abc import Callable, Hashable

from lagtorch.results.labels import number_or_text, read_label
from lagtorch.results.rows import Row, RowKey


def match_rows(left: list[Row], right: list[Row]) -> tuple[list[tuple[Row, Row]], list[Row], list[Row]]:
    """Pair the rows of two tables, whatever the letter case and the order of their settings.

    Equal keys are paired first, so two filters whose names differ only in case are not confused.

    Returns:
        The pairs, the rows of `left` that have no partner, and those of `right`.
    """
    pairs = []
    for identify in (tuple, _loosely):
        on_left = _unique_rows(left, identify)
        on_right = _unique_rows(right, identify)
        shared = {key: (row, on_right[key]) for key, row in on_left.items() if key in on_right}
        pairs += list(shared.values())
        left = [row for row in left if identify(row.key) not in shared]
        right = [row for row in right if identify(row.key) not in shared]
    return pairs, left, right


def _unique_rows(rows: list[Row], identify: Callable[[RowKey], Hashable]) -> dict[Hashable, Row]:
    keys = [identify(row.key) for row in rows]
    counts = Counter(keys)
    return {key: row for key, row in zip(keys, rows, strict=True) if counts[key] == 1}


def _loosely(key: RowKey) -> Hashable:
    names = fold(key.experiment), fold(key.filter)
    return names, settings_in(key.setting), settings_in(key.options), key.tracers, key.split


def fold(text: str) -> str:
    """Spell a text so that its letter case does not matter."""
    return unicodedata.normalize("NFKC", text).casefold()


def settings_in(label: str) -> frozenset[tuple[str, float | str]]:
    """Read a label so that neither its order nor the spelling of its numbers matters."""
    return frozenset((name, number_or_text(value)) for name, value in read_label(fold(label)).items())
