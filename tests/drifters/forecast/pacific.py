"""Made-up drifters across the date line, in a current that a model half knows, and under a turning wind.

`python -m tests.drifters.forecast.pacific FOLDER` writes their fit, which is how a sample of a new format is made.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import lagtorch

SAMPLE = Path(__file__).parents[2] / "fixtures" / "fit_v1"
START = np.datetime64("2024-03-01T00:00", "s")
METRES = 111e3  # in a degree; the drifters are near the equator
WINDAGE = 0.02


def modelled(lon, lat, hours):
    return 0.3 * np.sin(6 * lat + hours / 20) + 0.3j * np.cos(6 * (lon - 180))


def turning_wind(lon, lat, hours):
    return 8 * np.exp(1j * hours / 5) + 0 * lon


def gridded(velocity, names, hours=96):
    axes = {"time": np.arange(0, hours + 1, 2), "lat": np.linspace(0, 4, 61), "lon": np.linspace(178, 182, 61)}
    hours, lat, lon = np.meshgrid(*axes.values(), indexing="ij")
    values = velocity(lon, lat, hours) + 0j
    parts = zip(names, (values.real, values.imag), strict=True)
    variables = {name: (tuple(axes), part, {"units": "m s-1"}) for name, part in parts}
    return xr.Dataset(variables, axes | {"time": START + axes["time"] * np.timedelta64(1, "h")})


def background(velocity=modelled, **options):
    return gridded(velocity, ("uo", "vo"), **options)


def wind(velocity=turning_wind, **options):
    return gridded(velocity, ("u10", "v10"), **options)


def tracks():
    random = np.random.default_rng(1000)
    place = 179.5 + 1.5j + random.random((10, 2)) @ [1, 1j]
    tables = []
    for hours in np.arange(0, 48.1, 0.25):
        if hours % 4 == 0:
            columns = {"time": START + np.timedelta64(int(hours), "h"), "lon": place.real, "lat": place.imag}
            tables.append(pd.DataFrame({"id": list("abcdefghij"), **columns}))
        at = (place.real, place.imag, hours + 0.125)
        velocity = 0.1 + modelled(*at) + WINDAGE * turning_wind(*at) + 0.05 * random.normal(size=(10, 2)) @ [1, 1j]
        place = place + velocity * 900 / METRES
    return pd.concat(tables, ignore_index=True)


if __name__ == "__main__":
    points = pd.DataFrame({"time": "2024-03-02T01:00Z", "lon": [179.8, -179.7], "lat": [2.0, 1.8]})
    settings = {"background": background(), "wind": wind(), "grid": 6, "time_step": "1d", "threads": 1}
    lagtorch.assimilate_tracks(tracks(), points=points, **settings).save(sys.argv[1])
