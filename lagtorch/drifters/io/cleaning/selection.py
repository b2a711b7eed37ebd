"""The `region` and `period` settings."""

import re
from collections.abc import Sequence
from numbers import Real

import numpy as np
import pandas as pd

from lagtorch.drifters.io.cleaning.sieve import Sieve
from lagtorch.drifters.io.fixes import Units
from lagtorch.drifters.io.options import ReadOptions
from lagtorch.drifters.io.values.dates import parse_instant
from lagtorch.errors import LagtorchError


def select_region(sieve: Sieve, region: Sequence[float]) -> None:
    """Keep a region with its edges. Longitudes run eastward from `west`, so [170, -170, ...] crosses the date line."""
    scale = sieve.units.metres or 1.0
    x = sieve.rows["x"]
    y = sieve.rows["y"]
    west, east, south, north = (edge * scale for edge in region)
    if sieve.units.geographic:
        order = "west,east,south,north"
        is_sound = max(abs(south), abs(north)) <= 90
        across = (x - west) % 360 <= (360 if east - west >= 360 else (east - west) % 360)
    else:
        order = "x_min,x_max,y_min,y_max"
        is_sound = west <= east
        across = x.between(west, east)
    if not is_sound:
        raise LagtorchError(f"region={_written(region)} is out of order or out of range: give [{order}].")
    inside = across & y.between(south, north)
    if not inside.any():
        extent = _written([edge / scale for edge in (x.min(), x.max(), y.min(), y.max())])
        raise LagtorchError(f"No fix lies in region={_written(region)} ({order}). They span {extent}.")
    sieve.drop(~inside, "outside_region")


def select_period(sieve: Sieve, options: ReadOptions) -> None:
    """Keep a period with both its ends. An end that is a bare date includes that whole day."""
    first, last = options.period or (None, None)
    start = -np.inf if first is None else _instant(first, options, sieve.units, end=False)
    end = np.inf if last is None else _instant(last, options, sieve.units, end=True)
    if start > end:
        raise LagtorchError(f"period=[{first},{last}] ends before it starts.")
    times = sieve.rows["time"]
    inside = times.between(start, end)
    if not inside.any():
        span = f"from {sieve.units.written(times.min())} to {sieve.units.written(times.max())}"
        raise LagtorchError(f"No fix lies in period=[{first},{last}]. They run {span}.")
    sieve.drop(~inside, "outside_period")


def _instant(value: object, options: ReadOptions, units: Units, end: bool) -> float:
    """Turn one end of the period into the unit of the rows."""
    text = str(value).strip()
    if units.dated and np.isfinite(seconds := parse_instant(text, options.date_order, options.timezone)):
        whole_day = end and not re.search(r":|\d[Tt]\d|\d{10}", text)
        return seconds + (86400 - 1e-6) * whole_day
    is_number = isinstance(value, Real) and not isinstance(value, bool) and not pd.isna(value)
    if is_number and (units.seconds or not units.dated):
        return float(units.to_seconds(np.array(value, dtype=float)))
    if units.dated:
        raise LagtorchError(f"period needs dates such as 2020-01-25 or 2020-01-25T06:00, not {value!r}.")
    raise LagtorchError(f"The file's times are numbers, so period needs numbers too, not {value!r}.")


def _written(edges: Sequence[float]) -> str:
    return f"[{','.join(f'{edge:g}' for edge in edges)}]"
