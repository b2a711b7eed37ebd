"""From the columns of a table to rows of numbers."""

from dataclasses import replace

import numpy as np
import pandas as pd

from lagtorch.drifters.io.fixes import Units
from lagtorch.drifters.io.options import ReadOptions
from lagtorch.drifters.io.values.positions import read_degrees, read_lengths
from lagtorch.drifters.io.values.raw import RawFixes
from lagtorch.drifters.io.values.times import UNIT_ADVICE, read_times
from lagtorch.errors import LagtorchError


def interpret(raw: RawFixes, options: ReadOptions, fallback: Units) -> tuple[pd.DataFrame, Units]:
    """Turn times and positions into numbers, and drop no row.

    Args:
        raw: The columns as the input holds them, from `raw.join_alike`. Notes on what is assumed are added to them.
        options: The user's settings.
        fallback: The units of numbers that state none.

    Returns:
        The rows of `raw` with `time`, `x`, `y` and the marks `unreadable` and `out_of_range`, and the input's units.
        Times are seconds and positions are degrees or metres, wherever their unit is known, and NaN where missing.
    """
    metres = None
    if raw.geographic:
        x, y = read_degrees(raw, options)
    else:
        x, y, metres = read_lengths(raw, options, fallback.metres)
    time, units = read_times(raw.time, options, fallback)
    if raw.geographic and not units.in_seconds:
        first = raw.time.describe(np.isfinite(time))
        raise LagtorchError(f"{first} is a number with no unit, so speeds are unknown. {UNIT_ADVICE}")
    rows = raw.rows.drop(columns="delay").assign(time=time - raw.rows["delay"].to_numpy(), x=x, y=y)
    for reason in ("unreadable", "out_of_range"):
        rows[reason] = raw.time.faults[reason] | raw.x.faults[reason] | raw.y.faults[reason]
    return rows, replace(units, metres=metres, geographic=raw.geographic)
