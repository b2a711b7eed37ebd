"""One seed of a twin experiment as the file record.npz, and back.

The file has these arrays:

    steps [K]                   the model's steps at which the truth is kept
    states [K, n]               the true coefficients there
    positions [K, L, 2]         the tracers' true positions there
    later_states [T, n]         the coefficients one `lead` after each scored time, or none
    fixes [F, L, 2]             what filters are given, with `identities` [F, L] if tracers are replaced
    training_fixes              the same for the second record, with `training=separate`
    climate_*                   what filters take from a climate run, if the flow needs one

In a compact record, an array of the first kinds is rounded to a multiple of `2 ** -NAME_bits`. The multiples are stored
as `NAME_bytes`, in a form that compresses well. Unpacking involves no rounding, so every machine reads the same bits.
"""

import io
import zipfile
from collections.abc import Sequence

import numpy as np
import torch

from lagtorch.errors import LagtorchError
from lagtorch.experiments.problem import Problem
from lagtorch.experiments.records.index import Records
from lagtorch.experiments.twin import Twin, fingerprint, tracks_of
from lagtorch.filters.learned.climate_lsm import ClimateLSM, climate_statistics
from lagtorch.filters.runner import make_context
from lagtorch.parallel import Progress, silent
from lagtorch.results.store import Arrays
from lagtorch.runtime import Runtime
from lagtorch.tracers.tracks import Tracks

# The binary digits after the point that a compact record keeps.
_BITS = {"states": 10, "later_states": 10, "positions": 10, "fixes": 14, "training_fixes": 14}
_LARGEST_MULTIPLE = 2**30
_CLIMATE = "climate_"
_TRAINING = "training_"


def pack_record(twin: Twin, runtime: Runtime, compact: bool = False, progress: Progress = silent) -> bytes:
    """Give the record.npz of a twin's one seed. Its second record and its climate run are made here, if it has them."""
    arrays = {name: getattr(twin, name)[0].numpy() for name in ("states", "positions", "later_states")}
    arrays |= {"steps": twin.steps.astype(np.int64)} | _arrays_of(twin.tracks, "")
    if twin.problem.training == "separate":
        arrays |= _arrays_of(twin.training_tracks(runtime), _TRAINING)
    arrays |= {_CLIMATE + name: array for name, array in _climate(twin, runtime, progress).items()}
    if compact:
        arrays = _compacted(arrays)
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=9 if compact else 1) as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:  # undated, so it can be made again
                np.save(member, array, allow_pickle=False)
    return buffer.getvalue()


def read_twin(problem: Problem, records: Records, seeds: Sequence[int]) -> Twin:
    """Make the twin of some seeds from their records, in place of simulating it."""
    runs = [_unpacked(records.read(seed)) for seed in seeds]
    steps = problem.kept_steps
    for seed, run in zip(seeds, runs, strict=True):
        if not np.array_equal(run["steps"], steps) or run["states"].shape[1] != problem.flow.basis.size:
            raise LagtorchError(
                f"{records.path(seed)} does not fit this run: its flow had other modes, or was scored at other times."
            )
    states, positions, later_states = (
        torch.from_numpy(np.stack([run[name] for run in runs])) for name in ("states", "positions", "later_states")
    )
    fingerprints = [fingerprint(run["states"], run["positions"]) for run in runs]
    by_seed = dict(zip(seeds, runs, strict=True))
    training = {seed: _tracks(problem, [run], _TRAINING) for seed, run in by_seed.items() if f"{_TRAINING}fixes" in run}
    # Filters that are told other equations have another climate.
    climates = {} if problem.assumed_flow else {seed: _stored_climate(run) for seed, run in by_seed.items()}
    return Twin(
        problem,
        list(seeds),
        fingerprints,
        _tracks(problem, runs, ""),
        steps,
        states,
        positions,
        later_states,
        _training=training,
        _climates=climates,
    )


def _arrays_of(tracks: Tracks, prefix: str) -> Arrays:
    tensors = {"fixes": tracks.positions, "identities": tracks.identities}
    return {prefix + name: tensor[0].numpy() for name, tensor in tensors.items() if tensor is not None}


def _tracks(problem: Problem, runs: Sequence[Arrays], prefix: str) -> Tracks:
    fixes = np.stack([run[f"{prefix}fixes"] for run in runs])
    identities = [run[f"{prefix}identities"] for run in runs if f"{prefix}identities" in run]
    return tracks_of(problem, fixes, np.stack(identities) if identities else None)


def _climate(twin: Twin, runtime: Runtime, progress: Progress) -> Arrays:
    """A climate run is chaotic, so another processor would make another. Without a kernel it would take too long."""
    flow = twin.problem.flow
    if flow.linear_model is not None or not flow.has_fused_carry:
        return {}
    context = make_context(ClimateLSM(), flow, twin.tracks, twin.seeds, runtime, progress)
    return {name: tensor[0].numpy(force=True) for name, tensor in climate_statistics(context).items()}


def _stored_climate(arrays: Arrays) -> Arrays:
    climate = {name.removeprefix(_CLIMATE): array for name, array in arrays.items() if name.startswith(_CLIMATE)}
    return {name: array.astype(np.result_type(array, np.float64)) for name, array in climate.items()}


def _compacted(arrays: Arrays) -> Arrays:
    compact = {}
    for name, array in arrays.items():
        if name.startswith(_CLIMATE):
            compact[name] = array.astype(np.complex64 if np.iscomplexobj(array) else np.float32)
        elif name in _BITS and (np.abs(array) * 2.0 ** _BITS[name] < _LARGEST_MULTIPLE).all():  # a lost fix is NaN
            compact[f"{name}_bits"] = np.array(_BITS[name], np.int64)
            compact[f"{name}_bytes"] = _to_bytes(np.rint(array * 2.0 ** _BITS[name]).astype(np.int64))
        else:
            compact[name] = array
    return compact


def _unpacked(content: bytes) -> Arrays:
    arrays = dict(np.load(io.BytesIO(content)))
    for name in _BITS:
        if f"{name}_bytes" in arrays:
            arrays[name] = _from_bytes(arrays.pop(f"{name}_bytes")) / 2.0 ** int(arrays.pop(f"{name}_bits"))
    return arrays


def _to_bytes(multiples: np.ndarray) -> np.ndarray:
    """Number 0, -1, 1, -2, ... as 0, 1, 2, 3, ..., and split each into 4 bytes, the lowest first: `[4, ..., time]`.

    Small scales then give long runs of zeros.
    """
    numbers = np.where(multiples < 0, -2 * multiples - 1, 2 * multiples)
    planes = np.stack([(numbers >> (8 * place)) & 255 for place in range(4)])
    return np.ascontiguousarray(np.moveaxis(planes, 1, -1), np.uint8)


def _from_bytes(planes: np.ndarray) -> np.ndarray:
    numbers = np.zeros(planes.shape[1:], np.int64)
    for place, plane in enumerate(planes):
        numbers |= plane.astype(np.int64) << (8 * place)
    multiples = np.where(numbers % 2, -(numbers + 1) // 2, numbers // 2)
    return np.ascontiguousarray(np.moveaxis(multiples, -1, 0))
