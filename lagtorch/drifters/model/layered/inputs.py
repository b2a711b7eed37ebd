"""The background and the wind in the plane of the estimate, from gridded fields or from columns beside the fixes."""

import dataclasses
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from lagtorch.drifters.gridded.field import GriddedField, open_field, require_believable
from lagtorch.drifters.io.fixes import Fixes, Points
from lagtorch.drifters.model.plane import Plane
from lagtorch.drifters.model.sites import Sites
from lagtorch.drifters.model.steps import DrifterSteps, Paths
from lagtorch.drifters.settings import FieldSettings
from lagtorch.errors import LagtorchError

_LEAST_COVER = 0.5  # of the steps
_SAMPLES = (3, 24)  # the fewest and the most places along a step at which a field is read
_WITHOUT = {"background": "The field is estimated without it in the gaps.", "wind": "Those steps were left out."}


@dataclass(frozen=True)
class Layer:
    """A background or a wind. Its velocities are u + i v along the plane's axes, and NaN where they are not known.

    Attributes:
        name: "background" or "wind".
        plane: That of the estimate.
        field: Its grid, or None if it came from columns.
        known: Its velocity by site: the mean over each step, and what the columns of any points give.
    """

    name: str
    plane: Plane
    field: GriddedField | None
    known: pd.Series = dataclasses.field(default_factory=lambda: by_site(np.empty((0, 4)), np.empty(0, complex)))

    def velocity(self, positions: np.ndarray, times: np.ndarray | float) -> np.ndarray:
        """Interpolate the grid at places `[N, 2]` of the plane, and at one time or N."""
        if self.field is None:
            return np.full(len(positions), np.nan, complex)
        x, y = self.plane.unproject(positions)
        return self.field.at(x, y, times) * _east(self.plane, x, y)

    def at(self, sites: Sites) -> np.ndarray:
        """Give the velocity `[N]` at these sites."""
        on_grid = np.full((len(sites.times), len(sites.places)), np.nan, complex)
        if self.field is not None:
            x, y = self.plane.unproject(sites.places)
            east = _east(self.plane, x, y)
            for row, time in enumerate(sites.times):
                on_grid[row] = self.field.at(x, y, time) * east
        scattered = np.array(self.known.reindex(pd.MultiIndex.from_arrays(sites.scattered.T)), complex)
        is_open = np.isnan(scattered) & (sites.scattered[:, 3] == 0)
        scattered[is_open] = self.velocity(sites.scattered[is_open, :2], sites.scattered[is_open, 2])
        return np.append(on_grid, scattered)

    def over(self, steps: DrifterSteps) -> np.ndarray:
        """Give the mean velocity `[S]` over some steps of the record."""
        return self.at(Sites(steps.sites))

    def with_points(self, points: Points) -> "Layer":
        """Add what the columns of these points give, unless the layer has a grid."""
        if self.field is not None or f"{self.name}_u" not in points.velocities:
            return self
        sites = np.column_stack([self.plane.project(points.x, points.y), points.time, np.zeros(len(points.time))])
        velocity = _from_columns(points.velocities, self.name) * _east(self.plane, points.x, points.y)
        known = pd.concat([by_site(sites, velocity), self.known])
        return replace(self, known=known[~known.index.duplicated()])


