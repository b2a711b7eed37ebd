"""The two CSV files of each experiment. docs/leaderboards.md defines them, and says how they may change."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from lagtorch.results.atomic import write_atomically
from lagtorch.results.ranking import ranked_groups
from lagtorch.results.rows import Row, RowKey, rows_of
from lagtorch.results.scores import score_columns
from lagtorch.results.store import Record, Store, safe_name
from lagtorch.tables.write import csv_bytes

_SEEDS_COLUMNS = (*RowKey._fields, "seed", "status", "truth", "code")
_SUMMARY_COLUMNS = (*RowKey._fields[:3], "rank", *RowKey._fields[3:], "knows", "causal", "seeds", "diverged")
_FLOAT_FORMAT = "%.10g"


def seeds_table(records: Iterable[Record]) -> pd.DataFrame:
    """One row for each seed."""
    rows = sorted(rows_of(records), key=lambda row: row.key.sort_key())
    lines = [
        {**result.scores, **row.key._asdict(), "seed": seed, **result._asdict()}
        for row in rows
        for seed, result in row.results.items()
    ]
    return _frame(lines, _SEEDS_COLUMNS, _scores(rows))


def summary_table(records: Iterable[Record]) -> pd.DataFrame:
    """One row for each setting, tracer count, filter and options, in order of rank."""
    rows = [row for group in ranked_groups(rows_of(records)) for row in group]
    scores = [column for score in _scores(rows) for column in (score, f"{score}_ci")]
    return _frame([_summary_line(row) for row in rows], _SUMMARY_COLUMNS, scores).astype({"rank": "Int64"})


def write_leaderboards(store: Store) -> dict[str, tuple[Path, Path]]:
    """Write both files of every experiment from what is stored now, and return their paths, the summary's first."""
    folder = store.results_dir / "leaderboards"
    written = {}
    with store.lock():
        records = store.records()
        for experiment in sorted({record.experiment for record in records}):
            own = [record for record in records if record.experiment == experiment]
            summary_path, seeds_path = written[experiment] = _paths(folder, safe_name(experiment))
            summary = summary_table(own)
            summary["causal"] = summary["causal"].map({True: "true", False: "false"})
            write_atomically(seeds_path, csv_bytes(seeds_table(own), _FLOAT_FORMAT))
            write_atomically(summary_path, csv_bytes(summary, _FLOAT_FORMAT))
        _remove_outdated(store, folder, current=set(map(safe_name, written)))
    return written


def _paths(folder: Path, stem: str) -> tuple[Path, Path]:
    return folder / f"{stem}.csv", folder / f"{stem}.seeds.csv"


def _remove_outdated(store: Store, folder: Path, current: set[str]) -> None:
    """Once all the results of an experiment are out of date, its tables must not go on showing them."""
    for stored in store.folder.iterdir():
        if stored.name not in current and any(stored.glob("*/*.json")):
            for path in _paths(folder, stored.name):
                path.unlink(missing_ok=True)


def _scores(rows: list[Row]) -> list[str]:
    return score_columns(score for row in rows for score in row.estimates)


def _summary_line(row: Row) -> dict[str, Any]:
    line = row.key._asdict()
    for score, estimate in row.estimates.items():
        line |= {score: estimate.mean, f"{score}_ci": estimate.half_width}
    line |= {"rank": row.rank, "knows": row.knows, "causal": row.causal}
    return line | {"seeds": row.seeds, "diverged": row.unfinished, "seconds": row.seconds}


def _frame(lines: list[dict[str, Any]], labels: tuple[str, ...], scores: list[str]) -> pd.DataFrame:
    numbers = [*scores, "seconds"]
    return pd.DataFrame(lines, columns=[*labels, *numbers]).astype(dict.fromkeys(numbers, "float64"))
