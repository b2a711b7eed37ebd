"""From tracks to a velocity field, in one call."""

import logging
from dataclasses import replace

import numpy as np
import pandas as pd

from lagtorch.devices import cpu_by_default
from lagtorch.drifters.grid import choose_grid
from lagtorch.drifters.io.fixes import Points
from lagtorch.drifters.io.read import Source, read_fixes, read_points
from lagtorch.drifters.land import why_no_land
from lagtorch.drifters.model.derivatives import vorticity_and_divergence
from lagtorch.drifters.model.field import Field, Prediction
from lagtorch.drifters.model.layered.describe import cautions
from lagtorch.drifters.model.layered.field import LayeredField
from lagtorch.drifters.model.layered.weights import components
from lagtorch.drifters.model.periodic.field import NamedFlow
from lagtorch.drifters.model.plane import Plane, to_compass
from lagtorch.drifters.model.record import DrifterRecord
from lagtorch.drifters.model.sites import Sites
from lagtorch.drifters.model.skill import why_not_held_out
from lagtorch.drifters.result import Assimilation, Drawing
from lagtorch.drifters.settings import Options, read_settings
from lagtorch.drifters.summary import add_skill, summarise
from lagtorch.drifters.velocity_file import VARIABLES, field_dataset
from lagtorch.parallel import Progress, silent

log = logging.getLogger(__name__)


@cpu_by_default()
def assimilate_tracks(
    tracks: Source, *, points: Source | None = None, progress: Progress = silent, **options: object
) -> Assimilation:
    """Estimate the flow that carried some drifters, with error bars and its skill on held-out tracks.

    Args:
        tracks: The path of a file or folder, a pandas DataFrame or an xarray Dataset.
        points: Times and places at which to evaluate the field, given in any of the same ways.
        progress: It is told how much of the field has been evaluated, from 0 to 1.
        **options: The settings of `lagtorch assimilate`, such as `grid=32`, `estimate="filter"` or
            `columns={"x": "lon"}`. `flow` and `filter` may be objects as well as names, and `background` and `wind`
            may be xarray Datasets as well as paths.

    Returns:
        The field on a grid and at the points, in m/s if the tracks have units; the fixes that were used; and a summary.
    """
    return measure_skill(estimate_field(tracks, points, options, progress))


def estimate_field(tracks: Source, points: Source | None, options: Options, progress: Progress) -> Assimilation:
    """Read the tracks and estimate the field from all of them. This is `assimilate_tracks` without the skill."""
    reading, settings = read_settings(options)
    named = None if settings.flow is None else NamedFlow(settings)
    fixes = read_fixes(tracks, replace(reading, clean=False) if named else reading, settings.column_layers())
    wanted = None if points is None else read_points(points, reading, fixes, settings.column_layers())
    record = DrifterRecord.of(fixes, settings, named)
    if wanted:
        record = replace(record, layers={name: layer.with_points(wanted) for name, layer in record.layers.items()})
    grid = choose_grid(record)
    dropped = ", ".join(f"{count:,} {reason.replace('_', ' ')}" for reason, count in fixes.dropped.items())
    log.info("Read %s fixes of %s track(s). Dropped: %s.", f"{len(fixes.table):,}", len(record.ids), dropped or "none")
    if settings.dry_run:
        return Assimilation(None, None, fixes.to_frame(), summarise(record, None, []))

    log.info("Estimating the flow.")
    field = record.estimate()
    places = grid.positions()
    scattered = sites_of(wanted, record.plane)[0] if wanted else np.empty((0, 4))
    sites = Sites(scattered, (places, grid.times), vorticity_and_divergence(record.plane, places))
    prediction = field.predict(sites, progress)
    on_grid = Prediction(*(values[: sites.on_grid] for values in prediction))
    at_points = Prediction(*(values[sites.on_grid :] for values in prediction))

    no_land = why_no_land(fixes.table["x"].to_numpy(), fixes.table["y"].to_numpy()) if fixes.geographic else None
    values = _variables(on_grid, grid.plane.north(*grid.coordinates()), len(grid.times))
    derived = np.column_stack([on_grid.derivatives, np.sqrt(on_grid.derivative_variance.clip(min=0))])
    values = np.concatenate([values, derived.reshape(values.shape)], axis=-1, dtype=np.float32)
    along_plane = (on_grid.mean @ [1, 1j]).astype(np.complex64).reshape(grid.shape)
    unexplained = on_grid.unexplained.astype(np.float32).reshape(grid.shape)
    velocity = field_dataset(record, grid, values, with_land=fixes.geographic and not no_land)
    notes = [no_land] if no_land else []
    if isinstance(field, LayeredField):
        notes += cautions(field, sites, velocity["land"].to_numpy().ravel() == 0 if "land" in velocity else True)
    return Assimilation(
        velocity,
        points_table(at_points, wanted, record.plane, field) if wanted else None,
        fixes.to_frame(),
        summarise(record, field, notes),
        Drawing(record, grid, along_plane, unexplained, field=field, reading=reading),
    )


def measure_skill(result: Assimilation) -> Assimilation:
    """Add the skill on held-out tracks to what `estimate_field` returned, if the settings and the tracks allow it."""
    if result.drawing is None:
        return result
    record = result.drawing.record
    if why_not_held_out(record.steps, record.settings.holdout):
        return result
    log.info("Estimating it again without some of the tracks, to measure skill.")
    held_out = record.hold_out(record.settings.seed)
    summary = add_skill(result.summary, record, held_out)
    return replace(result, summary=summary, drawing=replace(result.drawing, held_out=held_out))


def sites_of(points: Points, plane: Plane) -> tuple[np.ndarray, np.ndarray]:
    """The sites `[n, 4]` of the points that have a time and a place in the plane, and which `[P]` those are."""
    sites = np.column_stack([plane.project(points.x, points.y), points.time, np.zeros(len(points.time))])
    is_usable = np.isfinite(sites).all(axis=1)
    return sites[is_usable], is_usable


def _variables(prediction: Prediction, north: np.ndarray, times: int = 1) -> np.ndarray:
    """The VARIABLES `[times, P, 4]` at P places, where north lies along the unit vectors `[P, 2]`."""
    shape = (times, len(north), 2)
    mean, variance = to_compass(prediction.mean.reshape(shape), prediction.covariance.reshape(*shape, 2), north)
    return np.concatenate([mean, np.sqrt(variance.clip(min=0))], axis=-1, dtype=np.float32)


def points_table(prediction: Prediction, points: Points, plane: Plane, field: Field | None = None) -> pd.DataFrame:
    """The points' table with the VARIABLES, and any windage, added. Its own columns of those names get others."""
    sites, is_usable = sites_of(points, plane)
    north = plane.north(points.x[is_usable], points.y[is_usable])
    found = pd.DataFrame(_variables(prediction, north)[0], np.flatnonzero(is_usable), VARIABLES)
    if isinstance(field, LayeredField) and "wind" in field.layers:
        windage = field.windage(Sites(sites)) / (north @ [-1j, 1])
        found[["windage_u", "windage_v"]] = components(windage).astype(np.float32)
    names = list(points.table.columns)
    for index, name in enumerate(points.table.columns):
        if name in found:
            while name in names:
                name += "_input"
            names[index] = name
    return pd.concat([points.table.set_axis(names, axis=1), found.reindex(points.table.index)], axis=1)
