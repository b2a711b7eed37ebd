"""What a forecast returns, and its files."""

import json
import os
from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from lagtorch.devices import cpu_by_default
from lagtorch.drifters.forecast import skill
from lagtorch.drifters.forecast.areas import PERCENTS, areas, in_degrees, least_width
from lagtorch.drifters.forecast.members import Ensemble
from lagtorch.drifters.forecast.starts import Starts
from lagtorch.drifters.io.fixes import Fixes, iso_times
from lagtorch.drifters.io.units import METRES
from lagtorch.drifters.model.record import DrifterRecord
from lagtorch.drifters.paths import Drift
from lagtorch.drifters.velocity_file import coordinate, netcdf_bytes, time_axis
from lagtorch.errors import LagtorchError
from lagtorch.parallel import Progress, silent
from lagtorch.results.atomic import write_atomically
from lagtorch.tables.write import csv_bytes

FORMAT_VERSION = 1  # of paths.nc and areas.geojson


def duration_text(duration: float, fixes: Fixes) -> str:
    """Write a duration for a reader: in hours, if the tracks' times have a unit."""
    return f"{duration / 3600:,.4g} h" if fixes.time_unit else f"{duration:.4g}"


def require_own_folder(out: str | os.PathLike[str]) -> None:
    """Refuse a folder in which the forecast's report would replace that of an assimilation."""
    if Path(out, "summary.json").exists() and Path(out, "report.html").exists():
        raise LagtorchError(f"The forecast would write over the fit's report.html in {out}. Choose another folder.")


