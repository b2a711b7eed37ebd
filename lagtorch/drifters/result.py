"""What an assimilation returns, and its files."""

import json
import os
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lagtorch.drifters.model.plane import Plane
from lagtorch.drifters.model.skill import HeldOut
from lagtorch.drifters.model.steps import Paths
from lagtorch.results.atomic import write_atomically
from lagtorch.tables.write import csv_bytes


@dataclass(frozen=True)
class Drawing:
    """What the report draws beyond the public results, in the plane and the time unit of the estimate."""

    paths: Paths
    links: np.ndarray
    plane: Plane
    times: np.ndarray
    held_out: HeldOut | None


@dataclass(frozen=True)
class Assimilation:
    """A velocity field estimated from tracks.

    Attributes:
        velocity: `u`, `v`, `u_std` and `v_std` over time and a grid; None after a dry run.
        points: the rows of `points` with those four columns added, if points were given.
        tracks: the fixes that were used.
        summary: counts, the model and the held-out skill, as plain values.
    """

    velocity: xr.Dataset | None = field(repr=False)
    points: pd.DataFrame | None = field(repr=False)
    tracks: pd.DataFrame = field(repr=False)
    summary: dict[str, Any]
    drawing: Drawing | None = field(default=None, repr=False)

    def save(self, out: str | os.PathLike[str]) -> list[Path]:
        """Write velocity.nc, points.csv, tracks.csv and summary.json, as far as they exist, into the folder `out`."""
        files = {}
        if self.velocity is not None:
            files["velocity.nc"] = netcdf_bytes(self.velocity)
        if self.points is not None:
            files["points.csv"] = csv_bytes(self.points)
        files["tracks.csv"] = csv_bytes(self.tracks)
        files["summary.json"] = (json.dumps(self.summary, indent=2, allow_nan=False) + "\n").encode()
        for name, content in files.items():
            write_atomically(Path(out, name), content)
        return [Path(out, name) for name in files]


def netcdf_bytes(dataset: xr.Dataset) -> bytes:
    """The NetCDF library wants a file of its own, and does not take every file name."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "dataset.nc")
        dataset.to_netcdf(path, engine="netcdf4")
        return path.read_bytes()
