"""The error of the whole map, and whether its intervals hold, in currents that are known everywhere.

    python benchmarks/known_currents.py              # a table of errors and of cover
    python benchmarks/known_currents.py --slopes     # the same for vorticity and divergence
    python benchmarks/known_currents.py --shore      # the flow across a made-up shore, with and without the coast
    python benchmarks/known_currents.py --scaling    # the cost of a record, and of one ten times as long

Lengths are in kilometres and times in days. The map is scored at random instants and places in the square where the
drifters were released, whether or not a drifter came near.
"""

import argparse
import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from scipy.spatial import KDTree

import lagtorch
from lagtorch.drifters.model.learned.calibration import INTERVAL
from lagtorch.drifters.model.learned.coast import Waters
from lagtorch.drifters.model.learned.field import LearnedField
from lagtorch.drifters.model.learned.likelihood import learn_coast, learn_model
from lagtorch.drifters.model.sites import Sites
from lagtorch.drifters.model.steps import Paths, join_fixes
from lagtorch.drifters.twin_files import tracks_table

# The velocity u + i v at places x + i y and one time.
Current = Callable[[np.ndarray, float], np.ndarray]

SIDE = 1000.0
KM_A_DAY = 1e3 / 86400  # in m/s


def waves(random: np.random.Generator, speed: float, lengths: tuple[float, float], divergent: float = 0.0) -> Current:
    """Sum 200 travelling waves with a red spectrum between two wavelengths. Short waves change soonest."""
    wavenumber = math.tau / np.exp(random.uniform(*np.log(lengths), 200))
    direction = np.exp(1j * random.uniform(0, math.tau, 200))
    frequency = wavenumber * (4 * direction.real + 0.15 * speed * random.normal(size=200))
    phase = random.uniform(0, math.tau, 200)
    size = wavenumber**-0.7
    amplitude = speed * size / math.sqrt((size**2).sum() / 2) * direction
    amplitude *= np.where(random.random(200) < divergent, 1, 1j)

    def velocity(place: np.ndarray, time: float) -> np.ndarray:
        return np.cos((place[:, None] * direction.conj()).real * wavenumber + frequency * time + phase) @ amplitude

    return velocity


def eddies(random: np.random.Generator) -> Current:
    """Eddies of many sizes, at 0.3 m/s."""
    return waves(random, 26, (80, 800))


def jet(random: np.random.Generator) -> Current:
    """A meandering jet of 0.7 m/s among weak eddies, which is far from being the same everywhere."""
    around = waves(random, 10, (100, 600))

    def velocity(place: np.ndarray, time: float) -> np.ndarray:
        phase = math.tau * (place.real - 5 * time) / 450
        profile = np.cosh(np.clip((place.imag - SIDE / 2 - 70 * np.sin(phase)) / 50, -20, 20)) ** -2
        return around(place, time) + 60 * profile * (1 + 1j * 70 * math.tau / 450 * np.cos(phase))

    return velocity


def tides(random: np.random.Generator) -> Current:
    """Weak and partly divergent eddies, under a semidiurnal tidal ellipse and inertial oscillations."""
    around = waves(random, 10, (150, 800), divergent=0.15)
    envelope = waves(random, 10, (800, 3000))

    def velocity(place: np.ndarray, time: float) -> np.ndarray:
        tide = np.exp(1j * math.tau * (time / 0.5175 - place.real / 5000))
        inertial = envelope(place, time) * np.exp(-1j * math.tau * time / 0.8)
        return around(place, time) + 6 * tide + 14 * tide.conj() + inertial

    return velocity


