"""From tracks to a velocity field, in one call."""

import logging
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from lagtorch.drifters.grid import VARIABLES, Grid, field_dataset
from lagtorch.drifters.io.fixes import Points
from lagtorch.drifters.io.options import ReadOptions
from lagtorch.drifters.io.read import Source, read_fixes, read_points
from lagtorch.drifters.model.learned import LearnedField
from lagtorch.drifters.model.periodic import NamedFlow, PeriodicField
from lagtorch.drifters.model.plane import LocalPlane, to_compass
from lagtorch.drifters.model.record import Record
from lagtorch.drifters.model.skill import why_not_held_out
from lagtorch.drifters.result import Assimilation, Drawing
from lagtorch.drifters.settings import FieldSettings
from lagtorch.drifters.summary import summarise
from lagtorch.errors import unknown_name
from lagtorch.parallel import Progress, silent
from lagtorch.runtime import Runtime

log = logging.getLogger(__name__)


def assimilate_tracks(
    tracks: Source, *, points: Source | None = None, progress: Progress = silent, **options: Any
) -> Assimilation:
    """Estimate the flow that carried some drifters, with error bars and its skill on held-out tracks.

    `tracks` and `points` are each a path, a pandas DataFrame or an xarray Dataset. `options` are the keys of
    `python -m lagtorch.assimilate`, such as `grid=32`, `estimate="filter"` or `columns={"x": "lon"}`; `flow` and
    `filter` may be objects as well as names. `progress` is told how much of the field has been evaluated.
    """
    reading, settings = _sort_options(options)
    runtime = Runtime("cpu", threads=settings.threads)
    named = None if settings.flow is None else NamedFlow(settings, runtime)
    fixes = read_fixes(tracks, replace(reading, clean=False) if named else reading)
    wanted = None if points is None else read_points(points, reading, like=fixes)
    record = Record.of(fixes, settings, named)
    grid = record.grid()
    dropped = ", ".join(f"{count:,} {reason.replace('_', ' ')}" for reason, count in fixes.dropped.items())
    log.info("Read %s fixes of %s track(s). Dropped: %s.", f"{len(fixes.table):,}", len(record.ids), dropped or "none")
    if settings.dry_run:
        return Assimilation(None, None, fixes.to_frame(), summarise(record, None, None))

    log.info("Estimating the flow.")
    estimate = record.estimate()
    on_grid, at_points = _evaluate(estimate, record, grid, wanted, progress)
    held_out = None
    if why_not_held_out(record.steps, settings.holdout) is None:
        log.info("Estimating it again without some of the tracks, to measure skill.")
        held_out = record.hold_out(settings.seed)
    velocity = field_dataset(grid, on_grid, fixes, record.plane, settings.medium)
    return Assimilation(
        velocity.assign_attrs(estimate=settings.estimate),
        None if wanted is None else _with_columns(wanted.table, at_points),
        fixes.to_frame(),
        summarise(record, estimate.describe(), held_out),
        Drawing(record.paths, record.links, record.plane, grid.times, held_out),
    )


def _sort_options(options: dict[str, Any]) -> tuple[ReadOptions, FieldSettings]:
    reading, estimating = ([field.name for field in fields(kind)] for kind in (ReadOptions, FieldSettings))
    for name in options:
        if name not in reading + estimating:
            raise unknown_name("setting", name, ["points", *estimating, *reading])
    return (
        ReadOptions(**{name: value for name, value in options.items() if name in reading}),
        FieldSettings(**{name: value for name, value in options.items() if name in estimating}),
    )


def _evaluate(
    estimate: LearnedField | PeriodicField, record: Record, grid: Grid, points: Points | None, progress: Progress
) -> tuple[np.ndarray, np.ndarray]:
    """The VARIABLES on the grid [4, T, Y, X] and at the points [4, P], from one pass over the tracks."""
    plane, nodes, count = record.plane, grid.positions(), len(grid.times)
    x, y, time = (points.x, points.y, points.time) if points else np.empty((3, 0))
    places = plane.project(x, y)
    usable = np.isfinite(places).all(axis=1) & np.isfinite(time)
    prediction = estimate.predict(
        np.concatenate([np.tile(nodes, (count, 1)), places[usable]]),
        np.concatenate([np.repeat(grid.times, len(nodes)), time[usable]]),
        progress,
    )

    def components(rows: slice, north: np.ndarray) -> np.ndarray:
        mean, variance = to_compass(prediction.mean[rows], prediction.covariance[rows], north)
        return np.concatenate([mean.T, np.sqrt(variance.T.clip(min=0))]).astype(np.float32)

    north = plane.north(*(plane.unproject(nodes) if isinstance(plane, LocalPlane) else nodes.T))
    frames = [components(slice(i * len(nodes), (i + 1) * len(nodes)), north) for i in range(count)]
    at_points = np.full((len(VARIABLES), len(time)), np.nan, np.float32)
    at_points[:, usable] = components(slice(count * len(nodes), None), plane.north(x[usable], y[usable]))
    return np.stack(frames, axis=1).reshape(len(VARIABLES), *grid.shape), at_points


def _with_columns(table: pd.DataFrame, values: np.ndarray) -> pd.DataFrame:
    """The table with the VARIABLES added. Its own columns of those names are kept under others."""
    names = list(table.columns)
    for index, name in enumerate(table.columns):
        if name in VARIABLES:
            while name in names:
                name += "_input"
            names[index] = name
    return pd.concat([table.set_axis(names, axis=1), pd.DataFrame(values.T, columns=VARIABLES)], axis=1)
