"""A twin experiment as files, so that any tool can be run on its tracks and scored against its truth."""

import math
import os
from pathlib import Path

import numpy as np
import pandas as pd
import torch
import xarray as xr

from lagtorch.devices import cpu_by_default
from lagtorch.drifters.deployment.score import is_deployment, score_deployment
from lagtorch.drifters.io.formats.netcdf import open_dataset
from lagtorch.drifters.velocity_file import VARIABLES, netcdf_bytes
from lagtorch.errors import LagtorchError, require_count
from lagtorch.experiments.estimate_files import AXES, LOWER, coordinates
from lagtorch.experiments.twin import Twin
from lagtorch.results.atomic import write_atomically
from lagtorch.scores.fields import FieldScores
from lagtorch.scores.grid import file_grid
from lagtorch.tables.files import File, Format
from lagtorch.tables.read import read_table
from lagtorch.tables.write import csv_bytes

FORMAT_VERSION = 2  # adds the lower layer, and how the tracers were observed
_SETTINGS = ("tracers", "duration", "dt", "tracer_noise", "fix_interval", "fix_error", "fix_loss", "lifetime")
_TOLERANCE = 1e-3  # of a coordinate, so that one that went through float32 or few decimals still matches

FilePath = str | os.PathLike[str]


@cpu_by_default()
def export_twin(twin: Twin, out: FilePath, name: str = "", every: int = 1, wrap: bool = False) -> list[Path]:
    """Write the first seed of a twin experiment as tracks.csv and truth.nc.

    The tracks are the fixes that filters get, so they follow the `fix_interval`, `fix_error`, `fix_loss`, `lifetime`
    and `release` that `simulate` was given. A lost fix has no row, and a tracer that replaces another has a new id.

    Args:
        twin: The experiment, from `simulate`.
        out: The folder to write to.
        name: The flow's name, for the attributes of truth.nc.
        every: Keep only every such time of the fixes.
        wrap: Whether to fold the positions into the square.

    Returns:
        The paths of the two files.
    """
    files = {
        Path(out, "tracks.csv"): csv_bytes(tracks_table(twin, every, wrap)),
        Path(out, "truth.nc"): netcdf_bytes(truth_dataset(twin, name)),
    }
    for path, content in files.items():
        write_atomically(path, content)
    return list(files)


def tracks_table(twin: Twin, every: int = 1, wrap: bool = False) -> pd.DataFrame:
    """List the first seed's fixes, by id and then time. Ids count from 0 in the order of release."""
    require_count("every", every)
    tracks = twin.tracks
    positions = tracks.positions[0].numpy()
    is_new = np.zeros(positions.shape[:2], bool)
    is_new[0] = True
    if tracks.identities is not None:
        is_new[1:] = np.diff(tracks.identities[0].numpy(), axis=0) != 0
    ids = np.maximum.accumulate(is_new * (is_new.cumsum().reshape(is_new.shape) - 1), axis=0)
    x, y = (positions[::every] % math.tau if wrap else positions[::every]).reshape(-1, 2).T
    time = np.round(tracks.times.numpy()[::every], 12).repeat(tracks.tracers)
    table = pd.DataFrame({"id": ids[::every].ravel(), "time": time, "x": x, "y": y})
    return table.dropna().sort_values("id", kind="stable", ignore_index=True)


def truth_dataset(twin: Twin, name: str) -> xr.Dataset:
    """Give the first seed's velocity at the times and places where the benchmark scores, and the run's settings."""
    problem = twin.problem
    truth = xr.Dataset(coords=coordinates(twin))
    states = twin.states_at(problem.snapshots)[0]
    for layer, names in enumerate([("u", "v"), LOWER][: twin.basis.layer_count]):
        velocity = twin.basis.grid_velocity(states, file_grid(twin.basis), layer).transpose(0, 1).numpy()
        truth = truth.assign({key: (AXES, values) for key, values in zip(names, velocity, strict=True)})
    settings = {key: value for key in _SETTINGS if (value := vars(problem)[key]) is not None}
    release = problem.scenario.release.pattern or "table"
    about = {"flow": name, "seed": twin.seeds[0], "truth": twin.fingerprints[0], "lagtorch_format": FORMAT_VERSION}
    return truth.assign_attrs(about | settings, release=release)


