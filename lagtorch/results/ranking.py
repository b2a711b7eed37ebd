"""Ranking the rows that solved the same problem."""

import math
from collections.abc import Iterable
from dataclasses import replace
from itertools import groupby

from lagtorch.results.change import Change, measure_change
from lagtorch.results.rows import Row

RANKED_BY = "rmse"


def ranked_groups(rows: Iterable[Row]) -> list[list[Row]]:
    """One list for each experiment, setting and tracer count: best first, and those without a rank last."""
    ordered = sorted(rows, key=lambda row: row.key.sort_key())
    return [_rank(list(group)) for _, group in groupby(ordered, key=lambda row: row.key.problem)]


def shared_seeds(group: list[Row]) -> set[int]:
    """The seeds that every contender has. Rows that did not finish have no say, since they come last anyway."""
    seeds = [set(row.results) for row in group if _contends(row)]
    return set.intersection(*seeds) if seeds else set()


def gaps_to_best(group: list[Row]) -> list[Change | None]:
    """How far each row of a ranked group is behind the first. None for a row that does not contend."""
    return [measure_change(group[0], row, RANKED_BY) if _contends(row) else None for row in group]


def _contends(row: Row) -> bool:
    return row.causal and not row.unfinished and RANKED_BY in row.estimates


def _rank(group: list[Row]) -> list[Row]:
    shared = shared_seeds(group)
    causal = [row for row in group if row.causal]
    # A summary alone does not say which seeds its rows share, but its ranks were made from them.
    keep_ranks = len({row.seeds for row in causal}) > 1 and all(row.rank and not row.results for row in causal)

    def standing(row: Row) -> tuple[float, float]:
        if keep_ranks and row.rank:
            return 0, row.rank
        return row.unfinished / row.seeds, _mean(row, shared)

    standings = sorted(map(standing, causal))
    ranked = [replace(row, rank=standings.index(standing(row)) + 1) for row in sorted(causal, key=standing)]
    return ranked + [replace(row, rank=None) for row in group if not row.causal]


def _mean(row: Row, seeds: set[int]) -> float:
    values = row.values(RANKED_BY)
    if seeds and seeds <= values.keys():
        return sum(values[seed] for seed in sorted(seeds)) / len(seeds)
    return row.estimates[RANKED_BY].mean if RANKED_BY in row.estimates else math.inf
