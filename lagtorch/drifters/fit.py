"""What the methods of an `Assimilation` share: reading a user's points and layers, and evaluating the fit there."""

import logging
from collections.abc import Mapping
from dataclasses import fields, replace

import numpy as np
import pandas as pd
import xarray as xr

from lagtorch.drifters.assimilate import points_table, sites_of
from lagtorch.drifters.forecast.currents import Currents
from lagtorch.drifters.forecast.draws import MOST_MEMBERS
from lagtorch.drifters.gridded.field import open_field
from lagtorch.drifters.io.fixes import LAYERS, Points
from lagtorch.drifters.io.options import ReadOptions
from lagtorch.drifters.io.read import Source, read_points
from lagtorch.drifters.model.layered.field import LayeredField
from lagtorch.drifters.model.sites import Sites
from lagtorch.drifters.result import Assimilation
from lagtorch.drifters.settings import Options, is_off
from lagtorch.drifters.velocity_file import units_of
from lagtorch.errors import LagtorchError, require_count, unknown_name
from lagtorch.parallel import silent

_OF_LAYERS = (*LAYERS, "background_variables", "background_depth", "wind_variables")

log = logging.getLogger(__name__)


class Query:
    """A fit, with the settings of one question to it.

    Args:
        result: The fit.
        options: `background` and `wind`, and settings of the reader in place of those of the tracks. None is the fit's.

    Attributes:
        field: The fit's field with the layers that the options name.
        on_record: The same with its own layers, as far as they can still be read.
        ids: The column that names the points, if the options say.
    """

    def __init__(self, result: Assimilation, options: Options) -> None:
        drawing, field = result.learned()
        self.record = drawing.record
        known = [part.name for part in fields(ReadOptions)]
        for name in options:
            if name not in (*known, *_OF_LAYERS):
                raise unknown_name("setting", name, [*_OF_LAYERS, *known])
        given = {name: value for name, value in options.items() if value is not None and name in known}
        reading = drawing.reading or ReadOptions()
        columns = ReadOptions(**given).columns  # type: ignore[arg-type]
        self._reading = replace(reading, **given | {"columns": {**reading.columns, **columns}})  # type: ignore[arg-type]
        self.ids = str(columns["id"]) if "id" in columns else None
        self.field = self._with_sources(field, options)
        own = {name: layer for name, layer in field.layers.items() if layer.field}
        self.on_record = field.with_layers({**field.layers, **self.field.layers, **own})

    def read(self, source: Source) -> Points:
        """Read a table of times and places, as the tracks were read."""
        columns = tuple(name for name, layer in self.field.layers.items() if layer.field is None)
        return read_points(source, self._reading, self.record.fixes, columns)

    def at(self, source: Source) -> pd.DataFrame:
        """See `Assimilation.at`."""
        points, field, sites, _ = self._evaluate(source)
        return points_table(field.predict(Sites(sites), silent), points, self.record.plane, field)

    def sample(self, source: Source, count: int, seed: int) -> xr.Dataset:
        """See `Assimilation.sample`."""
        require_count("count", count)
        require_count("seed", seed, minimum=0)
        if count > MOST_MEMBERS:
            raise LagtorchError(f"count may be at most {MOST_MEMBERS:,}. Call again with another seed for more.")
        points, field, sites, is_usable = self._evaluate(source)
        east = self.record.plane.north(points.x[is_usable], points.y[is_usable]) @ [-1j, 1]
        velocity = np.full((count, len(is_usable)), complex(np.nan, np.nan))
        velocity[:, is_usable] = Currents(field, count, np.random.default_rng(seed)).at(sites).T / east
        about = {"units": units_of(self.record.fixes)["velocity"]}
        axes = ("member", "point")
        return xr.Dataset({"u": (axes, velocity.real, about), "v": (axes, velocity.imag, about)})

    def _evaluate(self, source: Source) -> tuple[Points, LayeredField, np.ndarray, np.ndarray]:
        points = self.read(source)
        field = self.field.with_layers({name: layer.with_points(points) for name, layer in self.field.layers.items()})
        sites, is_usable = sites_of(points, self.record.plane)
        if count := field.rest is not field.alone and np.isnan(field.background(Sites(sites))).sum():
            log.warning("%s of the points have no background, and are estimated without it.", f"{count:,}")
        return points, field, sites, is_usable

    def _with_sources(self, field: LayeredField, options: Mapping) -> LayeredField:
        layers = dict(field.layers)
        settings = vars(self.record.settings) | {key: value for key, value in options.items() if value is not None}
        for name in LAYERS:
            if is_off(source := options.get(name)):
                layers.pop(name, None)
            elif source is not None and name not in layers:
                raise LagtorchError(f"The fit has no weight for a {name}. Run lagtorch assimilate with {name}= first.")
            elif source is not None:
                variables, depth = settings[f"{name}_variables"], settings.get(f"{name}_depth")
                grid = open_field(source, name, self.record.fixes.given, variables, depth, settings["medium"])
                layers[name] = replace(layers[name], field=grid)
        return field.with_layers(layers)
