"""The rows of one leaderboard CSV, which may be a user's own or have been through a spreadsheet."""

import math
import re
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from lagtorch.errors import LagtorchError
from lagtorch.results.rows import (
    DEFAULT,
    FIRST_TUNING_SEED,
    TEST,
    TUNING,
    Row,
    RowKey,
    SeedResult,
    presume_looks_ahead,
    split_of,
    summarise,
)
from lagtorch.results.scores import KINDS, Kind, is_score, kind
from lagtorch.results.statistics import Mean
from lagtorch.tables.read import read_table
from lagtorch.tables.table import Table

# Files of version 1 have no `format_version` column, and may gain columns. One that is not so compatible must add it.
FORMAT_VERSION = 1
SEEDS_SUFFIX = ".seeds"

_TEXTS = (
    "experiment",
    "setting",
    "filter",
    "options",
    "status",
    "truth",
    "code",
    "knows",
    "causal",
    "split",
    "looks_ahead",
)
_SMALLEST_COUNT = {"tracers": 1, "seed": 0, "seeds": 1, "diverged": 0, "rank": 1, "format_version": 1}
_STATUSES = ("ok", "diverged", "failed")
# Spreadsheets translate true and false.
_FLAGS = {
    **dict.fromkeys(("true", "1", "yes", "y", "t", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar"), True),
    **dict.fromkeys(("false", "0", "no", "n", "f", "falsch", "faux", "falso", "onwaar"), False),
}
# For files without a `causal` column.
_NOT_CAUSAL = ("smoother", "free_run")

Line = dict[str, Any]


class NotALeaderboard(LagtorchError):
    """A table of something else, which a folder may well hold."""


@dataclass(frozen=True)
class Leaderboard:
    """The rows that were read, and notes on what had to be assumed in reading them."""

    rows: list[Row]
    notes: list[str]


def parse_leaderboard(path: Path) -> Leaderboard:
    """Read one file: as one line for each seed if it has a `seed` column, and otherwise as a summary."""
    table = _standardise(read_table(path, known=_is_known, keep=_is_known))
    lines = _lines(table)
    notes = list(table.notes)
    experiment = path.stem.removesuffix(SEEDS_SUFFIX)
    for column, value in {"experiment": experiment, "setting": DEFAULT, "options": DEFAULT}.items():
        if column not in table.cells:
            notes.append(f"{path} has no {column} column, so every row was given {value}.")
            lines = {number: line | {column: value} for number, line in lines.items()}

    by_seed = "seed" in table.cells
    grouped: dict[RowKey, dict[int | None, int]] = defaultdict(dict)
    for number, line in lines.items():
        key = _key(line, by_seed, table.where(number))
        seed = line.get("seed")
        if (first := grouped[key].setdefault(seed, number)) != number:
            what = f"seed {seed} of {key}" if by_seed else key
            raise LagtorchError(f"{table.where(number)} repeats line {first}: both are {what}. Remove one.")
    rows = []
    for key, numbers in grouped.items():
        located = [(lines[number], table.where(number)) for number in numbers.values()]
        row = _from_seeds(key, located) if by_seed else _from_summary(key, *located[0])
        rows.append(_describe_filter(row, *located[0]))
    return Leaderboard(rows, notes)


def column_name(text: str) -> str:
    """Spell a column's name our way: "Spread Skill" is spread_skill."""
    return re.sub(r"[\s_-]+", "_", text.strip().casefold())


def _is_known(text: str) -> bool:
    name = column_name(text)
    return name in (*_TEXTS, *_SMALLEST_COUNT, "seconds") or is_score(name.removesuffix("_ci"))


def _standardise(table: Table) -> Table:
    names = [column_name(name) for name in table.cells.columns]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise LagtorchError(f"{table.name} has two columns called {repeated[0]}. Rename or remove one.")
    missing = [name for name in ("filter", "tracers") if name not in names]
    if not any(map(is_score, names)):
        missing.append("rmse")
    if missing:
        found = ", ".join(table.header)
        raise (NotALeaderboard if "rmse" in missing or len(missing) > 1 else LagtorchError)(
            f"{table.name} has no {' or '.join(missing)} column (it has: {found[:80]}{'...' * (len(found) > 80)}). "
            "A leaderboard needs experiment, setting, tracers, filter, options and a score such as rmse."
        )
    return replace(table, cells=table.cells.set_axis(names, axis="columns"))


def _lines(table: Table) -> dict[int, Line]:
    """Give each line's cells by column, as text, whole numbers or floats. Empty cells are left out."""
    lines: dict[int, Line] = {number: {} for number in table.cells.index}
    # The version goes first: under another one, the other columns may hold anything.
    for name in sorted(table.cells.columns, key=lambda name: name != "format_version"):
        if name in _TEXTS:
            cells = {number: text for number, text in table.cells[name].items() if text}
        else:
            cells = _numbers(table, name)
        for number, value in cells.items():
            lines[number][name] = value
    # Every filter has an rmse, so one that is NaN, and not just left empty, has diverged like one that is infinite.
    for number, text in table.cells.get("rmse", {}).items():
        if text.casefold() == "nan":
            lines[number]["rmse"] = math.inf
    return {number: line for number, line in lines.items() if line}


def _numbers(table: Table, name: str) -> dict[int, Any]:
    # A column such as "rmse notes" only looks like the score of a part.
    may_be_remarks = name.startswith(("rmse_", "corr_", "signal_", "dispersion_")) and not name.endswith("_ci")
    if may_be_remarks and all(map(math.isnan, table.numbers(name, strict=False))):
        return {}
    values = zip(table.cells.index, table.numbers(name).tolist(), strict=True)
    return {number: _checked(name, value, table.where(number)) for number, value in values if not math.isnan(value)}


def _checked(name: str, value: float, where: str) -> float:
    if name == "format_version" and value > FORMAT_VERSION:
        raise LagtorchError(f"{where}: format {value:g} is newer than this lagtorch reads. Upgrade lagtorch.")
    if name in _SMALLEST_COUNT:
        if not value.is_integer() or value < _SMALLEST_COUNT[name]:
            raise LagtorchError(f"{where}: {name} must be a whole number from {_SMALLEST_COUNT[name]}, not {value:g}.")
        return int(value)
    if value < 0 and (name.endswith("_ci") or (name in KINDS and kind(name) in (Kind.ERROR, Kind.RATIO))):
        raise LagtorchError(f"{where}: {name} cannot be negative, but is {value:g}. Correct or empty it.")
    return value


def _key(line: Line, by_seed: bool, where: str) -> RowKey:
    for name in ("experiment", "tracers", "filter", *["seed"] * by_seed):
        if name not in line:
            raise LagtorchError(f"{where}: {name} is empty. Fill it in, or remove the line.")
    setting, options = (line.get(name, DEFAULT) for name in ("setting", "options"))
    setting, options = (DEFAULT if text.casefold() == DEFAULT else text for text in (setting, options))
    return RowKey(line["experiment"], setting, line["tracers"], line["filter"], options, _split(line, where))


def _split(line: Line, where: str) -> str:
    allowed = [split_of(line["seed"])] if "seed" in line else [TEST, TUNING]
    split = line.get("split", allowed[0]).casefold()
    if split not in allowed:
        raise LagtorchError(
            f"{where}: split must be {' or '.join(allowed)}, not {line['split']!r}. "
            f"Seeds from {FIRST_TUNING_SEED} up are for tuning."
        )
    return split


def _describe_filter(row: Row, line: Line, where: str) -> Row:
    flags = {"causal": row.key.filter.casefold() not in _NOT_CAUSAL}
    for name in line.keys() & {"causal", "looks_ahead"}:
        if line[name].casefold() not in _FLAGS:
            raise LagtorchError(f"{where}: {name} must be true or false, not {line[name]!r}.")
        flags[name] = _FLAGS[line[name].casefold()]
    knows = line.get("knows", "").casefold()
    looks_ahead = flags.get("looks_ahead", presume_looks_ahead(row.key))
    return replace(row, knows=knows, causal=flags["causal"], looks_ahead=looks_ahead)


def _from_seeds(key: RowKey, lines: list[tuple[Line, str]]) -> Row:
    results = {}
    for line, where in lines:
        status = line.get("status", "ok").casefold()
        if status not in _STATUSES:
            raise LagtorchError(f"{where}: status must be ok, diverged or failed, not {line['status']!r}.")
        if status == "ok" and line.get("rmse") == math.inf:
            status = "diverged"
        scores = {name: value for name, value in line.items() if is_score(name)}
        truth = line.get("truth", "").casefold()
        results[line["seed"]] = SeedResult(status, truth, scores, line.get("seconds", math.nan), line.get("code", ""))
    return summarise(key, results)


def _from_summary(key: RowKey, line: Line, where: str) -> Row:
    unfinished: int = line.get("diverged", 0) or int(line.get("rmse") == math.inf)
    seeds: int = line.get("seeds", max(unfinished, 1))
    if unfinished > seeds:
        raise LagtorchError(f"{where}: {unfinished} seeds diverged, but there are only {seeds}. Correct the line.")
    means = {
        name: Mean(value, line.get(f"{name}_ci", math.nan), max(seeds - unfinished, 1))
        for name, value in line.items()
        if is_score(name) and math.isfinite(value)
    }
    return Row(key, means, seeds, unfinished, line.get("seconds", math.nan), rank=line.get("rank"))
