"""Time whole commands, and measure how time and memory grow and what float32 changes. Linux only.

python benchmarks/whole_runs.py [default] [commands] [cores] [cheap] [growth] [float32]
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import pandas as pd
from baselines import numpy_enkbf

import lagtorch
from lagtorch.parallel import limited_threads


class Cost(NamedTuple):
    seconds: float
    gigabytes: float
    table: pd.DataFrame

    def __str__(self) -> str:
        return f"{self.seconds:.1f} | {self.gigabytes:.2f}"


def run(overrides: str, cores: int = 2) -> Cost:
    """`python -m lagtorch` into an empty folder, on this many cores."""
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "lagtorch", *overrides.split(), f"results_dir={folder}"]
        started = time.perf_counter()
        process = subprocess.Popen(
            command, stdout=subprocess.DEVNULL, preexec_fn=lambda: os.sched_setaffinity(0, allowed)
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
        process.returncode = status
        if status:
            raise SystemExit(f"Failed: {overrides}")
        return Cost(
            seconds, usage.ru_maxrss * 1024 / 1e9, pd.read_csv(next(Path(folder).glob("leaderboards/*.seeds.csv")))
        )


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*names: str) -> None:
    print()
    row(*names)
    row(*["---"] * len(names))


def numpy_seconds() -> float:
    """NumPy's EnKBF for 4 whole seeds on one core, from an eightieth of their steps."""
    twin = lagtorch.simulate("regime2", duration=20)
    with limited_threads(1):
        started = time.perf_counter()
        list(numpy_enkbf(twin.problem.flow, twin.tracks, [twin.tracks.steps]))
        return 80 * (time.perf_counter() - started)


def compile_kernels(*experiments: str) -> None:
    for experiment in experiments:
        run(f"+experiment={experiment} duration=5 seeds=1 figures=false")


def default() -> None:
    compile_kernels("regime2")
    # Before and after, since a shared machine's speed drifts.
    before = numpy_seconds()
    cost = run("+experiment=regime2")
    after = numpy_seconds()
    header("command", "seconds", "GB")
    row("`+experiment=regime2`", cost)
    print(f"\nNumPy's EnKBF alone for 4 seeds: {before:.0f} s before the default run, {after:.0f} s after")
    print(f"The default run against their mean: {(before + after) / 2 / cost.seconds:.2f}×")
    header("filter", "seconds of one core")
    for name, seconds in cost.table.groupby("filter").seconds.sum().sort_values(ascending=False).items():
        row(f"`{name}`", f"{seconds:.1f}")


def commands() -> None:
    compile_kernels("gb")
    header("command", "seconds", "GB")
    for name in ("gb", "shallow_water", "estimation"):
        row(f"`+experiment={name}`", run(f"+experiment={name}"))


def cores() -> None:
    compile_kernels("regime2")
    header("cores", "seconds", "GB", "seconds in the filters")
    seconds = {1: 0.0, 2: 0.0}
    for count in (2, 1, 1, 2):  # a steady drift in the machine's speed cancels in this order
        cost = run("+experiment=regime2 figures=false", count)
        row(count, cost, f"{cost.table.seconds.sum():.0f}")
        seconds[count] += cost.seconds
    print(f"\nTwo cores against one: {seconds[1] / seconds[2]:.2f}×")


def cheap() -> None:
    header("flow, 24 tracers", "filter", "seconds a seed", "GB of the run")
    common = "+experiment=estimation tracers=24 seeds=1 figures=false"
    for label, overrides in [
        ("n = 120", "filters=[exact,diagonal,constant]"),
        ("n = 3,720", "filters=[diagonal,constant] flow.max_wavenumber=30"),
    ]:
        cost = run(f"{common} {overrides}")
        for each in cost.table.itertuples():
            row(label, f"`{each.filter}`", f"{each.seconds:.2f}", f"{cost.gigabytes:.2f}")


def growth() -> None:
    common = "+experiment=regime2 filters=[enkbf,lsm] seeds=2 figures=false"
    usual = run(common)
    header("ten times the", "`enkbf` time", "`lsm` time", "seconds", "GB")
    row("(as usual)", "1×", "1×", usual)
    for change in ("duration=4000", "tracers=60", "filters.enkbf.members=500", "seeds=20"):
        cost = run(f"{common.replace('seeds=2 ', '') if change.startswith('seeds') else common} {change}")
        ratios = cost.table.groupby("filter").seconds.sum() / usual.table.groupby("filter").seconds.sum()
        row(f"`{change}`", f"{ratios['enkbf']:.1f}×", f"{ratios['lsm']:.1f}×", cost)


def float32() -> None:
    header("experiment", "filter", "change of rmse", "of nees")
    for experiment, more in [("regime2", "+filters=particle"), ("gb", "")]:
        common = f"+experiment={experiment} seeds=2 figures=false {more}"
        double, single = (
            run(f"{common} dtype={name}").table.set_index(["filter", "seed"]) for name in ("float64", "float32")
        )
        changes = (single[["rmse", "nees"]] / double[["rmse", "nees"]] - 1).abs().groupby("filter").max()
        for name, change in changes.iterrows():
            diverged = (single.status[name] != "ok").any()
            row(experiment, f"`{name}`", "diverged" if diverged else f"{change.rmse:.0e}", f"{change.nees:.0e}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (default, commands, cores, cheap, growth, float32)}
    if not set(sys.argv[1:]) <= set(parts):
        raise SystemExit(__doc__)
    for name in sys.argv[1:] or parts:
        parts[name]()
