"""Leaderboards from a path: a summary joined with its seeds, or a folder of both."""

import math
from dataclasses import replace
from pathlib import Path

from lagtorch.errors import LagtorchError
from lagtorch.results.matching import match_rows
from lagtorch.results.parse import SEEDS_SUFFIX, Leaderboard, NotALeaderboard, parse_leaderboard
from lagtorch.results.rows import Row, RowKey

# A spreadsheet may have rounded the summary to three digits.
_ROUNDING = 5e-3


def load_leaderboard(path: str | Path) -> Leaderboard:
    """The rows of a CSV, of a folder of them, or of a results folder."""
    path = Path(path)
    if not path.exists():
        raise LagtorchError(f"There is no {path}. Give a leaderboard CSV or a folder of them.")
    board = _load_folder(path) if path.is_dir() else _load_file(path)
    if not board.rows:
        raise LagtorchError(" ".join([f"{path} holds no leaderboard rows.", *board.notes[:1]]))
    return board


def _load_file(path: Path) -> Leaderboard:
    """The file that was named decides. Its companion adds the seeds, or the descriptions of the filters."""
    board = parse_leaderboard(path)
    stem = path.stem.removesuffix(SEEDS_SUFFIX)
    companion = path.with_name((stem if stem != path.stem else stem + SEEDS_SUFFIX) + path.suffix)
    if not companion.is_file():
        return board
    try:
        other = parse_leaderboard(companion)
    except LagtorchError as error:
        return Leaderboard(board.rows, [*board.notes, f"Only {path} was used. {error}"])
    rows, _, notes = _join(board.rows, other.rows, str(path))
    return Leaderboard(rows, board.notes + other.notes + notes)


def _load_folder(folder: Path) -> Leaderboard:
    if (folder / "leaderboards").is_dir():
        folder = folder / "leaderboards"
    by_seed, summaries, notes = [], [], []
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
                raise LagtorchError(f"{first} and {path} both hold {row.key.label} ({row.key.title}). Move one away.")
        by_seed += [row for row in board.rows if row.results]
        summaries += [row for row in board.rows if not row.results]
    rows, only_summarised, disagreements = _join(by_seed, summaries, f"the seeds in {folder}")
    return Leaderboard(rows + only_summarised, notes + disagreements)


def _tables_in(folder: Path) -> list[Path]:
    try:
        paths = sorted(folder.iterdir())
    except OSError as error:
        raise LagtorchError(f"Cannot read {folder}: {error.strerror}.") from None
    # Hidden files and those that start with ~ are an editor's locks and copies.
    return [path for path in paths if path.suffix.lower() in (".csv", ".tsv") and not path.name.startswith((".", "~"))]


def _join(rows: list[Row], companions: list[Row], source: str) -> tuple[list[Row], list[Row], list[str]]:
    """`rows` completed by their companions, the companions left over, and a note if any disagree."""
    pairs, joined, left_over = match_rows(rows, companions)
    disagreeing = []
    for row, companion in pairs:
        summary, seeds = (companion, row) if row.results else (row, companion)
        if not _agree(summary, seeds):
            disagreeing.append(row.key)
        elif not row.results:
            row = replace(row, results=seeds.results)
        joined.append(replace(row, knows=summary.knows, causal=summary.causal))
    if not disagreeing:
        return joined, left_over, []
    example = f"{disagreeing[0].label} ({disagreeing[0].title})"
    note = f"Summary and seeds disagree in {len(disagreeing)} row(s), such as {example}. The values used are from"
    return joined, left_over, [f"{note} {source}."]


def _agree(summary: Row, seeds: Row) -> bool:
    return (summary.seeds, summary.unfinished) == (seeds.seeds, seeds.unfinished) and all(
        math.isclose(estimate.mean, seeds.estimates[score].mean, rel_tol=_ROUNDING, abs_tol=_ROUNDING / 10)
        for score, estimate in summary.estimates.items()
        if score in seeds.estimates
    )
