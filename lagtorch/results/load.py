"""Leaderboards from a path: a summary joined with its seeds, or a folder of both."""

import math
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from lagtorch.errors import LagtorchError
from lagtorch.results.matching import match_rows
from lagtorch.results.parse import SEEDS_SUFFIX, NotALeaderboard, parse_leaderboard
from lagtorch.results.rows import TEST, Row, RowKey

# A spreadsheet may have rounded the summary to three digits.
_ROUNDING = 5e-3


class Leaderboard(NamedTuple):
    """The rows that were read, and notes on what had to be assumed in reading them."""

    rows: list[Row]
    notes: list[str]


def load_leaderboard(path: str | Path) -> Leaderboard:
    """Read leaderboards, as we wrote them or as a spreadsheet saved them.

    Args:
        path: A CSV file, a folder of them, or a results folder. A summary and its file of seeds are read together.
            Where they disagree, the file that was named decides, or in a folder the seeds.

    Raises:
        LagtorchError: If there are no rows, or a file cannot be understood.
    """
    path = Path(path)
    if not path.exists():
        raise LagtorchError(f"There is no {path}. Give a leaderboard CSV or a folder of them.")
    notes: list[str] = []
    if path.is_dir():
        folder = path / "leaderboards" if (path / "leaderboards").is_dir() else path
        by_seed, summaries = _read_folder(folder, notes)
        joined, only_summarised = _join(by_seed, summaries, f"the seeds in {folder}", notes)
        rows = joined + only_summarised
    else:
        rows, _ = _join(parse_leaderboard(path, notes), _read_companion(path, notes), str(path), notes)
    if not rows:
        raise LagtorchError(" ".join([f"{path} holds no leaderboard rows.", *notes[:1]]))
    return Leaderboard(rows, notes)


def _read_companion(path: Path, notes: list[str]) -> list[Row]:
    """Read the file of seeds beside a summary, or the summary beside a file of seeds."""
    stem = path.stem.removesuffix(SEEDS_SUFFIX)
    companion = path.with_name((stem if stem != path.stem else stem + SEEDS_SUFFIX) + path.suffix)
    try:
        return parse_leaderboard(companion, notes) if companion.is_file() else []
    except LagtorchError as error:
        notes.append(f"Only {path} was used. {error}")
        return []


def _read_folder(folder: Path, notes: list[str]) -> tuple[list[Row], list[Row]]:
    """Return the rows of a folder's files of seeds, and those of its summaries."""
    try:
        paths = [path for path in sorted(folder.iterdir()) if path.suffix.lower() in (".csv", ".tsv")]
    except OSError as error:
        raise LagtorchError(f"Cannot read {folder}: {error.strerror}.") from None
    rows = []
    sources: dict[tuple[RowKey, bool], Path] = {}
    for path in paths:
        if path.name.startswith((".", "~")):  # an editor's lock or copy
            continue
        try:
            for row in parse_leaderboard(path, notes):
                if (first := sources.setdefault((row.key, bool(row.results)), path)) != path:
                    raise LagtorchError(f"{first} and {path} both hold {row.key}. Move one away.")
                rows.append(row)
        except NotALeaderboard as error:
            notes.append(f"Skipped: {error}")
    return [row for row in rows if row.results], [row for row in rows if not row.results]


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


def _join(rows: list[Row], companions: list[Row], source: str, notes: list[str]) -> tuple[list[Row], list[Row]]:
    """Complete `rows`, which come from `source`, from their companions. Also return the companions left over."""
    pairs, joined, left_over = match_rows(_unpool(rows, companions), _unpool(companions, rows))
    disagreeing = []
    for row, companion in pairs:
        summary, seeds = (companion, row) if row.results else (row, companion)
        if not _agree(summary, seeds):
            disagreeing.append(row.key)
        elif not row.results:
            row = replace(row, results=seeds.results)
        joined.append(row.described_as(summary))
    if disagreeing:
        note = f"Summary and seeds disagree in {len(disagreeing)} row(s), such as {disagreeing[0]}."
        notes.append(f"{note} The values used are from {source}.")
    return joined, left_over


def _agree(summary: Row, seeds: Row) -> bool:
    if any(summary.version_of(score) != seeds.version_of(score) for score in summary.means):
        return False
    return (summary.seeds, summary.unfinished) == (seeds.seeds, seeds.unfinished) and all(
        math.isclose(summarised.mean, seeds.means[score].mean, rel_tol=_ROUNDING, abs_tol=_ROUNDING / 10)
        for score, summarised in summary.means.items()
        if score in seeds.means
    )
