"""A twin experiment as files, so that any tool can be run on its tracks and scored against its truth."""

import math
import os
from pathlib import Path

import numpy as np
import pandas as pd
import torch
import xarray as xr

from lagtorch.drifters.grid import VARIABLES
from lagtorch.drifters.io.formats.netcdf import open_dataset
from lagtorch.drifters.result import netcdf_bytes
from lagtorch.errors import LagtorchError
from lagtorch.experiments.twin import Twin
from lagtorch.results.atomic import write_atomically
from lagtorch.scores.fields import FieldScores
from lagtorch.scores.grid import score_grid
from lagtorch.tables.files import File, Format
from lagtorch.tables.write import csv_bytes

FORMAT_VERSION = 1
_AXES = ("time", "y", "x")
_TOLERANCE = 1e-3  # of a coordinate, so that one that went through float32 or few decimals still matches

FilePath = str | os.PathLike[str]


def tracks_table(twin: Twin, every: int = 1, wrap: bool = False) -> pd.DataFrame:
    """The first seed's tracks, one row for each fix."""
    tracks = twin.tracks.every(every)
    x, y = tracks.positions[0].numpy().T.reshape(2, -1)
    time = np.round(tracks.times.numpy(), 12)
    ids = np.repeat(np.arange(tracks.tracers), len(time))
    if wrap:
        x, y = x % math.tau, y % math.tau
    return pd.DataFrame({"id": ids, "time": np.tile(time, tracks.tracers), "x": x, "y": y})


def truth_dataset(twin: Twin, name: str) -> xr.Dataset:
    """The first seed's velocity at the times and places where the benchmark scores."""
    problem = twin.problem
    side = score_grid(twin.basis)[1]
    line = torch.arange(side, dtype=torch.float64) * (math.tau / side)
    u, v = twin.basis.grid_velocity(twin.states_at(problem.snapshots)[0], (side, side)).transpose(0, 1).numpy()
    about = {"flow": name, "seed": twin.seeds[0], "truth": twin.fingerprints[0], "lagtorch_format": FORMAT_VERSION}
    about |= {key: getattr(problem, key) for key in ("tracers", "duration", "dt", "tracer_noise")}
    coords = {"time": np.round(problem.snapshots * problem.dt, 12), "y": line.numpy(), "x": line.numpy()}
    return xr.Dataset({"u": (_AXES, u), "v": (_AXES, v)}, coords, about)


def export_twin(twin: Twin, out: FilePath, name: str = "", every: int = 1, wrap: bool = False) -> list[Path]:
    """Write the first seed's tracks.csv and truth.nc into the folder `out`."""
    files = {
        Path(out, "tracks.csv"): csv_bytes(tracks_table(twin, every, wrap)),
        Path(out, "truth.nc"): netcdf_bytes(truth_dataset(twin, name)),
    }
    for path, content in files.items():
        write_atomically(path, content)
    return list(files)


def score_field(estimate: FilePath | xr.Dataset, truth: FilePath | xr.Dataset) -> dict[str, float]:
    """The benchmark's rmse and corr of an estimate; with `u_std` and `v_std`, its crps and spread_skill too.

    The estimate is a dataset or a NetCDF or Zarr file with `u` and `v` over `time`, `y` and `x`, or a CSV file with
    those five columns. It must include all the truth's times and places.
    """
    true = _load(truth, "truth")
    if true.attrs.get("lagtorch_format") != FORMAT_VERSION or "truth" not in true.attrs:
        raise LagtorchError(
            "truth must be a truth.nc from python -m lagtorch.export of this version or an earlier one."
        )
    given = _on_grid_of(true, _load(estimate, "estimate"))
    actual = _components(true, "u", "v")
    varies = (actual != actual[0]).any(0)
    mean = _components(given, "u", "v")[:, varies]
    if not mean.isfinite().all():
        raise LagtorchError("The estimate has missing or infinite values. Every time and place of the truth needs one.")
    spread = _components(given, "u_std", "v_std")[:, varies] if {"u_std", "v_std"} <= set(given) else None
    if spread is not None and (spread < 0).any():
        raise LagtorchError("The estimate has a negative u_std or v_std. They are standard deviations.")
    field = FieldScores()
    field.add(actual[:, varies], mean, spread if spread is not None and spread.isfinite().all() else None)
    return field.scores()


def _load(source: FilePath | xr.Dataset, role: str) -> xr.Dataset:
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
    for name in ("u", "v"):
        if name not in source or set(source[name].dims) != set(_AXES) or not set(_AXES) <= set(source.coords):
            raise LagtorchError(f"The {role} needs u and v over the coordinates time, y and x.")
    return source


def _load_table(path: Path) -> xr.Dataset:
    try:
        table = pd.read_csv(path, usecols=lambda name: name in (*_AXES, *VARIABLES), dtype=float)
        table = table.set_index(list(_AXES))
        if math.prod(table.index.levshape) > 2 * len(table):
            raise ValueError("its rows do not form a grid")
        return table.to_xarray()
    except (KeyError, ValueError) as error:
        raise LagtorchError(
            f"{path} needs one row for each time, y and x of the truth, with u and v: {error}"
        ) from None


def _on_grid_of(truth: xr.Dataset, estimate: xr.Dataset) -> xr.Dataset:
    for axis in _AXES:
        given, wanted = estimate[axis].to_numpy(), truth[axis].to_numpy()
        distance = np.abs(given[:, None] - wanted) if given.dtype.kind in "fiu" else np.full((1, len(wanted)), np.inf)
        absent = ~(distance <= _TOLERANCE).any(axis=0)
        if absent.any():
            fix = "time_step=1" if axis == "time" else f"grid={len(wanted)}"
            raise LagtorchError(
                f"The estimate lacks {axis} = {wanted[absent][0]:g}. Evaluate it at the truth's coordinates "
                f"(for lagtorch.assimilate: flow=NAME {fix})."
            )
        estimate = estimate.isel({axis: np.nanargmin(distance, axis=0)})
    return estimate


def _components(dataset: xr.Dataset, *names: str) -> torch.Tensor:
    """[times, components], as the scores take them."""
    arrays = [dataset[name].transpose(*_AXES).to_numpy().reshape(dataset.sizes["time"], -1) for name in names]
    return torch.from_numpy(np.concatenate(arrays, axis=1).astype(float))
