"""Simulated drifters in a user's own field, written as tracks.csv and truth.nc."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from lagtorch import catalog
from lagtorch.drifters.deployment.release import Box, draw_release, is_pattern, read_release
from lagtorch.drifters.gridded.field import FieldSource, GriddedField, open_field, require_believable
from lagtorch.drifters.io.fixes import Fixes, Units
from lagtorch.drifters.io.formats.tables import Source
from lagtorch.drifters.io.limits import require_within_limit
from lagtorch.drifters.io.options import ReadOptions
from lagtorch.drifters.io.points import read_points
from lagtorch.drifters.model.layered.inputs import Layer
from lagtorch.drifters.model.layered.weights import components
from lagtorch.drifters.model.plane import MAX_DIAMETER, LocalPlane, Plane, longitudes_around
from lagtorch.drifters.paths import follow
from lagtorch.drifters.settings import Duration, in_time_unit
from lagtorch.drifters.velocity_file import netcdf_bytes, units_of
from lagtorch.errors import LagtorchError, require_count, require_number, require_positive, unknown_name
from lagtorch.parallel import Progress, silent
from lagtorch.results.atomic import write_atomically
from lagtorch.tables.write import csv_bytes

FORMAT_KEY = "lagtorch_deployment_format"
FORMAT_VERSION = 1
_TRUTH_SHAPE = (20, 48, 48)  # times, y and x
_DEGREE = 111.2e3  # metres
_PADDING = 2.0  # degrees around the release, which are scored if the whole field is too large
_FIX_INTERVAL = 6 * 3600.0
_STEADY_START = 946_684_800.0  # 1 January 2000, for a field that has no times


@dataclass(frozen=True)
class Plan:
    """The settings of conf/export_field.yaml, which describes them, but for the field and the folder."""

    variables: Sequence[str] | None
    depth: float | None
    region: Sequence[float] | None
    release: Source
    tracers: int
    start: object
    duration: Duration
    fix_interval: Duration
    fix_error: float
    fix_loss: float
    tracer_noise: float
    seed: int

    def __post_init__(self) -> None:
        require_count("tracers", self.tracers)
        require_count("seed", self.seed, minimum=0)
        require_positive("fix_error", self.fix_error, or_zero=True)
        require_positive("tracer_noise", self.tracer_noise, or_zero=True)
        if not 0 <= require_number("fix_loss", self.fix_loss) < 1:
            raise LagtorchError(f"fix_loss is a chance, at least 0 and below 1, not {self.fix_loss!r}.")


def export_field(
    field: FieldSource, out: str | os.PathLike[str], *, progress: Progress = silent, **options: object
) -> list[str]:
    """Release simulated drifters in a gridded current, and write their tracks.csv and the truth.nc that scores a map.

    Args:
        field: A NetCDF file, a Zarr store, a folder, a glob or an xarray Dataset.
        out: The folder to write to.
        progress: It is told how far the drifters have come, from 0 to 1.
        **options: The settings of `lagtorch export field=`, such as `release="plan.csv"` and `duration="30d"`.

    Returns:
        Notes on what was assumed, and on what became of the drifters.
    """
    names = [entry.name for entry in fields(Plan)]
    for name in options.keys() - set(names):
        raise unknown_name("setting", name, names)
    values = catalog.built_in().flat("export_field", [], ()) | options
    plan = Plan(**{name: values[name] for name in names})  # type: ignore[arg-type]
    grid = open_field(field, "field", None, plan.variables, plan.depth)
    notes = [f"{grid.label}: {note}" for note in grid.notes]
    like = _first_fix(grid, plan.start)
    if is_pattern(plan.release):
        box = _region(plan, grid, None, notes)
        drifters = draw_release(str(plan.release), plan.tracers, plan.seed, box, like.table["time"][0], grid)
    else:
        drifters = read_release(plan.release, like, grid)
        box = _region(plan, grid, drifters, notes)
    start, end = _period(plan, grid, like, drifters["time"].to_numpy())
    truth = _truth(grid, box, start, end, like)
    speed = float(np.hypot(truth["u"], truth["v"]).max())
    tracks = _carry(plan, grid, like, drifters, end, speed, progress, notes)

    about = {key: value for key, value in vars(plan).items() if isinstance(value, str | int | float)}
    truth.attrs = about | {"field": grid.source, "tracers": len(drifters), FORMAT_KEY: FORMAT_VERSION}
    files = {"tracks.csv": csv_bytes(replace(like, table=tracks).to_frame()), "truth.nc": netcdf_bytes(truth)}
    for name, content in files.items():
        write_atomically(Path(out, name), content)
    return notes


def _first_fix(grid: GriddedField, start: object) -> Fixes:
    """One made-up fix at the time of release. It stands for the tracks wherever their units are asked for."""
    units = grid.units
    if grid.u.time is None and units.in_metres and not units.in_seconds:
        units = replace(units, seconds=1.0, epoch=0.0)
    if units.in_metres != units.in_seconds:
        raise LagtorchError(f"{grid.label} has {units}. Give units to both its times and its places, or to neither.")
    first = grid.u.time.nodes[0] if grid.u.time else _STEADY_START * units.dated
    like = Fixes.of(pd.DataFrame({"id": ["0"], "time": first, "x": 0.0, "y": 0.0}), units)
    if start is None:
        return like
    try:
        time = read_points(like.to_frame().assign(time=start), like=like).time[0]
    except LagtorchError:
        time = math.nan
    if not grid.period[0] <= time <= grid.period[1]:
        raise LagtorchError(f"start={start} is no time of {grid.label}, which holds {grid.extent()}.")
    return replace(like, table=like.table.assign(time=time))


def _region(plan: Plan, grid: GriddedField, drifters: pd.DataFrame | None, notes: list[str]) -> Box:
    """The box that is scored, and that a pattern fills. If it can, it does not depend on the release."""
    if region := ReadOptions(region=plan.region).region:
        if not grid.units.geographic:
            return tuple(edge * (grid.units.metres or 1.0) for edge in region)
        return region[0], region[0] + (region[1] - region[0]) % 360, region[2], region[3]
    west, east, south, north = box = grid.box()
    width = (east - west) * math.cos(math.radians(np.clip(0, south, north)))
    if not grid.units.geographic or _DEGREE * math.hypot(width, north - south) <= MAX_DIAMETER:
        return box
    advice = "region=[west,east,south,north]"
    if drifters is None:
        raise LagtorchError(f"{grid.label} is too large for one map. Choose a part with {advice}.")
    notes.append(f"The field is large, so only the water near the release is scored. To compare plans, set {advice}.")
    x = longitudes_around(drifters["x"].to_numpy(), drifters["x"][0])
    y = drifters["y"].to_numpy()
    return x.min() - _PADDING, x.max() + _PADDING, max(y.min() - _PADDING, -90), min(y.max() + _PADDING, 90)


def _period(plan: Plan, grid: GriddedField, like: Fixes, releases: np.ndarray) -> tuple[float, float]:
    """The time of the first release, and that at which the record ends."""
    start = float(releases.min())
    duration = in_time_unit("duration", plan.duration, like)
    if duration is not None:
        end = start + duration
    elif grid.u.time:
        end = float(grid.u.time.nodes[-1])
    else:
        raise LagtorchError("duration is missing, and the field has no times to tell it. Add one, as in duration=30d.")
    holes = grid.u.time.holes() if grid.u.time else np.empty((0, 2))
    if end > grid.period[1] or ((holes[:, 0] < end) & (holes[:, 1] > start)).any():
        raise LagtorchError(
            f"The drifters would run from {like.given.written(start)} to {like.given.written(end)}, but {grid.label} "
            f"holds {grid.extent()}. Lower duration, or release them at another time."
        )
    if releases.max() >= end:
        raise LagtorchError(f"The record ends at {like.given.written(end)}, before the last release. Raise duration.")
    return start, end


def _truth(grid: GriddedField, box: Box, start: float, end: float, like: Fixes) -> xr.Dataset:
    """The field at the middles of even cells in time and in the box. It is NaN on land."""
    ranges = zip((start, box[2], box[0]), (end, box[3], box[1]), _TRUTH_SHAPE, strict=True)
    times, y, x = (np.linspace(low, high, 2 * count + 1)[1::2] for low, high, count in ranges)
    places = [axis.ravel() for axis in np.meshgrid(x, y)]
    velocity = np.stack([grid.at(places[0], places[1], time) for time in times]).reshape(_TRUTH_SHAPE)
    if np.isnan(velocity).all():
        raise LagtorchError(f"The region has no water of {grid.label}, which holds {grid.extent()}.")
    if like.given.in_metres:
        require_believable(velocity.ravel(), False, grid.label)
    units = units_of(like)
    axes = {"time": (times, "seconds since 1970-01-01" if like.dated else units["time"])}
    if like.geographic:
        axes |= {"lat": (y, "degrees_north"), "lon": (x, "degrees_east")}
    else:
        axes |= {"y": (y, units["length"]), "x": (x, units["length"])}
    parts = {"u": velocity.real, "v": np.where(np.isnan(velocity), np.nan, velocity.imag)}
    return xr.Dataset(
        {name: (tuple(axes), part.astype(np.float32), {"units": units["velocity"]}) for name, part in parts.items()},
        {name: (name, values, {"units": unit}) for name, (values, unit) in axes.items()},
    )


def _carry(
    plan: Plan,
    grid: GriddedField,
    like: Fixes,
    drifters: pd.DataFrame,
    end: float,
    speed: float,
    progress: Progress,
    notes: list[str],
) -> pd.DataFrame:
    """List the fixes of each drifter, from its release until the end, the shore or the edge of the field."""
    x, y, releases = (drifters[name].to_numpy() for name in ("x", "y", "time"))
    duration = end - releases.min()
    interval = in_time_unit("fix_interval", plan.fix_interval, like)
    interval = interval or min(_FIX_INTERVAL if like.time_unit else math.inf, duration / 20)
    count = math.floor(duration / interval + 1e-9)
    if not count:
        raise LagtorchError("fix_interval is longer than the record, so no drifter would have two fixes. Lower it.")
    require_within_limit("The export", (count + 1) * len(drifters), "rows")
    leads = interval * np.arange(count + 1)
    plane = LocalPlane(x, y) if like.geographic else Plane()
    current = Layer("field", plane, grid)
    random = np.random.default_rng(plan.seed)
    drift = follow(
        lambda places, times: components(current.velocity(places, times) * plane.scale_factor(places)),
        plane.project(x, y),
        releases,
        leads,
        _longest_step(grid, like.given, speed, interval),
        kick=lambda step: plan.tracer_noise * math.sqrt(step) * random.normal(size=(len(x), 2)),
        progress=progress,
    )
    times = releases + leads[:, None]
    is_due = times <= end + 1e-9 * interval
    seen = drift.places + plan.fix_error * random.normal(size=drift.places.shape)
    is_kept = (is_due & ~drift.stopped & (random.random(times.shape) >= plan.fix_loss)).T
    x, y = plane.unproject(seen.swapaxes(0, 1)[is_kept])
    ids = np.repeat(drifters["id"].to_numpy(), is_kept.sum(axis=1))
    stopped = (drift.stopped & is_due).any(axis=0).sum()
    notes.append(f"{len(drifters):,} drifter(s) gave {len(ids):,} fixes. {stopped:,} met land or the field's edge.")
    return pd.DataFrame({"id": ids, "time": times.T[is_kept], "x": x, "y": y})


def _longest_step(grid: GriddedField, units: Units, speed: float, interval: float) -> float:
    """In one step no drifter crosses more than about half a cell of the grid, in space or in time."""
    cell = min(grid.u.x.step, grid.u.y.step) * (_DEGREE if units.geographic and not grid.projection else 1.0)
    return min(cell / 2 / speed if speed else math.inf, grid.u.time.step / 2 if grid.u.time else math.inf, interval)
