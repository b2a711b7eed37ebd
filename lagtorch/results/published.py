"""The published rows of the challenges, set beside a user's own when they are shown. They are never stored."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from lagtorch.errors import LagtorchError
from lagtorch.results.load import Leaderboard, load_leaderboard
from lagtorch.results.matching import match_rows
from lagtorch.results.ranking import RANKED_BY
from lagtorch.results.rows import CHALLENGES, ProblemKey, Row

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries a copy of the repository's folder.
FOLDER = _PACKAGE / "published" if (_PACKAGE / "published").is_dir() else _PACKAGE.parent / "leaderboards"

# Another processor rounds differently, so a rerun that comes this close has repeated the published score.
_SAME_SCORE = 1e-3


def with_published(rows: Iterable[Row], repeats: bool = False) -> Leaderboard:
    """Add the published rows of each challenge's table, provided that they were scored on the same truths.

    Args:
        rows: A user's own rows, of any experiments.
        repeats: Whether to add even those published rows that one of `rows` repeats, with the same scores.

    Returns:
        All the rows, and a note for each table whose published rows had to be left out.
    """
    board = Leaderboard(list(rows), [])
    own = _by_problem(board.rows)
    experiments = {problem.experiment for problem in own}
    published = [row for name in CHALLENGES if name in experiments for row in _read(name, board.notes)]
    for problem, theirs in _by_problem(published).items():
        if problem not in own:
            continue
        if obstacle := _obstacle(own[problem], theirs):
            board.notes.append(f"The published rows of {problem.title} are left out, as {obstacle}.")
            continue
        pairs, _, _ = match_rows(own[problem], theirs)
        repeated = [row.key for ours, row in pairs if _repeats(ours, row) and not repeats]
        board.rows.extend(
            replace(row, key=row.key._replace(published=True)) for row in theirs if row.key not in repeated
        )
    return board


def _by_problem(rows: Iterable[Row]) -> dict[ProblemKey, list[Row]]:
    grouped = defaultdict(list)
    for row in rows:
        grouped[row.key.problem].append(row)
    return grouped


def _read(experiment: str, notes: list[str]) -> list[Row]:
    path = FOLDER / f"{experiment}.seeds.csv"
    try:
        return load_leaderboard(path).rows if path.is_file() else []
    except LagtorchError as error:  # the user's own results must still be shown
        notes.append(f"The published rows of {experiment} are left out. {error}")
        return []


def _obstacle(own: Sequence[Row], published: Sequence[Row]) -> str:
    """Say why these rows cannot be ranked together. Empty if they can."""
    truths = {seed: result.truth for row in published for seed, result in row.results.items() if result.truth}
    for row in own:
        shared = {seed: result.truth for seed, result in row.results.items() if seed in truths and result.truth}
        if different := [seed for seed, truth in shared.items() if truth != truths[seed]]:
            return f"seed {different[0]} of {row.key.label} has another truth than theirs"
        if not shared and row.unfinished < row.seeds:
            return f"{row.key.label} has no seed that is known to have their truth"
    return ""


def _repeats(own: Row, published: Row) -> bool:
    if own.submitted != published.submitted or not published.results.keys() <= own.results.keys():
        return False
    ours = own.values(RANKED_BY)
    theirs = published.values(RANKED_BY)
    return all(
        math.isclose(ours.get(seed, math.inf), theirs.get(seed, math.inf), rel_tol=_SAME_SCORE)
        for seed in published.results
    )
