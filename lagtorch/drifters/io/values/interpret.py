"""From the columns of a table to rows of numbers."""

from dataclasses import replace

import numpy as np
import pandas as pd

from lagtorch.drifters.io.columns.raw import RawFixes
from lagtorch.drifters.io.fixes import Kind, Scales
from lagtorch.drifters.io.options import ReadOptions
from lagtorch.drifters.io.values.positions import read_positions
from lagtorch.drifters.io.values.times import UNIT_ADVICE, read_times
from lagtorch.errors import LagtorchError


def interpret(raw: RawFixes, options: ReadOptions, fallback: Scales | None = None) -> tuple[pd.DataFrame, Kind]:
    """Turn times and positions into numbers, and drop no row.

    Args:
        raw: The columns as the input holds them.
        options: The user's settings.
        fallback: The units of numbers that state none.

    Returns:
        Rows with `id`, `owner` (see `RawFixes`), `time`, `x`, `y` and the marks `has_id`, `unreadable` and
        `out_of_range`; and what their numbers mean.
    """
    positions = read_positions(raw, options, fallback.metres if fallback else None)
    times = read_times(raw.time, raw.origin, options, fallback)
    kind = Kind(raw.geographic, times.dated, replace(times.scales, metres=positions.metres))
    if kind.geographic and not kind.in_seconds:
        first = raw.origin.describe(raw.time, int(np.isfinite(times.values).argmax()))
        raise LagtorchError(f"{first} is a number with no unit, so speeds are unknown. {UNIT_ADVICE}")
    columns = {
        "id": raw.ids,
        "owner": raw.owners,
        "has_id": raw.has_ids,
        "time": times.values - raw.delay,
        "x": positions.x,
        "y": positions.y,
        "unreadable": times.unreadable | positions.unreadable,
        "out_of_range": positions.out_of_range,
    }
    return pd.DataFrame(columns), kind
