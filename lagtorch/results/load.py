"""Leaderboards from a path: a summary joined with its seeds, or a folder of both."""

import math
from dataclasses import replace
from pathlib import Path

from lagtorch.errors import LagtorchError
from lagtorch.results.matching import match_rows
from lagtorch.results.parse import SEEDS_SUFFIX, Leaderboard, NotALeaderboard, parse_leaderboard
from lagtorch.results.rows import TEST, Row, RowKey

# A spreadsheet may have rounded the summary to three digits.
_ROUNDING = 5e-3


def load_leaderboard(path: str | Path) -> Leaderboard:
    """Read leaderboards, as we wrote them or as a spreadsheet saved them.

    Args:
        path: A CSV file, a folder of them, or a results folder. A summary and its file of seeds are read together.

    Raises:
        LagtorchError: If there are no rows, or a file cannot be understood.
    """
    path = Path(path)
    if not path.exists():
        raise LagtorchError(f"There is no {path}. Give a leaderboard CSV or a folder of them.")
    board = _load_folder(path) if path.is_dir() else _load_file(path)
    if not board.rows:
        raise LagtorchError(" ".join([f"{path} holds no leaderboard rows.", *board.notes[:1]]))
    return board


def _load_file(path: Path) -> Leaderboard:
    """Read a file, and complete it from its companion. Where they disagree, the file that was named decides."""
    board = parse_leaderboard(path)
    stem = path.stem.removesuffix(SEEDS_SUFFIX)
    companion = path.with_name((stem if stem != path.stem else stem + SEEDS_SUFFIX) + path.suffix)
    if not companion.is_file():
        return board
    try:
        other = parse_leaderboard(companion)
    except LagtorchError as error:
        return Leaderboard(board.rows, [*board.notes, f"Only {path} was used. {error}"])
    rows, _, notes = _join(_unpool(board.rows, other.rows), _unpool(other.rows, board.rows), str(path))
    return Leaderboard(rows, board.notes + other.notes + notes)


def _load_folder(folder: Path) -> Leaderboard:
    if (folder / "leaderboards").is_dir():
        folder = folder / "leaderboards"
    by_seed = []
    summaries = []
    notes = []
    sources: dict[tuple[RowKey, bool], Path] = {}
    for path in _tables_in(folder):
        try:
            board = parse_leaderboard(path)
        except NotALeaderboard as error:
            notes.append(f"Skipped: {error}")
            continue
        notes += board.notes
        for row in board.rows:
            if (first := sources.setdefault((row.key, bool(row.results)), path)) != path:
                raise LagtorchError(f"{first} and {path} both hold {row.key}. Move one away.")
        by_seed += [row for row in board.rows if row.results]
        summaries += [row for row in board.rows if not row.results]
    rows, only_summarised, disagreements = _join(by_seed, _unpool(summaries, by_seed), f"the seeds in {folder}")
    return Leaderboard(rows + only_summarised, notes + disagreements)


def _tables_in(folder: Path) -> list[Path]:
    try:
        paths = sorted(folder.iterdir())
    except OSError as error:
        raise LagtorchError(f"Cannot read {folder}: {error.strerror}.") from None
    # Hidden files and those that start with ~ are an editor's locks and copies.
    return [path for path in paths if path.suffix.lower() in (".csv", ".tsv") and not path.name.startswith((".", "~"))]


def _unpool(rows: list[Row], companions: list[Row]) -> list[Row]:
    """Separate tuning seeds from test seeds in a summary of lagtorch 0.1, which averaged them together."""
    separated = []
    for row in rows:
        splits = [other for other in companions if other.results and other.key._replace(split=TEST) == row.key]
        if any(other.key.split != TEST for other in splits) and row.seeds == sum(other.seeds for other in splits):
            separated += [replace(other.described_as(row), results={}) for other in splits]
        else:
            separated.append(row)
    return separated


def _join(rows: list[Row], companions: list[Row], source: str) -> tuple[list[Row], list[Row], list[str]]:
    """Complete `rows` from their companions. Also return the companions left over, and a note if any disagree."""
    pairs, joined, left_over = match_rows(rows, companions)
    disagreeing = []
    for row, companion in pairs:
        summary, seeds = (companion, row) if row.results else (row, companion)
        if not _agree(summary, seeds):
            disagreeing.append(row.key)
        elif not row.results:
            row = replace(row, results=seeds.results)
        joined.append(row.described_as(summary))
    if not disagreeing:
        return joined, left_over, []
    note = f"Summary and seeds disagree in {len(disagreeing)} row(s), such as {disagreeing[0]}."
    return joined, left_over, [f"{note} The values used are from {source}."]


def _agree(summary: Row, seeds: Row) -> bool:
    return (summary.seeds, summary.unfinished) == (seeds.seeds, seeds.unfinished) and all(
        math.isclose(summarised.mean, seeds.means[score].mean, rel_tol=_ROUNDING, abs_tol=_ROUNDING / 10)
        for score, summarised in summary.means.items()
        if score in seeds.means
    )
