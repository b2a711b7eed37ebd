"""What a background and a wind do for the map, in made-up eddies that are known everywhere.

    python benchmarks/backgrounds.py

Thirty drifters report twice a day for 15 days in the square of known_currents.py, whose units these are too.
"""

import argparse
import math

import numpy as np
import pandas as pd
import xarray as xr
from known_currents import KM_A_DAY, SIDE, UNITS, Current, Survey, eddies, waves
from scipy.ndimage import gaussian_filter

import lagtorch
from lagtorch.drifters.model.learned.calibration import INTERVAL

SURVEY = Survey(eddies, drifters=30, days=15, fixes_a_day=2, fix_error=0.05)
BLUR = 50.0  # km, the standard deviation of a Gaussian filter
SHIFT = 100.0  # km, by which the misplaced copy is off
WINDAGE = 0.02 * np.exp(-1j * math.radians(20))  # 2% of the wind, 20 degrees to its right
CASES = ("none", "blurred", "misplaced", "unrelated", "wind ignored", "wind")


def gridded(current: Current, spacing: float, times_a_day: int, blur: float = 0.0) -> xr.Dataset:
    """Sample a current or a wind on a grid that reaches well beyond the square."""
    line = np.arange(-400, SIDE + 401, spacing)
    times = np.arange(SURVEY.days * times_a_day + 1) / times_a_day
    places = (line + 1j * line[:, None]).ravel()
    velocity = KM_A_DAY * np.stack([current(places, time).reshape(len(line), -1) for time in times])
    velocity = gaussian_filter(velocity, (0, blur / spacing, blur / spacing))
    variables = {"u": velocity.real, "v": velocity.imag}
    coordinates = {"time": (times, "days"), "y": (line, "km"), "x": (line, "km")}
    return xr.Dataset(
        {name: (tuple(coordinates), values, {"units": "m/s"}) for name, values in variables.items()},
        {name: (name, values, {"units": unit}) for name, (values, unit) in coordinates.items()},
    )


def weather(random: np.random.Generator) -> Current:
    """A westerly of 4 m/s, and storms of 7 m/s that are larger than the square and last a few days."""
    storms = waves(random, 7 / KM_A_DAY, (1500, 6000))
    return lambda place, time: 4 / KM_A_DAY + storms(place, 3 * time)


def draw_case(case: str, seed: int) -> tuple[pd.DataFrame, pd.DataFrame, dict[str, xr.Dataset]]:
    """Return the tracks, points with the true current, and the fields that are given in one of the CASES."""
    tracks, points = SURVEY.draw(seed)
    current = eddies(np.random.default_rng(seed))
    random = np.random.default_rng([seed, 1])
    given = {}
    if case.startswith("wind"):
        wind = weather(random)
        tracks = SURVEY.tracks(lambda place, time: current(place, time) + WINDAGE * wind(place, time), random)
        given = {"wind": gridded(wind, 100, 8)} if case == "wind" else {}
    elif case == "blurred":
        given["background"] = gridded(current, 25, 1, BLUR)
    elif case == "misplaced":
        given["background"] = gridded(lambda place, time: current(place + SHIFT, time), 25, 1)
    elif case == "unrelated":
        given["background"] = gridded(eddies(random), 25, 1)
    return tracks, points, given


def score_case(case: str, seed: int) -> dict[str, float]:
    """Score the map at the points, and give what was learned of the layers."""
    tracks, points, given = draw_case(case, seed)
    result = lagtorch.assimilate_tracks(tracks, points=points, grid=2, holdout=0, threads=1, **given, **UNITS)
    error = result.points[["u", "v"]].to_numpy() - points[["u_true", "v_true"]].to_numpy()
    is_held = np.abs(error) <= INTERVAL * result.points[["u_std", "v_std"]].to_numpy()
    scores = {"error": math.sqrt((error**2).sum(axis=1).mean()), "cover": is_held.mean()}
    learned = (result.summary["background"] or {}) | (result.summary["wind"] or {})
    return scores | {key: value for key, value in learned.items() if isinstance(value, float)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", help=f"some of: {'; '.join(CASES)}")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    arguments = parser.parse_args()
    for case in arguments.cases or CASES:
        scores = pd.DataFrame([score_case(case, seed) for seed in arguments.seeds], arguments.seeds)
        scores.loc["mean"] = scores.mean()
        print(f"{case}\n{scores.round(4).to_string()}\n", flush=True)


if __name__ == "__main__":
    main()
