"""Estimates that were made elsewhere: their files are checked as a whole, then scored and stored as a filter's are."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from lagtorch.devices import cpu_by_default
from lagtorch.drifters.twin_files import load_fields, on_grid_of, truth_dataset
from lagtorch.errors import LagtorchError
from lagtorch.experiments.estimate_files import AXES, LOWER, SPREAD, VELOCITY
from lagtorch.experiments.judge import Outcome, judge_fields
from lagtorch.experiments.run import Setup
from lagtorch.experiments.series import truth_series
from lagtorch.experiments.stored.plan import Job
from lagtorch.experiments.stored.record import software, store_outcomes, truth_cache
from lagtorch.experiments.twin import Twin
from lagtorch.results.store import Arrays, Record

_SUFFIXES = (".nc", ".zarr", ".csv")
_UNWRITTEN = 1e30  # NetCDF gives 9.97e36 for what was never written


def find_estimates(folder: Path, seeds: list[int]) -> dict[int, Path]:
    """Find each seed's file, and refuse a folder that lacks any."""
    if not folder.is_dir():
        raise LagtorchError(f"estimates: there is no folder {folder}. Name the one that holds seed{seeds[0]}.nc.")
    candidates = {seed: [folder / f"seed{seed}{suffix}" for suffix in _SUFFIXES] for seed in seeds}
    found = {seed: [path for path in paths if path.exists()] for seed, paths in candidates.items()}
    if missing := [f"seed{seed}.nc" for seed in seeds if not found[seed]]:
        raise LagtorchError(f"{folder} lacks {', '.join(missing)}. Every seed needs an estimate.")
    for paths in found.values():
        if len(paths) > 1:
            raise LagtorchError(f"{paths[0]} and {paths[1]} are estimates of the same seed. Remove one.")
    return {seed: paths[0] for seed, paths in found.items()}


@cpu_by_default()
def score_files(job: Job, setup: Setup, files: dict[int, Path]) -> tuple[list[Outcome], Arrays]:
    """Score each seed's file. Nothing is stored, since a later file may be refused.

    Returns:
        An outcome for each seed, and the series of the first seed's truth.
    """
    outcomes = []
    series: Arrays = {}
    names: dict[Path, set[str]] = {}
    for seed, path in files.items():
        twin = setup.twin([seed], truth_cache(job))
        fields = _read_fields(path, twin)
        names[path] = set(fields)
        first = next(iter(names))
        if uneven := sorted(names[path] ^ names[first]):
            raise LagtorchError(f"Only one of {first} and {path} has {uneven[0]}. Give it for every seed, or for none.")
        outcomes.append(judge_fields(twin, fields))
        series = series or truth_series(twin)
    return outcomes, series


def store_submission(job: Job, row: Record, outcomes: list[Outcome], series: Arrays) -> None:
    """Store what `score_files` gave. `row` holds what the author says of the method, and of each seed's cost."""
    claims = {"looks_ahead": row.looks_ahead, "seconds": row.seconds, "model_runs": row.model_runs}
    row = replace(row, submitted=True, provenance=software() | job.command.place)
    with job.store.lock():
        job.store.put_truth(outcomes[0].truth, series)
        store_outcomes(job, row, [replace(outcome, **claims) for outcome in outcomes])  # type: ignore[arg-type]


def _read_fields(path: Path, twin: Twin) -> Arrays:
    """Read the fields `[time, y, x]` at the twin's scored times and places."""
    truth = truth_dataset(twin, "")
    try:
        estimate = load_fields(path, "estimate")
        _require_same_truth(estimate, twin)
        estimate = on_grid_of(truth, estimate, advice="Give it at the times and places of truth.nc.")
        fields = {name: _values(estimate, name) for name in _names_in(estimate, truth)}
        copied = [name for name in fields if name in truth and np.array_equal(fields[name], truth[name])]
        if set(copied) == set(LOWER):
            raise LagtorchError("Its u_lower and v_lower are those of truth.nc. Replace or remove them.")
    except LagtorchError as error:
        raise LagtorchError(str(error) if path.name in str(error) else f"{path}: {error}") from None
    return fields


def _require_same_truth(estimate: xr.Dataset, twin: Twin) -> None:
    """A file that we saved, or that began as a copy of truth.nc, tells which truth it is for."""
    stated = str(estimate.attrs.get("truth", twin.fingerprints[0]))
    if stated != twin.fingerprints[0]:
        raise LagtorchError(
            f"It is an estimate of the truth {stated}, and seed {twin.seeds[0]} here has {twin.fingerprints[0]}. Check "
            "the seed and the settings, or name the exported folder with records=FOLDER."
        )


def _names_in(estimate: xr.Dataset, truth: xr.Dataset) -> list[str]:
    names = [*VELOCITY]
    for pair in (SPREAD, LOWER):
        given = [name for name in pair if name in estimate]
        if len(given) == 1:
            raise LagtorchError(f"It has only one of {pair[0]} and {pair[1]}. Give both, or neither.")
        names += given
    if LOWER[0] in names and LOWER[0] not in truth:
        raise LagtorchError("It has u_lower, and this flow has no lower layer.")
    return names


def _values(estimate: xr.Dataset, name: str) -> np.ndarray:
    values = estimate[name].transpose(*AXES).to_numpy()
    if values.dtype.kind not in "fiu":
        raise LagtorchError(f"Its {name} must be real numbers, not {values.dtype}.")
    values = values.astype(float)
    faults = {"is NaN, infinite or missing": ~(np.abs(values) < _UNWRITTEN)}
    if name in SPREAD:
        faults["is a standard deviation, and is negative"] = values < 0
    for fault, where in faults.items():
        if where.any():
            first = zip(AXES, np.argwhere(where)[0], strict=True)
            place = ", ".join(f"{axis} = {float(estimate[axis][index]):g}" for axis, index in first)
            raise LagtorchError(f"{name} {fault} at {where.sum():,} of {where.size:,} points, the first at {place}.")
    return values