@cpu_by_default()
def score_field(estimate: FilePath | xr.Dataset, truth: FilePath | xr.Dataset) -> dict[str, float]:
    """Score any tool's estimate of an exported twin experiment, as the benchmark would.

    Args:
        estimate: A dataset, or a NetCDF or Zarr file, with `u` and `v` over `time`, `y` and `x`; or a CSV file with
            those five columns. It must include all the truth's times and places.
        truth: The truth.nc that `export_twin` wrote, or its dataset.

    Returns:
        `rmse` and `corr`. If the estimate has `u_std` and `v_std`, also `crps` and `spread_skill`. If it has the
        `u_lower` and `v_lower` of a layered flow, also `rmse_lower`. The truth of `export_field` has scores of its own,
        which docs/fields.md lists.
    """
    if is_deployment(truth):
        return score_deployment(estimate, truth)
    true = load_fields(truth, "truth")
    if true.attrs.get("lagtorch_format") not in range(1, FORMAT_VERSION + 1) or "truth" not in true.attrs:
        raise LagtorchError("truth must be a truth.nc from lagtorch export, of this version or an earlier one.")
    given = on_grid_of(true, load_fields(estimate, "estimate"))
    scores = _score(true, given, ("u", "v"), with_spread={"u_std", "v_std"} <= set(given))
    if set(LOWER) <= set(given) & set(true):
        scores["rmse_lower"] = _score(true, given, LOWER, with_spread=False)["rmse"]
    return scores


def _score(truth: xr.Dataset, estimate: xr.Dataset, names: tuple[str, str], with_spread: bool) -> dict[str, float]:
    actual = _components(truth, *names)
    varies = (actual != actual[0]).any(0)
    mean = _components(estimate, *names)[:, varies]
    if not mean.isfinite().all():
        raise LagtorchError("The estimate has missing or infinite values. Every time and place of the truth needs one.")
    spread = _components(estimate, "u_std", "v_std")[:, varies] if with_spread else None
    if spread is not None and (spread < 0).any():
        raise LagtorchError("The estimate has a negative u_std or v_std. They are standard deviations.")
    field = FieldScores()
    field.add(actual[:, varies], mean, spread if spread is not None and spread.isfinite().all() else None)
    return field.scores()


def load_fields(source: FilePath | xr.Dataset, role: str) -> xr.Dataset:
    """Read a truth or an estimate, whichever `role` says, and check that it has u and v over time, y and x."""
    if not isinstance(source, xr.Dataset):
        path = Path(source)
        if not path.exists():
            raise LagtorchError(f"{role}: there is no file {path}.")
        file = File(path)
        if file.format is Format.TEXT:
            source = _load_table(path)
        else:
            with open_dataset(file) as dataset:
                source = xr.decode_cf(dataset, decode_times=False, decode_timedelta=False).load()
    if not {"u", "v", *AXES} <= set(source.variables):
        raise LagtorchError(f"The {role} needs u and v over the coordinates time, y and x.")
    for name in (*VARIABLES, *LOWER):
        if name in source and set(source[name].dims) != set(AXES):
            raise LagtorchError(f"The {role}'s {name} must lie over the coordinates time, y and x, and no others.")
    return source


def _load_table(path: Path) -> xr.Dataset:
    def is_known(name: str) -> bool:
        return name.strip().lower() in (*AXES, *VARIABLES, *LOWER)

    text = read_table(path, known=is_known, keep=is_known)
    # Of "U" and "u", the second counts.
    columns = {name.strip().lower(): name for name in sorted(text.cells.columns)}
    if lacking := [name for name in (*AXES, "u", "v") if name not in columns]:
        raise LagtorchError(f"{path} has no column {lacking[0]}. It needs u and v, with time, y and x.")
    table = pd.DataFrame({key: text.numbers(name) for key, name in columns.items()}).set_index(list(AXES))
    try:
        if table.index.has_duplicates:
            raise ValueError("a time and place has two rows")
        if math.prod(table.index.levshape) > 2 * len(table):
            raise ValueError("its rows do not form a grid")
        return table.to_xarray()
    except ValueError as error:
        raise LagtorchError(f"{path} needs a row with u and v for each time, y and x of the truth: {error}") from None


def on_grid_of(truth: xr.Dataset, estimate: xr.Dataset, advice: str = "") -> xr.Dataset:
    """Take an estimate at the truth's times and places, or refuse it with `advice` if it lacks one."""
    for axis in AXES:
        given = estimate[axis].to_numpy()
        wanted = truth[axis].to_numpy()
        distance = np.abs(given[:, None] - wanted) if given.dtype.kind in "fiu" else np.full((1, len(wanted)), np.inf)
        absent = ~(distance <= _TOLERANCE).any(axis=0)
        if absent.any():
            fix = f"time_step={wanted[1] - wanted[0]:g}" if axis == "time" else f"grid={len(wanted)}"
            advice = advice or f"Evaluate it at the truth's coordinates (for lagtorch assimilate: flow=NAME {fix})."
            raise LagtorchError(f"The estimate lacks {axis} = {wanted[absent][0]:g}. {advice}")
        if len(np.unique(given)) < len(given):
            raise LagtorchError(f"The estimate has a value of {axis} twice.")
        estimate = estimate.isel({axis: np.nanargmin(distance, axis=0)})
    return estimate


def _components(dataset: xr.Dataset, *names: str) -> torch.Tensor:
    """Lay these variables out as `[times, components]`, which is how the scores take them."""
    arrays = [dataset[name].transpose(*AXES).to_numpy().reshape(dataset.sizes["time"], -1) for name in names]
    return torch.from_numpy(np.concatenate(arrays, axis=1).astype(float))
