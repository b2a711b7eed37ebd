"""Time every back end beside the baselines, in processor time on one core, and check that all reach the same skill.

python benchmarks/speed.py
"""

import argparse
import importlib.util
import time
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import torch
from baselines import dapper_enkbf, numpy_enkbf, numpy_exact
from threadpoolctl import threadpool_info

import lagtorch
from lagtorch.filters.runner import Run, make_context
from lagtorch.flows.paths import states_at
from lagtorch.flows.presets import balanced_basis
from lagtorch.parallel import limited_threads
from lagtorch.results.digits import significant
from lagtorch.runtime import Runtime
from lagtorch.tracers.simulate import truth_key

SEED, BATCH = 1000, 8
SAME_SKILL = {"enkbf": 0.25, "exact": 1e-6}  # ensembles draw different noise in NumPy and DAPPER


class Contestant:
    """Yields its mean after each stretch of one time unit, for this many `seeds` at once."""

    def __init__(self, means: Iterator[np.ndarray], seeds: int = 1) -> None:
        self.means = means
        self.seeds = seeds
        self.found: list[np.ndarray] = []
        self.seconds: list[float] = []

    def take_turn(self) -> None:
        started = time.process_time()
        self.found.append(next(self.means))
        self.seconds.append(time.process_time() - started)

    def microseconds(self, steps: list[int]) -> np.ndarray:
        """A step and seed, in each stretch but the first, which also sets up."""
        return 1e6 * np.array(self.seconds[1:]) / np.diff(steps) / self.seeds

    def setup_seconds(self, steps: list[int]) -> float:
        return max(self.seconds[0] - np.median(self.microseconds(steps)) * self.seeds * steps[0] / 1e6, 0)


@torch.no_grad()
def ours(name: str, flow: lagtorch.Flow, twin: lagtorch.Twin, times: np.ndarray, backend: str) -> Iterator[np.ndarray]:
    filter = lagtorch.make_filter(name)
    context = make_context(filter, flow, twin.tracks, twin.seeds, Runtime("cpu", backend=backend, threads=1))
    for _, estimate, _ in Run(filter, context).snapshots(times):
        yield estimate.mean[0].numpy().copy()


def dapper(twin: lagtorch.Twin, steps: list[int]) -> Iterator[np.ndarray]:
    """DAPPER owns its time loop. Its first turn filters the whole record, and the others time as many steps again."""
    flow = twin.problem.flow
    tracks = twin.tracks
    truth = states_at(flow, truth_key(SEED), np.arange(tracks.steps + 1), tracks.dt)
    means = dapper_enkbf(flow, tracks, truth)
    yield means[steps[0]]
    for before, step in pairwise(steps):
        head = slice(step - before + 2)
        dapper_enkbf(flow, lagtorch.Tracks(tracks.times[head], tracks.positions[:, head], tracks.noise), truth[head])
        yield means[step]


def compare(title: str, name: str, flow: lagtorch.Flow, twins: lagtorch.Twin, wanted: list[str]) -> bool:
    """Print a table of the `wanted` back ends, and return whether all reach the same skill."""
    one = twins.select([SEED])
    times = twins.scored_times
    steps = twins.tracks.steps_at(times).tolist()
    field = {"NumPy": Contestant((numpy_enkbf if name == "enkbf" else numpy_exact)(flow, one.tracks, steps))}
    for backend, twin in [("fused", one), ("compile", one), ("compile", twins), ("torch", one), ("torch", twins)]:
        if backend in wanted and (flow.basis.size < 100 or twin is one):
            label = f"`{backend}`" + ("" if twin is one else f", {BATCH} seeds")
            field[label] = Contestant(ours(name, flow, twin, times.numpy(), backend), len(twin.seeds))
    with_dapper = name == "enkbf" and "dapper" in wanted
    if with_dapper:
        field["DAPPER"] = Contestant(dapper(one, steps))
    # They take turns, so that a machine whose speed drifts slows them all alike.
    for _ in steps:
        for contestant in field.values():
            contestant.take_turn()

    def speed_up(label: str, baseline: str) -> float:
        return float(np.median(field[baseline].microseconds(steps) / field[label].microseconds(steps)))

    print(f"\n{title}\n\n| | µs a step and seed | against NumPy | set-up, s | rmse |\n|---|--:|--:|--:|--:|")
    errors = []
    for label, each in field.items():
        posterior = lagtorch.Posterior(flow.basis, times, torch.from_numpy(np.array([each.found])))
        errors.append(lagtorch.score(posterior, one).rmse[0])
        setup = f"{each.setup_seconds(steps):.1f}" if label.startswith("`") else ""
        cost = significant(np.median(each.microseconds(steps)), 2)
        ratio = significant(speed_up(label, "NumPy"), 2)
        print(f"| {label} | {cost} | {ratio}× | {setup} | {errors[-1]:.3f} |", flush=True)
    if with_dapper and "fused" in wanted:
        print(f"\nfused against DAPPER: {speed_up('`fused`', 'DAPPER'):.0f}×")
    return bool(np.allclose(errors, errors[0], rtol=SAME_SKILL[name]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--duration", type=int, default=12, help="time units of 1,000 steps (default: 12)")
    parser.add_argument("--only", choices=["enkbf", "13", "170"], help="run one of the three comparisons")
    everything = ["fused", "compile", "torch", "dapper"]
    parser.add_argument("--with", dest="wanted", nargs="+", choices=everything, default=everything, help="default: all")
    arguments = parser.parse_args()
    # Half a unit more, since DAPPER needs the move after the last scored step.
    twins = lagtorch.simulate("regime2", seed=SEED, seeds=BATCH, duration=arguments.duration + 0.5)
    wanted = arguments.wanted
    if "dapper" in wanted and importlib.util.find_spec("dapper") is None:
        wanted.remove("dapper")
        print("DAPPER is left out: install it with pip install '.[dapper]'.")
    print("NumPy's BLAS kernels:", {each.get("architecture") for each in threadpool_info()} - {None})
    agree = []
    with limited_threads(1):
        if arguments.only in (None, "enkbf"):
            agree.append(compare("EnKBF, 50 members, 6 tracers", "enkbf", twins.problem.flow, twins, wanted))
        for basis in (twins.basis, balanced_basis(6, mean_axes=(0, 1))):
            if arguments.only in (None, str(basis.size)):
                model = lagtorch.learn(basis, twins.select([SEED]).tracks, rounds=1, threads=1, device="cpu")
                agree.append(compare(f"Exact filter, n = {basis.size}, 6 tracers", "exact", model, twins, wanted))
    if not all(agree):
        raise SystemExit("The implementations do not all reach the same skill.")


if __name__ == "__main__":
    main()
