"""The rows of one leaderboard CSV, which may be a user's own or have been through a spreadsheet."""

import math
import re
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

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

_KEY_TEXTS = ("experiment", "setting", "split", "filter", "options")
_TEXTS = (*_KEY_TEXTS, "status", "truth", "code", "knows", "causal", "looks_ahead")
_SMALLEST_COUNT = {"tracers": 1, "seed": 0, "seeds": 1, "diverged": 0, "rank": 1, "format_version": 1}
_STATUSES = ("ok", "diverged", "failed")
# Spreadsheets translate true and false.
_FLAGS = {
    **dict.fromkeys(("true", "1", "yes", "y", "t", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar"), True),
    **dict.fromkeys(("false", "0", "no", "n", "f", "falsch", "faux", "falso", "onwaar"), False),
}
# For files without a `causal` column.
_NOT_CAUSAL = ("smoother", "free_run")


class NotALeaderboard(LagtorchError):
    """A table of something else, which a folder may well hold."""


@dataclass(frozen=True)
class Leaderboard:
    """The rows that were read, and notes on what had to be assumed in reading them."""

    rows: list[Row]
    notes: list[str]


class _Line(NamedTuple):
    """The cells of one line that are not empty, by column. `where` names the line in a message."""

    number: int
    where: str
    texts: dict[str, str]
    counts: dict[str, int]
    values: dict[str, float]


def parse_leaderboard(path: Path) -> Leaderboard:
    """Read one file: as one line for each seed if it has a `seed` column, and otherwise as a summary."""
    table = _standardise(read_table(path, known=_is_known, keep=_is_known))
    lines = _lines(table)
    notes = list(table.notes)
    experiment = path.stem.removesuffix(SEEDS_SUFFIX)
    for column, value in {"experiment": experiment, "setting": DEFAULT, "options": DEFAULT}.items():
        if column not in table.cells:
            notes.append(f"{path} has no {column} column, so every row was given {value}.")
            for line in lines:
                line.texts[column] = value

    by_seed = "seed" in table.cells
    grouped: dict[RowKey, dict[int | None, _Line]] = defaultdict(dict)
    for line in lines:
        key = _key(line, by_seed)
        seed = line.counts.get("seed")
        if (first := grouped[key].setdefault(seed, line)) is not line:
            what = f"seed {seed} of {key}" if by_seed else key
            raise LagtorchError(f"{line.where} repeats line {first.number}: both are {what}. Remove one.")
    rows = []
    for key, group in grouped.items():
        lines = list(group.values())
        row = _from_seeds(key, lines) if by_seed else _from_summary(key, lines[0])
        rows.append(_describe_filter(row, lines[0]))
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


def _lines(table: Table) -> list[_Line]:
    lines = {number: _Line(number, table.where(number), {}, {}, {}) for number in table.cells.index}
    # The version goes first: under another one, the other columns may hold anything.
    for name in sorted(table.cells.columns, key=lambda name: name != "format_version"):
        if name in _TEXTS:
            for line, text in zip(lines.values(), table.cells[name], strict=True):
                if text:
                    line.texts[name] = text
        elif not _holds_remarks(table, name):
            for line, value in zip(lines.values(), table.numbers(name).tolist(), strict=True):
                if not math.isnan(value):
                    _add_number(line, name, value)
    # Every filter has an rmse, so one that is NaN, and not just left empty, has diverged like one that is infinite.
    for number, text in table.cells.get("rmse", {}).items():
        if text.casefold() == "nan":
            lines[number].values["rmse"] = math.inf
    return [line for line in lines.values() if line.texts or line.counts or line.values]


def _holds_remarks(table: Table, name: str) -> bool:
    """Recognise a column such as "rmse notes", which only looks like the score of a part."""
    like_a_part = name.startswith(("rmse_", "corr_", "signal_", "dispersion_")) and not name.endswith("_ci")
    return like_a_part and all(map(math.isnan, table.numbers(name, strict=False)))


def _add_number(line: _Line, name: str, value: float) -> None:
    if name == "format_version" and value > FORMAT_VERSION:
        raise LagtorchError(f"{line.where}: format {value:g} is newer than this lagtorch reads. Upgrade lagtorch.")
    if name in _SMALLEST_COUNT:
        smallest = _SMALLEST_COUNT[name]
        if not value.is_integer() or value < smallest:
            raise LagtorchError(f"{line.where}: {name} must be a whole number from {smallest}, not {value:g}.")
        line.counts[name] = int(value)
    elif value < 0 and (name.endswith("_ci") or (name in KINDS and kind(name) in (Kind.ERROR, Kind.RATIO))):
        raise LagtorchError(f"{line.where}: {name} cannot be negative, but is {value:g}. Correct or empty it.")
    else:
        line.values[name] = value


def _key(line: _Line, by_seed: bool) -> RowKey:
    for name in ("experiment", "tracers", "filter", *(["seed"] if by_seed else [])):
        if name not in line.texts and name not in line.counts:
            raise LagtorchError(f"{line.where}: {name} is empty. Fill it in, or remove the line.")
    labels = (line.texts.get(name, DEFAULT) for name in ("setting", "options"))
    setting, options = (DEFAULT if text.casefold() == DEFAULT else text for text in labels)
    return RowKey(
        line.texts["experiment"], setting, line.counts["tracers"], line.texts["filter"], options, _split(line)
    )


def _split(line: _Line) -> str:
    allowed = [split_of(line.counts["seed"])] if "seed" in line.counts else [TEST, TUNING]
    split = line.texts.get("split", allowed[0]).casefold()
    if split not in allowed:
        raise LagtorchError(
            f"{line.where}: split must be {' or '.join(allowed)}, not {split!r}. "
            f"Seeds from {FIRST_TUNING_SEED} up are for tuning."
        )
    return split


def _describe_filter(row: Row, line: _Line) -> Row:
    flags = {}
    for name in line.texts.keys() & {"causal", "looks_ahead"}:
        if line.texts[name].casefold() not in _FLAGS:
            raise LagtorchError(f"{line.where}: {name} must be true or false, not {line.texts[name]!r}.")
        flags[name] = _FLAGS[line.texts[name].casefold()]
    causal = flags.get("causal", row.key.filter.casefold() not in _NOT_CAUSAL)
    looks_ahead = flags.get("looks_ahead", presume_looks_ahead(row.key))
    return replace(row, knows=line.texts.get("knows", "").casefold(), causal=causal, looks_ahead=looks_ahead)


def _from_seeds(key: RowKey, lines: list[_Line]) -> Row:
    results = {}
    for _, where, texts, counts, values in lines:
        status = texts.get("status", "ok").casefold()
        if status not in _STATUSES:
            raise LagtorchError(f"{where}: status must be ok, diverged or failed, not {texts['status']!r}.")
        if status == "ok" and values.get("rmse") == math.inf:
            status = "diverged"
        scores = {name: value for name, value in values.items() if is_score(name)}
        truth = texts.get("truth", "").casefold()
        seconds = values.get("seconds", math.nan)
        results[counts["seed"]] = SeedResult(status, truth, scores, seconds, texts.get("code", ""))
    return summarise(key, results)


def _from_summary(key: RowKey, line: _Line) -> Row:
    _, where, _, counts, values = line
    unfinished = counts.get("diverged", 0) or int(values.get("rmse") == math.inf)
    seeds = counts.get("seeds", max(unfinished, 1))
    if unfinished > seeds:
        raise LagtorchError(f"{where}: {unfinished} seeds diverged, but there are only {seeds}. Correct the line.")
    means = {
        name: Mean(value, values.get(f"{name}_ci", math.nan), max(seeds - unfinished, 1))
        for name, value in values.items()
        if is_score(name) and math.isfinite(value)
    }
    return Row(key, means, seeds, unfinished, values.get("seconds", math.nan), rank=counts.get("rank"))
