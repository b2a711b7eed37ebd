"""Where and when the drifters of a planned deployment start."""

import math
import os

import numpy as np
import pandas as pd

from lagtorch.drifters.gridded.field import GriddedField
from lagtorch.drifters.io.columns.find import holds_fixes
from lagtorch.drifters.io.columns.names import listed, words
from lagtorch.drifters.io.fixes import Fixes
from lagtorch.drifters.io.formats.tables import Source, read_tables
from lagtorch.drifters.io.options import ReadOptions
from lagtorch.drifters.io.points import read_points
from lagtorch.errors import LagtorchError
from lagtorch.tracers.release import PATTERNS, Release

Box = tuple[float, ...]  # west, east, south and north, or the same of x and y

_TRIES = 100  # for each drifter, to find a place in the water


def is_pattern(release: object) -> bool:
    """Whether a release is named, and not a table."""
    return isinstance(release, str) and release in PATTERNS


def draw_release(pattern: str, count: int, seed: int, box: Box, start: float, field: GriddedField) -> pd.DataFrame:
    """Lay one of the benchmark's patterns over the box, in the water. Return each drifter's id, time, x and y."""
    shares = Release(pattern, count * _TRIES).places(np.uint64(seed), 0) / math.tau
    x, y = (box[::2] + shares * np.subtract(box[1::2], box[::2])).T
    chosen = np.flatnonzero(np.isfinite(field.at(x, y, start)))[:count]
    if len(chosen) < count:
        raise LagtorchError(
            f"release={pattern} finds too little water in {field.label}, which holds {field.extent()}. Choose another "
            "region or start, or give a table of places."
        )
    return pd.DataFrame({"id": np.arange(count).astype(str), "time": start, "x": x[chosen], "y": y[chosen]})


def read_release(source: Source, like: Fixes, field: GriddedField) -> pd.DataFrame:
    """Read each drifter's id, time, x and y. A table with no times is released at that of the one fix in `like`."""
    if isinstance(source, str | os.PathLike) and not os.path.lexists(os.path.expanduser(source)):  # noqa: PTH111
        raise LagtorchError(f"release must be {', '.join(PATTERNS)} or a table of places. There is no file {source}.")
    label, tables = read_tables(source, ReadOptions(), [], all_columns=True)
    table = next(iter(tables))
    if not holds_fixes(table, ReadOptions()) and not table.time_names():
        time = like.to_frame().filter(["time", "time_unit"]).iloc[0]
        source = table.cells.assign(**time.astype(str if like.dated else object))
    try:
        points = read_points(source, like=like)
    except LagtorchError as error:
        raise LagtorchError(
            f"{str(error).replace('The DataFrame', label)}\nexport has no settings for reading, so mend the plan "
            "itself. It needs lon and lat, or x and y, and may have id, and time as in 2021-03-01T06:00."
        ) from None
    named = [name for name in points.table if words(str(name)) == ("id",)]
    ids = points.table[named[0]].astype(str) if named else points.table.index.astype(str)
    plan = pd.DataFrame({"id": np.array(ids), "time": points.time, "x": points.x, "y": points.y})
    if plan["id"].duplicated().any():
        raise LagtorchError(f"{label} has the id {listed(list(plan['id'][plan['id'].duplicated()]))} more than once.")
    is_dry = np.isnan(field.at(points.x, points.y, points.time))
    if is_dry.any():
        raise LagtorchError(
            f"{label}: {is_dry.sum():,} drifter(s) would start on land, outside the field or at no time and place: "
            f"{listed(list(plan['id'][is_dry]))}. {field.label} holds {field.extent()}."
        )
    return plan
