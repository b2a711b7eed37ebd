"""The two CSV files of each experiment. docs/leaderboards.md defines them, and says how they may change."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path

import pandas as pd

from lagtorch.results.atomic import write_atomically
from lagtorch.results.parse import FORMAT_VERSION
from lagtorch.results.ranking import ranked_tables
from lagtorch.results.rows import DESCRIPTION, ProblemKey, Row, rows_of
from lagtorch.results.scores import COSTS, score_columns
from lagtorch.results.store import Record, Store, safe_name
from lagtorch.tables.write import csv_bytes

_SEEDS_LABELS = (*ProblemKey._fields, "filter", "options", "seed", "status", "truth", "code")
_SUMMARY_LABELS = (
    *ProblemKey._fields,
    "rank",
    "filter",
    "options",
    "knows",
    "causal",
    "looks_ahead",
    "seeds",
    "diverged",
)
_VERSIONS = ("score_versions", "format_version")
_LATER_SCORES = ("error_parameters",)  # they follow the costs, so that every released column keeps its place
_FLOAT_FORMAT = "%.10g"

log = logging.getLogger(__name__)


def seeds_table(records: Iterable[Record]) -> pd.DataFrame:
    """Make the table that has one line for each filter and seed."""
    return _seeds_frame(rows_of(records))


def summary_table(records: Iterable[Record]) -> pd.DataFrame:
    """Make the table of means over seeds, in order of rank."""
    return _summary_frame(rows_of(records))


def write_leaderboards(store: Store) -> dict[str, tuple[Path, Path]]:
    """Write the files of every experiment from what is stored now, into `leaderboards` in the results folder.

    Returns:
        For each experiment, the paths of its summary and of its seeds.
    """
    with store.lock():
        return _replace_files(store, store.records(), store.results_dir / "leaderboards")


def write_retired(store: Store, before: str | None = None) -> dict[str, tuple[Path, Path]]:
    """Write the results that `Store.retired` gives into `retired` in the results folder, as files of the same form."""
    with store.lock():
        return _replace_files(store, store.retired(before), store.results_dir / "retired")


def _replace_files(store: Store, records: list[Record], folder: Path) -> dict[str, tuple[Path, Path]]:
    written = write_rows(rows_of(records), folder)
    # The files of a stored experiment that has no such records any more must not go on showing old ones.
    for stored in store.folder.iterdir():
        if stored.name not in map(safe_name, written) and any(stored.glob("*/*.json")):
            for path in _paths(folder, stored.name):
                try:
                    path.unlink(missing_ok=True)
                except PermissionError as error:  # on Windows, it may be open in another program
                    log.warning("%s shows retired results, and cannot be removed: %s.", path, error.strerror)
    return written


def write_rows(rows: Iterable[Row], folder: Path) -> dict[str, tuple[Path, Path]]:
    """Write rows, such as those that `load_leaderboard` read, into `folder`. Return as `write_leaderboards` does."""
    by_experiment = defaultdict(list)
    for row in rows:
        by_experiment[row.key.experiment].append(row)
    written = {}
    for experiment, members in sorted(by_experiment.items()):
        summary_path, seeds_path = _paths(folder, safe_name(experiment))
        write_atomically(seeds_path, _as_csv(_seeds_frame(members)))
        write_atomically(summary_path, _as_csv(_summary_frame(members)))
        written[experiment] = summary_path, seeds_path
    return written


def _as_csv(table: pd.DataFrame) -> bytes:
    for flag in ("causal", "looks_ahead", "submitted"):
        table[flag] = table[flag].map({True: "true", False: "false"})
    return csv_bytes(table, _FLOAT_FORMAT)


def _paths(folder: Path, stem: str) -> tuple[Path, Path]:
    return folder / f"{stem}.csv", folder / f"{stem}.seeds.csv"


def _seeds_frame(rows: list[Row]) -> pd.DataFrame:
    lines = [
        {**result.scores, **_labels(row), "seed": seed, **result._asdict()}
        for row in sorted(rows, key=lambda row: row.key.sort_key())
        for seed, result in row.results.items()
    ]
    scores = score_columns(score for row in rows for score in row.means)
    return _frame(lines, _SEEDS_LABELS, scores, (*DESCRIPTION, *_VERSIONS))


def _summary_frame(rows: list[Row]) -> pd.DataFrame:
    lines = []
    for row in (row for table in ranked_tables(rows).values() for row in table):
        line = _labels(row) | {"diverged": row.unfinished}
        for score, sample in row.means.items():
            line |= {score: sample.mean, f"{score}_ci": sample.half_width}
        lines.append(line)
    scores = score_columns(score for row in rows for score in row.means)
    columns = [column for score in scores for column in (score, f"{score}_ci")]
    description = [name for name in DESCRIPTION if name not in _SUMMARY_LABELS]
    return _frame(lines, _SUMMARY_LABELS, columns, (*description, *_VERSIONS)).astype({"rank": "Int64"})


def _labels(row: Row) -> dict[str, object]:
    versions = " ".join(f"{score}={version}" for score, version in sorted(row.score_versions.items()))
    return vars(row) | row.key._asdict() | {"score_versions": versions, "format_version": FORMAT_VERSION}


def _frame(
    lines: Iterable[Mapping[str, object]], first: tuple[str, ...], scores: list[str], last: tuple[str, ...]
) -> pd.DataFrame:
    later = [column for column in scores if column.removesuffix("_ci") in _LATER_SCORES]
    numbers = [*(column for column in scores if column not in later), *COSTS, *later]
    types = dict.fromkeys([*numbers, "budget"], "float64") | {"looks_ahead": "boolean"}
    return pd.DataFrame(lines, columns=[*first, *numbers, *last]).astype(types)
