"""The `region` and `period` settings."""

import re
from collections.abc import Sequence
from numbers import Real

import numpy as np
import pandas as pd

from lagtorch.drifters.io.cleaning.sieve import Sieve
from lagtorch.drifters.io.fixes import Kind, iso_times
from lagtorch.drifters.io.options import ReadOptions
from lagtorch.drifters.io.values.dates import AmbiguousDateError, parse_dates, to_utc
from lagtorch.drifters.io.values.times import chosen_zone
from lagtorch.errors import LagtorchError


def select_region(sieve: Sieve, region: Sequence[float]) -> None:
    """Keep a region with its edges. Longitudes run eastward from `west`, so [170, -170, ...] crosses the date line."""
    scale = sieve.kind.scales.metres or 1.0
    x = sieve.rows["x"]
    y = sieve.rows["y"]
    west, east, south, north = (edge * scale for edge in region)
    if sieve.kind.geographic:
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
    start = -np.inf if first is None else _instant(first, options, sieve.kind, end=False)
    end = np.inf if last is None else _instant(last, options, sieve.kind, end=True)
    if start > end:
        raise LagtorchError(f"period=[{first},{last}] ends before it starts.")
    times = sieve.rows["time"]
    inside = times.between(start, end)
    if not inside.any():
        ends = np.array([times.min(), times.max()])
        span = iso_times(ends) if sieve.kind.dated else ends / (sieve.kind.scales.seconds or 1.0)
        raise LagtorchError(f"No fix lies in period=[{first},{last}]. They run from {span[0]} to {span[1]}.")
    sieve.drop(~inside, "outside_period")


def _instant(value: object, options: ReadOptions, kind: Kind, end: bool) -> float:
    """Turn one end of the period into the unit of the rows."""
    number = isinstance(value, Real) and not isinstance(value, bool)
    if not kind.dated:
        if not number or pd.isna(value):
            raise LagtorchError(f"The file's times are numbers, so period needs numbers too, not {value!r}.")
        return float(kind.scales.to_seconds(np.array(value, dtype=float)))
    text = str(value).strip()
    try:
        seconds = to_utc(parse_dates(np.array([text]), options.date_order), chosen_zone(options))[0]
    except AmbiguousDateError:
        seconds = np.nan
    if np.isfinite(seconds):
        whole_day = end and not re.search(r":|\d[Tt]\d|\d{10}", text)
        return seconds + (86400 - 1e-6) * whole_day
    if number and kind.scales.epoch is not None:
        return float(kind.scales.to_seconds(np.array(value, dtype=float)))
    raise LagtorchError(f"period needs dates such as 2020-01-25 or 2020-01-25T06:00, not {value!r}.")


def _written(edges: Sequence[float]) -> str:
    return f"[{','.join(f'{edge:g}' for edge in edges)}]"
