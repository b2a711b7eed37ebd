"""The rows of one leaderboard CSV, which may be a user's own or have been through a spreadsheet."""

import math
import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from lagtorch.errors import LagtorchError
from lagtorch.results.labels import read_label
from lagtorch.results.releases import NOT_CAUSAL, presumed_score_versions
from lagtorch.results.rows import DEFAULT, FIRST_TUNING_SEED, TEST, TUNING, Row, RowKey, SeedResult, split_of, summarise
from lagtorch.results.scores import COSTS, KINDS, Kind, is_score
from lagtorch.results.statistics import Mean
from lagtorch.tables.read import read_table
from lagtorch.tables.table import Table

# Files of version 1 have no `format_version` column, and their scores have no versions.
FORMAT_VERSION = 2
SEEDS_SUFFIX = ".seeds"

# Spreadsheets translate true and false.
_TRUE = ("true", "1", "yes", "y", "t", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar")
_FALSE = ("false", "0", "no", "n", "f", "falsch", "faux", "falso", "onwaar")
_FLAG = dict.fromkeys(_TRUE, "true") | dict.fromkeys(_FALSE, "false")

# The columns beside the scores and the costs: texts, texts with a few allowed spellings, and whole numbers.
_CHOICES = {
    "split": {TEST: TEST, TUNING: TUNING},
    "status": {"ok": "ok", "diverged": "diverged", "failed": "failed"},
    "causal": _FLAG,
    "looks_ahead": _FLAG,
    "submitted": _FLAG,
}
_LABELS = ("experiment", "setting", "filter", "options")
_TEXTS = (*_LABELS, "truth", "code", "knows", "trained_on", "score_versions", *_CHOICES)
_SMALLEST_COUNT = {"tracers": 1, "seed": 0, "seeds": 1, "diverged": 0, "rank": 1, "format_version": 1}


class NotALeaderboard(LagtorchError):
    """A table of something else, which a folder may well hold."""


class _Line(NamedTuple):
    """The cells of one line that are not empty, by column. `where` names the line in a message."""

    number: int
    where: str
    texts: dict[str, str]
    values: dict[str, float]


def parse_leaderboard(path: Path, notes: list[str]) -> list[Row]:
    """Read one file: as one line for each seed if it has a `seed` column, and otherwise as a summary.

    Args:
        path: The CSV file.
        notes: A list to which whatever had to be assumed is added.
    """
    table = _standardise(read_table(path, known=_is_known, keep=_is_known))
    by_seed = "seed" in table.cells
    defaults = {"experiment": path.stem.removesuffix(SEEDS_SUFFIX), "setting": DEFAULT, "options": DEFAULT}
    defaults = {column: value for column, value in defaults.items() if column not in table.cells}
    grouped: dict[RowKey, dict[float | None, _Line]] = defaultdict(dict)
    for line in _lines(table):
        line.texts.update(defaults)
        key = _key(line, by_seed)
        seed = line.values.get("seed")
        if (first := grouped[key].setdefault(seed, line)) is not line:
            what = f"seed {seed:.0f} of {key}" if by_seed else key
            raise LagtorchError(f"{line.where} repeats line {first.number}: both are {what}. Remove one.")
    rows = [_row(key, list(lines.values()), by_seed) for key, lines in grouped.items()]
    notes += table.notes
    notes += [f"{path} has no {column} column, so every row was given {value}." for column, value in defaults.items()]
    return rows


def column_name(text: str) -> str:
    """Spell a column's name our way: "Spread Skill" is spread_skill."""
    return re.sub(r"[\s_-]+", "_", text.strip().casefold())


def _is_known(text: str) -> bool:
    name = column_name(text)
    return name in (*_TEXTS, *_SMALLEST_COUNT, *COSTS, "budget") or is_score(name.removesuffix("_ci"))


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
    """Check every cell, and give the lines that hold any."""
    lines = {number: _Line(number, table.where(number), {}, {}) for number in table.cells.index}
    # The version goes first: under another one, the other columns may hold anything.
    for name in sorted(table.cells.columns, key=lambda name: name != "format_version"):
        if name in _TEXTS:
            for line, text in zip(lines.values(), table.cells[name], strict=True):
                if text:
                    line.texts[name] = _checked_text(line.where, name, text)
        elif not _holds_remarks(table, name):
            for line, text, value in zip(lines.values(), table.cells[name], table.numbers(name).tolist(), strict=True):
                if name == "rmse" and text.casefold() == "nan":  # every filter has an rmse, so this one has diverged
                    value = math.inf
                if not math.isnan(value):
                    line.values[name] = _checked_number(line.where, name, value)
    return [line for line in lines.values() if line.texts or line.values]


def _holds_remarks(table: Table, name: str) -> bool:
    """Recognise a column such as "rmse notes", which only looks like the score of a part."""
    like_a_part = name.startswith(("rmse_", "corr_", "signal_", "dispersion_")) and not name.endswith("_ci")
    return like_a_part and all(map(math.isnan, table.numbers(name, strict=False)))


def _checked_text(where: str, name: str, text: str) -> str:
    if name not in _CHOICES:
        return text
    if text.casefold() not in _CHOICES[name]:
        meanings = dict.fromkeys(_CHOICES[name].values())
        raise LagtorchError(f"{where}: {name} must be {' or '.join(meanings)}, not {text!r}.")
    return _CHOICES[name][text.casefold()]


def _checked_number(where: str, name: str, value: float) -> float:
    if name == "format_version" and value > FORMAT_VERSION:
        raise LagtorchError(f"{where}: format {value:g} is newer than this lagtorch reads. Upgrade lagtorch.")
    if name in _SMALLEST_COUNT and (not value.is_integer() or value < _SMALLEST_COUNT[name]):
        raise LagtorchError(f"{where}: {name} must be a whole number from {_SMALLEST_COUNT[name]}, not {value:g}.")
    if name in ("model_runs", "budget") and not 0 <= value < math.inf:
        raise LagtorchError(f"{where}: {name} cannot be {value:g}. Correct or empty it.")
    if value < 0 and (name.endswith("_ci") or KINDS.get(name) in (Kind.ERROR, Kind.RATIO)):
        raise LagtorchError(f"{where}: {name} cannot be negative, but is {value:g}. Correct or empty it.")
    return value


def _key(line: _Line, by_seed: bool) -> RowKey:
    _, where, texts, values = line
    for name in ("experiment", "tracers", "filter", *(["seed"] if by_seed else [])):
        if name not in texts and name not in values:
            raise LagtorchError(f"{where}: {name} is empty. Fill it in, or remove the line.")
    split = split_of(int(values["seed"])) if by_seed else texts.get("split", TEST)
    if texts.get("split", split) != split:
        raise LagtorchError(f"{where}: split must be {split}. Seeds from {FIRST_TUNING_SEED} up are for tuning.")
    labels = (texts.get(name, DEFAULT) for name in ("setting", "options"))
    setting, options = (DEFAULT if text.casefold() == DEFAULT else text for text in labels)
    return RowKey(texts["experiment"], setting, int(values["tracers"]), texts["filter"], options, split)


def _row(key: RowKey, lines: list[_Line], by_seed: bool) -> Row:
    """Make a row of its one line in a summary, or of a line for each seed."""
    if by_seed:
        row = summarise(key, {int(line.values["seed"]): _seed_result(line) for line in lines})
    else:
        row = _from_summary(key, lines[0])
    texts = lines[0].texts
    return replace(
        row,
        knows=texts.get("knows", "").casefold(),
        causal=texts["causal"] == "true" if "causal" in texts else key.filter.casefold() not in NOT_CAUSAL,
        looks_ahead=texts["looks_ahead"] == "true" if "looks_ahead" in texts else key.presumed_looks_ahead,
        score_versions=_score_versions(key, lines),
        budget=lines[0].values.get("budget"),
        trained_on=texts.get("trained_on", ""),
        submitted=texts.get("submitted") == "true",
    )


def _score_versions(key: RowKey, lines: list[_Line]) -> dict[str, int]:
    """Read the versions of a row's scores, such as "crps=2 nees=2". All its seeds must have the same."""
    first, *others = (_versions_on(line, key) for line in lines)
    for line, versions in zip(lines[1:], others, strict=True):
        if versions != first:
            raise LagtorchError(
                f"{line.where} has other score_versions than line {lines[0].number}, so the seeds of {key} cannot be "
                "averaged. Keep the seeds of one release."
            )
    return first


def _versions_on(line: _Line, key: RowKey) -> dict[str, int]:
    if "score_versions" not in line.texts:
        return presumed_score_versions(key.filter.casefold())
    text = line.texts["score_versions"]
    versions = read_label(text.casefold())
    if not all(map(is_score, versions)) or not all(map(str.isdecimal, versions.values())):
        raise LagtorchError(f"{line.where}: score_versions must be like 'crps=2 nees=2', not {text!r}.")
    return {score: int(version) for score, version in versions.items() if int(version) > 1}


def _seed_result(line: _Line) -> SeedResult:
    status = line.texts.get("status", "ok")
    if status == "ok" and line.values.get("rmse") == math.inf:
        status = "diverged"
    scores = {name: value for name, value in line.values.items() if is_score(name)}
    truth = line.texts.get("truth", "").casefold()
    seconds = line.values.get("seconds", math.nan)
    return SeedResult(status, truth, scores, seconds, line.texts.get("code", ""), line.values.get("model_runs"))


def _from_summary(key: RowKey, line: _Line) -> Row:
    values = line.values
    unfinished = int(values.get("diverged") or values.get("rmse") == math.inf)
    seeds = int(values.get("seeds", max(unfinished, 1)))
    if unfinished > seeds:
        raise LagtorchError(f"{line.where}: {unfinished} seeds diverged, but there are only {seeds}. Correct the line.")
    means = {
        name: Mean(value, values.get(f"{name}_ci", math.nan), max(seeds - unfinished, 1))
        for name, value in values.items()
        if is_score(name) and math.isfinite(value)
    }
    seconds = values.get("seconds", math.nan)
    rank = int(values.get("rank", 0)) or None
    return Row(key, means, seeds, unfinished, seconds, rank=rank, model_runs=values.get("model_runs"))