def read_layers(
    fixes: Fixes, settings: FieldSettings, plane: Plane, paths: Paths, steps: DrifterSteps, notes: list[str]
) -> dict[str, Layer]:
    """Read the background and the wind along the steps, as far as they are given, and add to `notes` what they lack."""
    layers = {}
    for name in settings.layers():
        source, variables = (vars(settings)[key] for key in (name, f"{name}_variables"))
        if source is not None:
            depth = settings.background_depth if name == "background" else None
            grid = open_field(source, name, fixes.given, variables, depth, settings.medium)
            notes += [f"{grid.label}: {note}" for note in grid.notes]
            label = grid.label
            velocity = _along_steps(Layer(name, plane, grid), grid, steps)
        elif f"{name}_u" in fixes.table:
            grid = None
            label = f"The {name} in the columns {name}_u and {name}_v (which {name}=none ignores)"
            x, y = (fixes.table[axis].to_numpy() for axis in "xy")
            velocity = _between_fixes(_from_columns(fixes.table, name) * _east(plane, x, y), paths, steps)
        else:
            continue
        if fixes.given.in_metres and fixes.given.in_seconds:
            require_believable(velocity, name == "wind", label)
        layer = Layer(name, plane, grid, by_site(steps.sites, velocity))
        is_missing = np.isnan(velocity)
        if is_missing.any():
            gaps = f"{label} {_name_gaps(steps.select(is_missing), len(steps), layer, fixes)}"
            if is_missing.mean() <= 1 - _LEAST_COVER:
                notes.append(f"{gaps} {_WITHOUT[name]}")
            elif grid is None:
                notes.append(f"{gaps} So it was not used.")
                continue
            else:
                raise LagtorchError(f"{gaps}\nGive a field that covers the tracks, or choose a region or period.")
        layers[name] = layer
    return layers


def _along_steps(layer: Layer, grid: GriddedField, steps: DrifterSteps) -> np.ndarray:
    """The mean `[S]` along each step's chord, from about one sample for each time of the grid."""
    count = int(np.clip(np.ceil(steps.median_span / (grid.u.time.step if grid.u.time else np.inf)), *_SAMPLES))
    lags = steps.span[:, None] * ((np.arange(count) + 0.5) / count - 0.5)
    positions = steps.position[:, None] + lags[..., None] * steps.velocity[:, None]
    return layer.velocity(positions.reshape(-1, 2), (steps.time[:, None] + lags).ravel()).reshape(-1, count).mean(1)


def _between_fixes(velocity: np.ndarray, paths: Paths, steps: DrifterSteps) -> np.ndarray:
    """The mean `[S]` over each step of velocities `[N]` at the fixes, by the trapezoidal rule where they are known."""
    fixes = pd.MultiIndex.from_arrays([paths.track, paths.time])
    first, last = (fixes.get_indexer(pd.MultiIndex.from_arrays([steps.track, end])) for end in (steps.start, steps.end))
    middles = (velocity[1:] + velocity[:-1]) / 2
    durations = np.where(np.isnan(middles), 0, np.nan_to_num(paths.intervals()))
    integral, elapsed = (np.append(0, np.cumsum(terms)) for terms in (np.nan_to_num(middles) * durations, durations))
    known = elapsed[last] - elapsed[first]
    return np.divide(integral[last] - integral[first], known, np.full(len(steps), np.nan, complex), where=known > 0)


def _name_gaps(missing: DrifterSteps, count: int, layer: Layer, fixes: Fixes) -> str:
    """Say which of `count` steps a layer misses, and what its grid holds."""
    first, last = map(fixes.given.written, (missing.start.min(), missing.end.max()))
    size = 1.0 if fixes.geographic else fixes.given.metres or 1.0
    x, y = (f"{axis.min() / size:.5g} to {axis.max() / size:.5g}" for axis in layer.plane.unproject(missing.position))
    places = f"longitudes {x} and latitudes {y}" if fixes.geographic else f"x {x} and y {y}"
    gaps = f"has no value for {len(missing):,} of the {count:,} steps, between {first} and {last}, at {places}."
    return f"{gaps} Its grid, with any land, spans {layer.field.extent()}." if layer.field else gaps


def _from_columns(table: pd.DataFrame, name: str) -> np.ndarray:
    return table[f"{name}_u"].to_numpy() + 1j * table[f"{name}_v"].to_numpy()


def _east(plane: Plane, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The direction `[N]` of the east in the plane. A product with it turns east and north to the plane's axes."""
    return plane.north(x, y) @ [-1j, 1]


def by_site(sites: np.ndarray, velocity: np.ndarray) -> pd.Series:
    is_known = np.isfinite(velocity) & np.isfinite(sites).all(axis=1)
    known = pd.Series(velocity[is_known], pd.MultiIndex.from_arrays(sites[is_known].T))
    return known[~known.index.duplicated()]