@dataclass(frozen=True)
class Survey:
    """Drifters that are released at random in the square."""

    current: Callable[[np.random.Generator], Current]
    drifters: int
    days: float
    fixes_a_day: int
    fix_error: float  # km
    lifetime: float = math.inf  # days, after which each drifter is replaced

    def tracks(self, current: Current, random: np.random.Generator) -> pd.DataFrame:
        """Carry the drifters by the classical Runge-Kutta method, with a random walk of 10 m²/s."""
        parts = math.ceil(12 / self.fixes_a_day)
        dt = 1 / self.fixes_a_day / parts
        tables = []
        for fix in range(round(self.days * self.fixes_a_day)):
            now = fix / self.fixes_a_day
            if now % self.lifetime == 0:
                place = random.uniform(0, SIDE, (self.drifters, 2)) @ [1, 1j]
                ids = fix * self.drifters + np.arange(self.drifters)
            seen = place + self.fix_error * random.normal(size=(self.drifters, 2)) @ [1, 1j]
            tables.append(pd.DataFrame({"id": ids, "time": now, "x": seen.real, "y": seen.imag}))
            for start in now + dt * np.arange(parts):
                first = current(place, start)
                second = current(place + dt / 2 * first, start + dt / 2)
                third = current(place + dt / 2 * second, start + dt / 2)
                fourth = current(place + dt * third, start + dt)
                place = place + dt / 6 * (first + 2 * second + 2 * third + fourth)
                place += math.sqrt(1.7 * dt) * random.normal(size=(self.drifters, 2)) @ [1, 1j]
        return pd.concat(tables, ignore_index=True)

    def draw(self, seed: int, count: int = 2000) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the tracks, and points with the true velocity in m/s."""
        random = np.random.default_rng(seed)
        current = self.current(random)
        tracks = self.tracks(current, random)
        times = random.uniform(0, tracks["time"].max(), count)
        places = random.uniform(0, SIDE, (count, 2)) @ [1, 1j]
        true = KM_A_DAY * np.concatenate([current(places[[row]], times[row]) for row in range(count)])
        columns = {"time": times, "x": places.real, "y": places.imag, "u_true": true.real, "v_true": true.imag}
        return tracks, pd.DataFrame(columns)


SURVEYS = {
    "eddies": Survey(eddies, drifters=80, days=20, fixes_a_day=2, fix_error=0.05),
    "eddies, few drifters": Survey(eddies, drifters=15, days=40, fixes_a_day=2, fix_error=0.05),
    "eddies, hourly fixes": Survey(eddies, drifters=50, days=15, fixes_a_day=24, fix_error=0.1),
    "jet": Survey(jet, drifters=60, days=20, fixes_a_day=2, fix_error=0.05),
    "tides": Survey(tides, drifters=40, days=15, fixes_a_day=4, fix_error=0.05),
}
NAMES = [*SURVEYS, "qg"]
UNITS = {"length_unit": "km", "time_unit": "days"}


def turbulence(seed: int, count: int = 2000) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return tracks in the upper layer of the `qg` flow, and points with the true velocity, in the flow's own units."""
    twin = lagtorch.simulate(lagtorch.make_flow("qg"), 128, seed=seed, seeds=1, duration=5)
    tracks = tracks_table(twin).query("time >= 4")
    # The model knows nothing of the periodic square, so each track is only moved to start inside it.
    tracks[["x", "y"]] -= math.tau * (tracks.groupby("id")[["x", "y"]].transform("first") // math.tau)
    frames = np.flatnonzero(twin.times.numpy() >= 4)
    places = np.random.default_rng(seed).uniform(0, math.tau, (len(frames), count // len(frames), 2))
    true = twin.basis.velocity(twin.states[0, frames], torch.from_numpy(places)).numpy()
    times = twin.times.numpy()[frames].repeat(places.shape[1])
    values = np.column_stack([times, places.reshape(-1, 2), true.reshape(-1, 2)])
    return tracks, pd.DataFrame(values, columns=["time", "x", "y", "u_true", "v_true"])


def score_map(tracks: pd.DataFrame, points: pd.DataFrame, **settings: object) -> dict[str, float]:
    """Score the map at the points, and its intervals by their distance from the tracks and in the fastest quarter."""
    found = lagtorch.assimilate_tracks(tracks, points=points, grid=2, holdout=0, **settings).points
    true = points[["u_true", "v_true"]].to_numpy()
    error = found[["u", "v"]].to_numpy() - true
    is_held = np.abs(error) <= INTERVAL * found[["u_std", "v_std"]].to_numpy()
    # A fix counts as the further away, the longer ago it was: a tenth of the record is like a fiftieth of the square.
    scale = [1, 1, 0.2 * np.ptp(points["x"]) / np.ptp(points["time"])]
    distance, _ = KDTree(tracks[["x", "y", "time"]] * scale).query(points[["x", "y", "time"]] * scale)
    near, middle, far = (is_held[third].mean() for third in np.array_split(np.argsort(distance), 3))
    zero, rmse = (math.sqrt((values**2).sum(axis=1).mean()) for values in (true, error))
    speed = np.hypot(*true.T)
    fastest = is_held[speed > np.quantile(speed, 0.75)].mean()
    covers = {"covered": is_held.mean(), "near": near, "middle": middle, "far": far, "fastest": fastest}
    return {"zero": zero, "error": rmse} | covers


def score_survey(name: str, seed: int) -> dict[str, float]:
    """Score the map in one of the NAMES."""
    return score_map(*turbulence(seed)) if name == "qg" else score_map(*SURVEYS[name].draw(seed), **UNITS)


def score_derivatives(name: str, seed: int) -> dict[str, dict[str, float]]:
    """Score the written vorticity and divergence in one of the SURVEYS, at the grid points in the square, per day."""
    random = np.random.default_rng(seed)
    current = SURVEYS[name].current(random)
    tracks = SURVEYS[name].tracks(current, random)
    field = lagtorch.assimilate_tracks(tracks, grid=24, time_step=2.3, holdout=0, **UNITS).velocity
    field = field.sel(x=slice(0, 1e3 * SIDE), y=slice(0, 1e3 * SIDE))
    places = (field["x"].to_numpy() + 1j * field["y"].to_numpy()[:, None]).ravel() / 1e3
    true = np.concatenate([slopes(current, places, at) for at in field["time"].to_numpy()])
    scores = {}
    for quantity, values in (("vorticity", true.imag), ("divergence", true.real)):
        error = 86400 * field[quantity].to_numpy().ravel() - values
        is_held = np.abs(error) <= INTERVAL * 86400 * field[f"{quantity}_std"].to_numpy().ravel()
        zero, rmse = (math.sqrt(np.mean(each**2)) for each in (values, error))
        scores[quantity] = {"zero": zero, "error": rmse, "covered": is_held.mean()}
    return scores


def slopes(current: Current, places: np.ndarray, time: float) -> np.ndarray:
    """The divergence plus i times the vorticity, by differences over a kilometre."""
    return sum((current(places + way / 2, time) - current(places - way / 2, time)) / way for way in (1, 1j))


def shore(along: np.ndarray) -> np.ndarray:
    """The y of a shore with bays and headlands, at these x. The land lies below it."""
    return 60 * np.sin(math.tau * along / 500) - 60


def coastal(random: np.random.Generator) -> Current:
    """Eddies and their mirror images in the `shore`. The stream function is zero there, so no water crosses it."""
    wavenumber = math.tau / np.exp(random.uniform(*np.log((120, 800)), 60))
    wave = wavenumber * np.exp(1j * random.uniform(0, math.tau, 60))
    frequency = 5 * wavenumber * random.normal(size=60)
    phase = random.uniform(0, math.tau, 60)
    size = wavenumber**-0.7
    amplitude = 40 * size / np.linalg.norm(size) / wavenumber

    def stream(place: np.ndarray, time: float) -> np.ndarray:
        along = place.real[:, None]
        offshore = place.imag[:, None] - shore(along)
        return (np.sin(wave.imag * offshore) * np.cos(wave.real * along + frequency * time + phase)) @ amplitude

    def velocity(place: np.ndarray, time: float) -> np.ndarray:
        return sum(1j * way * (stream(place + way / 2, time) - stream(place - way / 2, time)) for way in (1, 1j))

    return velocity


def score_shore(seed: int, count: int = 1000) -> list[dict[str, float]]:
    """Score the map without and with the coast: on the shore, within 50 km of it, and up to 500 km from it."""
    random = np.random.default_rng(seed)
    current = coastal(random)
    tracks = Survey(coastal, 40, 20, fixes_a_day=2, fix_error=0.05).tracks(current, random).sort_values(["id", "time"])
    ids = tracks["id"].to_numpy()
    steps = join_fixes(Paths(ids, ids, tracks["time"].to_numpy(), tracks[["x", "y"]].to_numpy()), np.diff(ids) == 0)
    model = learn_model(steps)
    coast = learn_coast(model, steps, Waters(lambda places: places[:, 1] < shore(places[:, 0]), steps.position, 0.5))

    x, times, offshore = random.uniform(0, [SIDE, steps.end.max(), 1], (3, count, 3)).transpose(2, 0, 1)
    y = shore(x) + offshore * [[0], [50], [500]]
    true = np.array([current(np.array([place]), at) for place, at in zip((x + 1j * y).flat, times.flat, strict=True)])
    true = true.view(float).reshape(3, count, 2)
    normal = np.column_stack([shore(x[0] - 0.5) - shore(x[0] + 0.5), np.ones(count)])
    sites = Sites(np.stack([x, y, times, np.zeros_like(x)], axis=-1).reshape(-1, 4))
    scores = []
    for each in (None, coast):
        found = LearnedField(model, steps, coast=each).predict(sites)
        error = found.mean.reshape(true.shape) - true
        is_held = np.abs(error) <= INTERVAL * np.sqrt(found.covariance.diagonal(axis1=1, axis2=2)).reshape(true.shape)
        across = np.sum(found.mean[:count] * normal, axis=1) / np.hypot(*normal.T)
        _, near, far = KM_A_DAY * np.sqrt((error**2).sum(axis=2).mean(axis=1))
        scores.append(
            {"across": KM_A_DAY * np.sqrt(np.mean(across**2)), "error near": near, "error": far}
            | {"covered near": is_held[1].mean(), "covered": is_held[2].mean()}
        )
    return scores


def time_records(days: float, seed: int) -> None:
    """Print the CPU time of a whole run, with its hold-out, on a record and on one ten times as long."""
    for length in (days, 10 * days):
        tracks, _ = Survey(eddies, 60, length, fixes_a_day=2, fix_error=0.05, lifetime=10).draw(seed, count=1)
        start = time.process_time()
        steps = lagtorch.assimilate_tracks(tracks, time_step=1, threads=1, **UNITS).summary["steps"]
        print(f"{length:g} days, {steps:,} steps: {time.process_time() - start:.0f} s", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", help=f"some of: {'; '.join(NAMES)}")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--scaling", type=float, nargs="?", const=20, metavar="DAYS")
    parser.add_argument("--shore", action="store_true")
    parser.add_argument("--slopes", action="store_true")
    arguments = parser.parse_args()
    if arguments.slopes:
        for name in arguments.names or SURVEYS:
            print(name, pd.DataFrame(score_derivatives(name, arguments.seed)).round(3), sep="\n", flush=True)
        return
    if arguments.shore:
        print(pd.DataFrame(score_shore(arguments.seed), ["no coast", "coast"]).round(3))
        return
    if arguments.scaling:
        time_records(arguments.scaling, arguments.seed)
        return
    print(
        "| current | error of zero | error | cover | nearest third | middle third | furthest third | fastest quarter |"
    )
    print("|---" * 8 + "|")
    for name in arguments.names or NAMES:
        zero, error, *covers = score_survey(name, arguments.seed).values()
        print(f"| {name} | {zero:.3f} | {error:.3f} |", *(f"{cover:.0%} |" for cover in covers), flush=True)


if __name__ == "__main__":
    main()
