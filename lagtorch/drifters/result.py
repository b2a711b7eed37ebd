"""What an assimilation returns, and its files."""

import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from lagtorch.devices import cpu_by_default
from lagtorch.drifters.grid import Grid
from lagtorch.drifters.io.options import ReadOptions
from lagtorch.drifters.io.read import Source
from lagtorch.drifters.model.field import Field
from lagtorch.drifters.model.layered.field import LayeredField
from lagtorch.drifters.model.layered.weights import Weights
from lagtorch.drifters.model.learned.field import LearnedField
from lagtorch.drifters.model.record import DrifterRecord
from lagtorch.drifters.model.skill import HeldOut
from lagtorch.drifters.settings import Duration
from lagtorch.drifters.summary import Summary
from lagtorch.drifters.velocity_file import netcdf_bytes
from lagtorch.errors import LagtorchError
from lagtorch.parallel import Progress, silent
from lagtorch.results.atomic import write_atomically
from lagtorch.tables.write import csv_bytes

if TYPE_CHECKING:
    from lagtorch.drifters.forecast.result import Forecast

FIT_FILE = "fit.npz"


@dataclass(frozen=True)
class Drawing:
    """What the report draws beyond the public results, in the plane and the time unit of the estimate."""

    record: DrifterRecord
    grid: Grid
    velocity: np.ndarray  # [T, Y, X] as complex numbers, along the plane's axes
    unexplained: np.ndarray  # [T, Y, X] the share of the flow's variance that the tracks leave; NaN if not known
    held_out: HeldOut | None = None
    field: Field | None = None
    reading: ReadOptions | None = None  # how the tracks were read, which holds for later points too


@dataclass(frozen=True)
class Assimilation:
    """A velocity field estimated from tracks. `load_fit` opens one that was saved.

    Attributes:
        velocity: `u`, `v`, `u_std` and `v_std` over time and a grid; None after a dry run.
        points: The rows of `points` with those four columns added, if points were given.
        tracks: The fixes that were used.
        summary: Counts, the model and the held-out skill, as plain values.
    """

    velocity: xr.Dataset | None = field(repr=False)
    points: pd.DataFrame | None = field(repr=False)
    tracks: pd.DataFrame = field(repr=False)
    summary: Summary
    drawing: Drawing | None = field(default=None, repr=False)

    @cpu_by_default()
    def at(self, points: Source, **options: object) -> pd.DataFrame:
        """Evaluate the field anywhere.

        Args:
            points: A table of times and places: a file, a pandas DataFrame or an xarray Dataset.
            **options: Other files for the fit's `background` and `wind`, and settings of the reader such as `timezone`.
                By default the points are read as the tracks were.

        Returns:
            The rows of `points` with `u`, `v`, `u_std` and `v_std` added, as in points.csv.
        """
        from lagtorch.drifters.fit import Query

        return Query(self, options).at(points)

    @cpu_by_default()
    def sample(self, points: Source, count: int = 100, *, seed: int = 0, **options: object) -> xr.Dataset:
        """Draw whole fields that the tracks allow, and evaluate each at all the points.

        The draws are joint, so a sum or a difference over the points has its right spread. They use all fixes, even
        with `estimate="filter"`.

        Args:
            points: As for `at`.
            count: The number of draws.
            seed: The same seed and count give the same fields, at any points.
            **options: As for `at`.

        Returns:
            `u` and `v` over `member` and `point`, in the units of `at`. They are NaN for a row with no time or place.
        """
        from lagtorch.drifters.fit import Query

        return Query(self, options).sample(points, count, seed)

    @cpu_by_default()
    def forecast(
        self,
        start: Source | None = None,
        lead: Duration = "72h",
        *,
        every: Duration = None,
        members: int = 100,
        seed: int = 0,
        shore: bool = True,
        cuts: int = 4,
        progress: Progress = silent,
        **options: object,
    ) -> "Forecast":
        """Carry an ensemble of drifters from any places and times.

        Args:
            start: A table of times, places and perhaps ids. By default it is the last fix of each track.
            lead: How far to go, such as "72h", or "-2d" for backwards. A bare number is read as in `assimilate_tracks`.
            every: The time between the results. By default 6 hours, or a twelfth of the lead if times have no unit.
            members: Their number for each start.
            seed: That of their draws.
            shore: Whether they stop at the shore.
            cuts: From how many earlier times the forecast scores itself, once its `skill` or its report is wanted.
            progress: It is told how much of the way is done, from 0 to 1.
            **options: As for `at`. A `background` or `wind` must reach into the forecast's time, or be "none".

        Returns:
            The forecast, with its `table`, `paths`, `areas` and `skill`. Its `save` writes them, and the report.
        """
        from lagtorch.drifters.fit import Query
        from lagtorch.drifters.forecast.run import choose_leads, run_forecast

        query = Query(self, options)
        leads = choose_leads(lead, every, query.record.fixes)
        return run_forecast(query, start, leads, members, seed, shore, cuts, progress)

    def learned(self) -> tuple[Drawing, LayeredField]:
        """Give the parts of a learned fit. A field with no background and no wind has no layers."""
        drawing = self.drawing
        if drawing is None:
            raise LagtorchError("A dry run has no field. Run again without dry_run.")
        if isinstance(drawing.field, LearnedField):
            return drawing, LayeredField(Weights(), drawing.field, drawing.field, {})
        if isinstance(drawing.field, LayeredField):
            return drawing, drawing.field
        raise LagtorchError("Only a flow that was learned from the tracks can do this. Run again without flow.")

    def save(self, out: str | os.PathLike[str]) -> list[Path]:
        """Write velocity.nc, points.csv, tracks.csv, fit.npz and summary.json, as far as they exist.

        Args:
            out: The folder. It is made if need be.

        Returns:
            The paths of the files.
        """
        files = {}
        if self.velocity is not None:
            files["velocity.nc"] = netcdf_bytes(self.velocity)
        if self.points is not None:
            files["points.csv"] = csv_bytes(self.points)
        files["tracks.csv"] = csv_bytes(self.tracks)
        for name, content in files.items():
            write_atomically(Path(out, name), content)
        return [*(Path(out, name) for name in files), *save_summary(self, out)]


def save_summary(result: Assimilation, out: str | os.PathLike[str]) -> list[Path]:
    """Write the files that hold the skill into the folder `out`: summary.json, and fit.npz if the flow was learned."""
    from lagtorch.drifters.fit_file import fit_bytes

    files = {"summary.json": (json.dumps(result.summary, indent=2, allow_nan=False) + "\n").encode()}
    if result.drawing is not None and result.drawing.record.named is None:
        files[FIT_FILE] = fit_bytes(result)
    for name, content in files.items():
        write_atomically(Path(out, name), content)
    return [Path(out, name) for name in files]