@dataclass(frozen=True, repr=False, eq=False)
class Forecast:
    """An ensemble of paths from P starts. `table`, `paths`, `areas` and `skill` are worked out when first used.

    Places are longitudes and latitudes, or x and y in the unit of the track file.

    Attributes:
        warnings: Sentences that say so if the lead is beyond what the tracks can tell.
        notes: What was assumed.
    """

    record: DrifterRecord
    refit: skill.Refit
    starts: Starts
    leads: np.ndarray  # [T] from 0, in the record's unit
    ensemble: Ensemble
    cuts: int
    drift: Drift  # [T, P, M]
    best: np.ndarray  # [T, P, 2] in the plane
    unexplained: np.ndarray  # [T, P] the share of the flow's variance that the tracks leave there
    warnings: list[str]
    notes: list[str]

    @cached_property
    def table(self) -> pd.DataFrame:
        """The rows of forecast.csv: the best guess, the radii about it, and the share ashore, by start and lead."""
        fixes = self.record.fixes
        best = self.best[1:].swapaxes(0, 1)
        times = (self.starts.time[:, None] + self.leads[1:]).ravel()
        columns = {
            "id": np.repeat(self.starts.ids, best.shape[1]),
            "time": iso_times(times) if fixes.dated else times / (fixes.given.seconds or 1),
            **self._lead_column(np.tile(self.leads[1:], len(best))),
            **self._place_columns(best.reshape(-1, 2)),
        }
        distance = np.linalg.norm(self.drift.places[1:] - self.best[1:, :, None], axis=-1)
        for percent in PERCENTS:
            radius = np.quantile(distance, percent / 100, axis=-1, method="weibull").T.ravel()
            radius /= self.record.plane.scale_factor(best.reshape(-1, 2))
            columns |= self._length_column(f"radius_{percent}", radius)
        columns["ashore"] = self.drift.stopped[1:].mean(axis=-1).T.ravel()
        return pd.DataFrame(columns).assign(unexplained=self.unexplained[1:].T.ravel().round(3))

    @cached_property
    def paths(self) -> xr.Dataset:
        """The members' paths as CF trajectories, over `trajectory` and `obs`. Those of one start follow each other."""
        fixes = self.record.fixes
        members = self.ensemble.members
        axes = ("trajectory", "obs")
        shape = (len(self.starts) * members, len(self.leads))
        time = time_axis((np.repeat(self.starts.time, members)[:, None] + self.leads).ravel(), fixes)
        compressed = {"zlib": True, "complevel": 1}
        coordinates = {
            "trajectory": ("trajectory", np.arange(shape[0], dtype=np.int32), {"cf_role": "trajectory_id"}),
            "id": ("trajectory", np.repeat(self.starts.ids, members), {"long_name": "the start's id"}),
            "member": ("trajectory", np.arange(shape[0], dtype=np.int32) % members, {"long_name": "member"}),
            "time": (axes, time.to_numpy().reshape(shape), time.attrs, time.encoding | compressed),
        }
        unit = next((name for name, size in METRES.items() if size == fixes.given.metres), "1")
        for name, values in self._place_columns(np.moveaxis(self.drift.places, 0, 2).reshape(-1, 2)).items():
            coordinates[name] = (axes, values.reshape(shape), coordinate(name, unit), compressed)
        ashore = np.moveaxis(self.drift.stopped, 0, 2).reshape(shape).astype(np.int8)
        flags = {
            "long_name": "stopped at the shore",
            "flag_values": np.arange(2, dtype=np.int8),
            "flag_meanings": "afloat ashore",
        }
        about = {
            "Conventions": "CF-1.10",
            "featureType": "trajectory",
            "title": "An ensemble forecast of drift",
            "source": f"lagtorch {version('lagtorch')}",
            "lagtorch_format": FORMAT_VERSION,
        }
        return xr.Dataset({"ashore": (axes, ashore, flags, compressed)}, coordinates, about)

    @cached_property
    def areas(self) -> dict[str, object]:
        """The 50% and 90% areas for each row of `table`, as a GeoJSON feature collection."""
        features = []
        rows = self.table.iloc[:, :3].to_dict("records")
        for row, (start, lead) in zip(rows, np.ndindex(len(self.starts), len(self.leads) - 1), strict=True):
            outlines = areas(self.drift.places[lead + 1, start], least_width(self.record))
            # The larger comes first, so that a GIS draws the smaller on top.
            for percent, area in zip(PERCENTS[::-1], outlines[::-1], strict=True):
                properties = row | {"probability": percent / 100}
                features.append({"type": "Feature", "properties": properties, "geometry": self._geometry(area)})
        return {"type": "FeatureCollection", "lagtorch_format": FORMAT_VERSION, "features": features}

    @cached_property
    def skill(self) -> pd.DataFrame:
        """The score on the record's own tracks, from earlier cuts. It costs about one forecast for each cut.

        There is a row for each lead that fixes could verify. It has the counts of `cuts` and `cases`; the median miss
        of the `forecast`, of `staying_put` and of `going_on` as before, in km if lengths have a unit; and the shares
        `held_50` and `held_90` of the true places that lay in the areas.
        """
        return self.measure_skill()

    @cpu_by_default()
    def measure_skill(self, progress: Progress = silent) -> pd.DataFrame:
        """Work out `skill`, and tell `progress` the share that is done."""
        scores = skill.score(self.record, self.refit, self.leads, self.ensemble, self.cuts, progress)
        scores[list(skill.METHODS)] /= 1e3 if self.record.fixes.given.in_metres else 1
        return pd.DataFrame(self._lead_column(scores.pop("lead"))).join(scores)

    def save(self, out: str | os.PathLike[str], progress: Progress = silent) -> list[Path]:
        """Write forecast.csv, paths.nc and areas.geojson. Then measure the skill, and write report.html.

        Args:
            out: The folder. It is made if need be.
            progress: It is told how much of the skill has been measured.

        Returns:
            The paths of the files.
        """
        from lagtorch.drifters.forecast.report import report_page

        require_own_folder(out)
        files = {
            "forecast.csv": csv_bytes(self.table),
            "paths.nc": netcdf_bytes(self.paths),
            "areas.geojson": json.dumps(self.areas, allow_nan=False, separators=(",", ":")).encode(),
        }
        for name, content in files.items():
            write_atomically(Path(out, name), content)
        # Whatever stops the scoring, the report is still written, so that none of an earlier forecast is left.
        try:
            if "skill" not in vars(self):
                vars(self)["skill"] = self.measure_skill(progress)
        finally:
            write_atomically(Path(out, "report.html"), report_page(self, vars(self).get("skill")))
        return [Path(out, name) for name in (*files, "report.html")]

    def _lead_column(self, leads: np.ndarray) -> dict[str, np.ndarray]:
        return {"lead_hours": leads / 3600} if self.record.fixes.time_unit else {"lead": leads}

    def _length_column(self, name: str, lengths: np.ndarray) -> dict[str, np.ndarray]:
        return {f"{name}_km": lengths / 1e3} if self.record.fixes.given.in_metres else {name: lengths}

    def _place_columns(self, positions: np.ndarray) -> dict[str, np.ndarray]:
        fixes = self.record.fixes
        x, y = self.record.plane.unproject(positions)
        size = fixes.given.metres or 1
        return {"lon": x, "lat": y} if fixes.geographic else {"x": x / size, "y": y / size}

    def _geometry(self, area: shapely.Geometry) -> dict[str, object]:
        fixes = self.record.fixes
        if fixes.geographic:
            area = shapely.set_precision(in_degrees(area, self.record.plane), 1e-7)
        else:
            area = shapely.transform(area, lambda points: points / (fixes.given.metres or 1))
        # A GIS wants one kind of geometry in a layer.
        return json.loads(shapely.to_geojson(shapely.orient_polygons(shapely.multipolygons(shapely.get_parts(area)))))
