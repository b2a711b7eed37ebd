"""Ranking the rows that solved the same problem."""

import math
from collections.abc import Iterable
from dataclasses import replace
from itertools import groupby

from lagtorch.results.rows import ProblemKey, Row

RANKED_BY = "rmse"


def ranked_tables(rows: Iterable[Row]) -> dict[ProblemKey, list[Row]]:
    """Rank rows by their `rmse` on the seeds that they share.

    A row with a diverged or failed seed comes after those that finished. A row that is not causal, costs more than the
    budget or has no finished seed gets no rank. The smallest budget among the rows of a table holds for them all.

    Returns:
        For each experiment, setting, tracer count and split, its rows with their `rank` set, best first.
    """
    ordered = sorted(rows, key=lambda row: row.key.sort_key())
    return {problem: _rank(list(group)) for problem, group in groupby(ordered, key=lambda row: row.key.problem)}


def can_lead(row: Row) -> bool:
    """Say whether a row may be marked as the best: it is causal, keeps to the budget, and all its seeds finished."""
    return row.causal and not row.over_budget and not row.unfinished and RANKED_BY in row.means


def shared_seeds(rows: list[Row]) -> set[int]:
    """Find the seeds that every row has. Rows that cannot lead have no say, since they come last anyway."""
    seeds = [set(row.results) for row in rows if can_lead(row)]
    return set.intersection(*seeds) if seeds else set()


def _rank(rows: list[Row]) -> list[Row]:
    budget = min((row.budget for row in rows if row.budget is not None), default=None)
    rows = [replace(row, budget=budget) for row in rows]
    shared = shared_seeds(rows)
    rankable = [row for row in rows if row.causal and not row.over_budget and row.unfinished < row.seeds]
    # A summary alone does not say which seeds its rows share, but its ranks were made from them.
    keep_ranks = len({row.seeds for row in rankable}) > 1 and all(row.rank and not row.results for row in rankable)

    def standing(row: Row) -> tuple[float, float]:
        if keep_ranks and row.rank:
            return 0, row.rank
        return row.unfinished / row.seeds, _mean(row, shared)

    standings = sorted(map(standing, rankable))
    ranked = [replace(row, rank=standings.index(standing(row)) + 1) for row in sorted(rankable, key=standing)]
    unranked = [row for row in rows if row not in rankable]
    unranked.sort(key=lambda row: (not row.causal, _mean(row, shared) if row.over_budget else math.inf))
    return ranked + [replace(row, rank=None) for row in unranked]


def _mean(row: Row, seeds: set[int]) -> float:
    values = row.values(RANKED_BY)
    if seeds and seeds <= values.keys():
        return sum(values[seed] for seed in sorted(seeds)) / len(seeds)
    return row.means[RANKED_BY].mean if RANKED_BY in row.means else math.inf
