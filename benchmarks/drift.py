"""Whether drift forecasts hold what they promise, and what they cost, as docs/drift.md quotes it.

    python benchmarks/drift.py cost                          # processor time and memory, on a fit of 5,000 steps
    python benchmarks/drift.py known                         # miss and cover, in currents that are known everywhere
    python benchmarks/drift.py real mosaic/ floes_2020.csv   # the report's own score, for a day

With --keep FOLDER, the fits are saved there and used again.
"""

import argparse
import math
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import shapely
from known_currents import SIDE, SURVEYS, UNITS

import lagtorch
from lagtorch.drifters.forecast.areas import areas
from lagtorch.drifters.result import Assimilation
from lagtorch.drifters.twin_files import tracks_table

UNSEEN = 200  # drifters that are forecast, but not given to the fit
DAYS = 10  # of tracks before a forecast
LEADS = {"eddies": (0.5, 1, 3, 7), "jet": (0.5, 1, 3, 7), "qg": (0.04, 0.12, 0.32)}
SIZES = ((100, 300, 72), (50, 300, 72), (100, 150, 72), (100, 300, 36))  # members, starts and hours


def fitted(folder: Path, tracks: Callable[[], object], **settings: object) -> Assimilation:
    """Open the fit in a folder, after making it if need be."""
    if not (folder / "fit.npz").exists():
        lagtorch.assimilate_tracks(tracks(), grid=2, holdout=0, threads=1, **settings).save(folder)
    return lagtorch.load_fit(folder, threads=1)


def true_tracks(name: str, seed: int) -> tuple[pd.DataFrame, int, float]:
    """Return tracks that go on beyond a forecast's start, how many of them the fit is given, and the start's time."""
    if name == "qg":
        twin = lagtorch.simulate(lagtorch.make_flow("qg"), 128 + UNSEEN, seed=seed, seeds=1, duration=4.8)
        tracks = tracks_table(twin).query("time >= 4")
        tracks["id"] = pd.factorize(tracks["id"])[0]
        tracks[["x", "y"]] -= math.tau * (tracks.groupby("id")[["x", "y"]].transform("first") // math.tau)
        return tracks, 128, 4.48
    random = np.random.default_rng(seed)
    given = SURVEYS[name].drifters
    survey = replace(SURVEYS[name], drifters=given + UNSEEN, days=DAYS + LEADS[name][-1] + 1)
    return survey.tracks(survey.current(random), random), given, DAYS


def score_known(name: str, seed: int, keep: Path) -> pd.DataFrame:
    """Forecast from the end of a record, and return a row for each drifter and lead. Nothing later is known at all."""
    tracks, given, now = true_tracks(name, seed)
    tracks["time"] = tracks["time"].round(6)
    record = tracks[(tracks["id"] < given) & (tracks["time"] <= now)]
    fit = fitted(keep / f"{name}{seed}", lambda: record, **({} if name == "qg" else UNITS))
    every = LEADS[name][0]
    forecast = fit.forecast(tracks[tracks["time"] == now], LEADS[name][-1], every=every, seed=seed)

    places = tracks.assign(place=tracks["x"] + 1j * tracks["y"]).pivot(index="time", columns="id", values="place")
    before = places.index[places.index < now][-1]
    velocity = (places.loc[now] - places.loc[before]) / (now - before)
    guesses = (forecast.table["x"] + 1j * forecast.table["y"]).to_numpy().reshape(places.shape[1], -1)
    cases = []
    for lead in LEADS[name]:
        true = places.loc[round(now + lead, 6)]
        column = round(lead / every) - 1
        clouds = forecast.drift.places[column + 1] / (1 if name == "qg" else 1e3)
        outlines = np.array([areas(cloud, least_width=1e-6) for cloud in clouds])
        held_50, held_90 = shapely.contains_xy(outlines.T, true.to_numpy().real, true.to_numpy().imag)
        guessed = {"miss": guesses[:, column], "put": places.loc[now], "on": places.loc[now] + lead * velocity}
        misses = pd.DataFrame({key: np.abs(guess - true) for key, guess in guessed.items()})
        cases.append(misses.assign(lead=lead, held_50=held_50, held_90=held_90, is_given=true.index < given))
    return pd.concat(cases)


def known(names: list[str], seeds: range, keep: Path) -> None:
    print("| current | lead | miss | staying put | going on | 50% area | 90% area | given drifters | others |")
    print("|---" * 9 + "|")
    for name in names or LEADS:
        for lead, cases in pd.concat([score_known(name, seed, keep) for seed in seeds]).groupby("lead"):
            others, given = cases.groupby("is_given")["held_90"].mean()
            misses = (f"{miss:.3g} |" for miss in cases.loc[cases["is_given"], ["miss", "put", "on"]].median())
            shares = (f"{share:.0%} |" for share in (*cases[["held_50", "held_90"]].mean(), given, others))
            print(f"| {name} | {lead:g} |", *misses, *shares, flush=True)


def real(paths: list[str], cuts: int, keep: Path) -> None:
    for path in paths:
        fit = fitted(keep / Path(path).stem, lambda path=path: path)
        skill = fit.forecast(fit.tracks.tail(1), "24h", cuts=cuts).skill
        print(Path(path).name, skill.to_string(index=False, float_format="{:.3g}".format), sep="\n", flush=True)


def cost(keep: Path) -> None:
    """Time each size in a process of its own, so that the peak of memory is the forecast's alone."""
    survey = replace(SURVEYS["eddies"], drifters=100, days=25.5)
    fit = fitted(keep / "cost", lambda: survey.draw(0, count=1)[0], **UNITS)
    print(f"The fit has {fit.summary['steps']:,} steps.")
    print("| members | starts | hours | opening and carrying (s) | with the files (s) | memory (GB) |")
    print("|---" * 6 + "|", flush=True)
    for size in SIZES:
        subprocess.run([sys.executable, __file__, "one", *map(str, size), "--keep", str(keep)], check=True)


def one_cost(members: int, starts: int, hours: int, keep: Path) -> None:
    x, y = np.random.default_rng(0).uniform(0, SIDE, (2, starts))
    began = time.process_time()
    fit = lagtorch.load_fit(keep / "cost", threads=1)
    forecast = fit.forecast(pd.DataFrame({"time": 25, "x": x, "y": y}), f"{hours}h", members=members, cuts=0)
    carried = time.process_time() - began
    forecast.save(keep / "drift")
    saved = time.process_time() - began
    print(f"| {members} | {starts} | {hours} | {carried:.0f} | {saved:.0f} | {peak_memory() / 1e9:.2f} |", flush=True)


def peak_memory() -> float:
    """The most bytes that this process has held."""
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    if sys.platform == "linux":  # getrusage would count what the parent held when this process began
        return 1024 * float(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["cost", "known", "real", "one"])
    parser.add_argument("names", nargs="*", help="currents, or files of tracks; for one: members, starts and hours")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--cuts", type=int, default=4)
    parser.add_argument("--keep", type=Path)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        keep = arguments.keep or Path(scratch)
        if arguments.what == "known":
            known(arguments.names, range(arguments.first_seed, arguments.first_seed + arguments.seeds), keep)
        elif arguments.what == "real":
            real(arguments.names, arguments.cuts, keep)
        elif arguments.what == "cost":
            cost(keep)
        else:
            one_cost(*map(int, arguments.names), keep)


if __name__ == "__main__":
    main()
