"""Small tracks whose right reading is known by construction."""

import re
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pandas as pd

from lagtorch.drifters.io.fixes import Fixes
from lagtorch.drifters.io.options import ReadOptions
from lagtorch.drifters.io.read import read_fixes

START = datetime(2023, 4, 20, 10, tzinfo=UTC).timestamp()
METRES_PER_DEGREE = 111_195.0

PLAIN = """id,time,lon,lat
007,2023-04-20T10:00:00Z,-10.125,54.325
007,2023-04-20T11:00:00Z,-10.135,54.335
b,2023-04-20T10:00:00Z,-10.225,54.425
b,2023-04-20T11:30:00Z,-10.235,54.435
"""
PLAIN_ROWS = [
    ["007", START, -10.125, 54.325],
    ["007", START + 3600, -10.135, 54.335],
    ["b", START, -10.225, 54.425],
    ["b", START + 5400, -10.235, 54.435],
]


CASES = Path(__file__).parents[2] / "fixtures" / "track_cases"
# Three drifters with 24 hourly fixes each, near 4° E, 60° N. Every file in CASES holds some of these.
FLEET = pd.read_csv(CASES / "right.csv", parse_dates=["time"])
FLEET["time"] = FLEET["time"].dt.tz_localize(None)


def assert_fixes(fixes: Fixes, right: pd.DataFrame = FLEET) -> None:
    """The tracks agree to a metre and a second, in the order of their ids, whatever those are called."""
    assert fixes.geographic and fixes.dated
    right = right.sort_values(["id", "time"])
    np.testing.assert_array_equal(pd.factorize(fixes.table["id"])[0], pd.factorize(right["id"])[0])
    seconds = (right["time"] - pd.Timestamp(0)).dt.total_seconds()
    np.testing.assert_allclose(fixes.table["time"], seconds, rtol=0, atol=1)
    np.testing.assert_allclose(fixes.table[["x", "y"]], right[["lon", "lat"]], rtol=0, atol=1e-5)


def read_as_is(source, **options) -> Fixes:
    return read(source, clean=False, **options)


def read_csv(folder: Path, frame: pd.DataFrame, **options) -> Fixes:
    return read_text(folder, frame.to_csv(index=False), **options)


def advised(messages, key: str) -> str:
    """The value that a message tells the user to give to a setting."""
    quoted, plain = re.search(rf"{re.escape(key)}=(?:'(.+?)'\"|([\w+]+))", str(messages).replace("\\'", "'")).groups()
    return quoted or plain


def rows(fixes: Fixes) -> list[list]:
    return fixes.table[["id", "time", "x", "y"]].round({"x": 9, "y": 9}).to_numpy().tolist()


def read_text(folder: Path, text: str, **options) -> Fixes:
    """Read without the rules on motion, which could hide a misreading by dropping it."""
    path = folder / "tracks.csv"
    path.write_text(text, encoding="utf-8")
    return read_fixes(path, ReadOptions(clean=False, **options))


def read(source, **options) -> Fixes:
    return read_fixes(source, ReadOptions(**options))


def northward(speeds, step: float = 600.0, name: str = "a", lon: float = 10.0, lat: float = 54.0) -> pd.DataFrame:
    """A track along a meridian that takes one step at each of these speeds, in m/s."""
    distance = np.concatenate([[0], np.cumsum(speeds) * step])
    times = pd.to_datetime(START + step * np.arange(len(distance)), unit="s", utc=True)
    return pd.DataFrame({"id": name, "time": times, "lon": lon, "lat": lat + distance / METRES_PER_DEGREE})


def kept(fixes: Fixes, step: float = 600.0) -> list[int]:
    """Which fixes of a `northward` track are left."""
    return np.rint((fixes.table["time"] - START) / step).astype(int).tolist()
