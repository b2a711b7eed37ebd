"""Time every back end beside the baselines, on one core, and check that all reach the same skill.

python benchmarks/speed.py
"""

import argparse
import importlib.util
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from baselines import dapper_enkbf, numpy_enkbf, numpy_exact
from threadpoolctl import threadpool_info

import lagtorch
from lagtorch.filters.driver import Run, make_context
from lagtorch.flows.paths import states_at
from lagtorch.flows.presets import balanced_basis
from lagtorch.parallel import limited_threads
from lagtorch.runtime import Runtime
from lagtorch.tracks.simulate import truth_key

SEED, BATCH = 1000, 8
SAME_SKILL = {"enkbf": 0.25, "exact": 1e-6}  # ensembles draw different noise in NumPy and DAPPER


class Timing(NamedTuple):
    microseconds: float  # per step and seed
    setup: float  # seconds that the first stretch took beyond the others: mostly compiling
    means: np.ndarray


def timed(means: Iterator[np.ndarray], steps: list[int], seeds: int = 1) -> Timing:
    """The median over stretches of one time unit."""
    marks, found = [time.perf_counter()], []
    for mean in means:
        marks.append(time.perf_counter())
        found.append(mean)
    spans = np.diff(marks)
    per_step = float(np.median(spans[1:] / np.diff(steps)))
    return Timing(1e6 * per_step / seeds, max(spans[0] - per_step * steps[0], 0), np.array(found))


@torch.no_grad()
def ours(name: str, flow: Any, twin: lagtorch.Twin, times: np.ndarray, backend: str) -> Iterator[np.ndarray]:
    filter = lagtorch.make_filter(name)
    context = make_context(filter, flow, twin.tracks, twin.seeds, Runtime("cpu", backend=backend, threads=1))
    for _, estimate in Run(filter, context).estimates(times):
        yield estimate.mean[0].numpy().copy()


def time_dapper(twin: lagtorch.Twin, steps: list[int]) -> Timing:
    flow, tracks = twin.problem.flow, twin.tracks
    truth = states_at(flow, truth_key(SEED), np.arange(tracks.steps + 1), tracks.dt)
    started = time.perf_counter()
    means = dapper_enkbf(flow, tracks, truth)
    return Timing(1e6 * (time.perf_counter() - started) / tracks.steps, 0, means[steps])


def compare(title: str, name: str, flow: Any, twins: lagtorch.Twin, with_dapper: bool = False) -> bool:
    one = twins.select([SEED])
    times = twins.scored_times.numpy()
    steps = twins.tracks.steps_at(times).tolist()
    baseline = numpy_enkbf if name == "enkbf" else numpy_exact
    timings = {"NumPy": timed(baseline(flow, one.tracks, steps), steps)}
    if with_dapper:
        timings["DAPPER"] = time_dapper(one, steps)
    for backend, twin in [("torch", one), ("torch", twins), ("compile", one), ("compile", twins), ("fused", one)]:
        if flow.basis.size < 100 or twin is one:
            label = backend if twin is one else f"{backend}, {BATCH} seeds"
            timings[label] = timed(ours(name, flow, twin, times, backend), steps, len(twin.seeds))

    print(f"\n{title}\n\n| | µs a step and seed | against NumPy | set-up, s | rmse |\n|---|--:|--:|--:|--:|")
    errors = []
    for label, timing in timings.items():
        posterior = lagtorch.Posterior(flow.basis, torch.from_numpy(times), torch.from_numpy(timing.means[None]))
        errors.append(lagtorch.score(posterior, one).rmse[0])
        ratio = timings["NumPy"].microseconds / timing.microseconds
        print(
            f"| {label} | {timing.microseconds:.3g} | {ratio:.3g}× | {timing.setup:.1f} | {errors[-1]:.3f} |",
            flush=True,
        )
    if with_dapper:
        print(f"\nfused against DAPPER: {timings['DAPPER'].microseconds / timings['fused'].microseconds:.0f}×")
    return bool(np.allclose(errors, errors[0], rtol=SAME_SKILL[name]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--duration", type=int, default=12, help="time units of 1,000 steps (default: 12)")
    parser.add_argument("--only", choices=["enkbf", "13", "170"], help="run one of the three comparisons")
    arguments = parser.parse_args()
    # Half a unit more, since DAPPER needs the move after the last scored step.
    twins = lagtorch.simulate("regime2", seed=SEED, seeds=BATCH, duration=arguments.duration + 0.5)
    with_dapper = importlib.util.find_spec("dapper") is not None
    if not with_dapper:
        print("DAPPER is left out: install it with pip install '.[dapper]'.")
    print("NumPy's BLAS kernels:", {each.get("architecture") for each in threadpool_info()} - {None})
    agree = []
    with limited_threads(1):
        if arguments.only in (None, "enkbf"):
            agree.append(compare("EnKBF, 50 members, 6 tracers", "enkbf", twins.problem.flow, twins, with_dapper))
        for basis in (twins.basis, balanced_basis(6, mean_axes=(0, 1))):
            if arguments.only in (None, str(basis.size)):
                model = lagtorch.learn(basis, twins.select([SEED]).tracks, rounds=1, threads=1)
                agree.append(compare(f"Exact filter, n = {basis.size}, 6 tracers", "exact", model, twins))
    if not all(agree):
        raise SystemExit("The implementations do not all reach the same skill.")


if __name__ == "__main__":
    main()
