"""What an assimilation returns, and its files."""

import json
import os
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from lagtorch.drifters.grid import Grid
from lagtorch.drifters.io.options import ReadOptions
from lagtorch.drifters.model.field import Field
from lagtorch.drifters.model.record import DrifterRecord
from lagtorch.drifters.model.skill import HeldOut
from lagtorch.drifters.summary import Summary
from lagtorch.drifters.velocity_file import netcdf_bytes
from lagtorch.results.atomic import write_atomically
from lagtorch.tables.write import csv_bytes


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
    """A velocity field estimated from tracks.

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

    def save(self, out: str | os.PathLike[str]) -> list[Path]:
        """Write velocity.nc, points.csv, tracks.csv and summary.json, as far as they exist.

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
        return [*(Path(out, name) for name in files), save_summary(self.summary, out)]


def save_summary(summary: Summary, out: str | os.PathLike[str]) -> Path:
    """Write summary.json into the folder `out`, and return its path."""
    path = Path(out, "summary.json")
    write_atomically(path, (json.dumps(summary, indent=2, allow_nan=False) + "\n").encode())
    return path
