"""Check every filter on your GPU against the CPU, time both, and print a table that you can send us.

python benchmarks/gpu.py

The command fails if a filter's estimates on the GPU differ from those on the CPU by more than rounding explains.
Without a GPU, `--device cpu` tries the torch back end on the CPU, and `--device stand-in` on the tests' stand-in
for a GPU, whose times mean nothing.
"""

import argparse
import math
import platform
import sys
import time
from contextlib import AbstractContextManager, nullcontext
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import torch

import lagtorch
from lagtorch import catalog
from lagtorch.results.digits import significant

SEED = 1000
# Of the largest mean or spread. Learning stops at a tolerance of its own, which magnifies rounding.
TOLERANCES = {"float64": 1e-5, "float32": 2e-2}
LINEAR = {"exact", "smoother", "diagonal", "constant", "random", "random_rescaled"}
OPTIONS = {"letkf": {"radius": 2.0}}  # those that have no default
NEEDS_THE_TRUTH = {"free_run"}


class Problem(NamedTuple):
    flow: lagtorch.Flow
    tracks: lagtorch.Tracks


class Timed(NamedTuple):
    values: list[torch.Tensor]  # the means, and the variances if there are any
    seconds: float


def simulate(experiment: str, seeds: int, duration: float) -> Problem:
    settings = {"fix_interval": 0.2, "fix_error": 0.05} if experiment == "sparse" else {}
    flow = "regime2" if settings else experiment
    twin = lagtorch.simulate(flow, seed=SEED, seeds=seeds, duration=max(duration, 5), **settings)
    if settings:
        twin.tracks.model_dt = 0.01  # the filters' step, as in that experiment
    return Problem(twin.problem.flow, first_part(twin.tracks, duration))


def first_part(tracks: lagtorch.Tracks, duration: float) -> lagtorch.Tracks:
    """Cut tracks to this duration, but keep at least five fixes."""
    rows = max(tracks.steps_at(duration), tracks.fix_rows[4]) + 1
    part = lagtorch.Tracks(
        tracks.times[:rows], tracks.positions[:, :rows], tracks.noise, error=tracks.error, wrapped=False
    )
    part.model_dt = tracks.model_dt
    return part


def experiment_for(name: str) -> str:
    """Choose a problem that the filter is meant for."""
    if name in LINEAR:
        return "gb"
    return "sparse" if isinstance(lagtorch.make_filter(name), lagtorch.EnsembleFilter) else "regime2"


def run(name: str, problem: Problem, **runtime: str) -> Timed:
    """Time a filter, after a short run that compiles its kernels or starts the GPU's libraries."""
    filter = lagtorch.make_filter(name, **OPTIONS.get(name, {}))
    flow, tracks = problem
    end = float(tracks.times[-1])
    times = [*range(1, math.ceil(end)), end]
    with torch.no_grad():
        lagtorch.run_filter(filter, first_part(tracks, 0), flow, **runtime).mean.cpu()  # waits for the GPU
        started = time.perf_counter()
        posterior = lagtorch.run_filter(filter, tracks, flow, at=times, **runtime)
    variance = posterior.variance if posterior.covariance is None else posterior.covariance.diagonal(0, -2, -1)
    values = [part.cpu().double() for part in (posterior.mean, variance) if part is not None]  # waits for the GPU
    return Timed(values, time.perf_counter() - started)


def difference(tested: Timed, reference: Timed) -> float:
    pairs = zip(tested.values, reference.values, strict=True)
    return torch.stack([(a - b).abs().max() / b.abs().max().clamp(min=1e-30) for a, b in pairs]).max().item()


def compare(name: str, problem: Problem, device: str, dtype: str) -> tuple[list[str], bool]:
    """Return a row's cells, and whether the filter passed."""
    reference = run(name, problem, device="cpu", dtype=dtype)
    try:
        tested = run(name, problem, device=device, dtype=dtype, backend="torch")
    except Exception as error:  # the rest of the table is still worth having
        reason = f"{type(error).__name__}: {error}".splitlines()[0]
        return [significant(reference.seconds, 2), "", "", "", f"FAILED: {reason}"], False
    found = difference(tested, reference)
    agrees = found <= TOLERANCES[dtype]
    times = [significant(each, 2) for each in (reference.seconds, tested.seconds, reference.seconds / tested.seconds)]
    return [*times, f"{found:.0e}", "agrees" if agrees else "DIFFERS"], agrees


def open_device(device: str) -> tuple[AbstractContextManager, str]:
    """Return what makes the device available, and its description."""
    if device == "cpu":
        return nullcontext(), "none: the torch back end on the CPU"
    if device == "stand-in":
        sys.path.append(str(Path(__file__).parents[1]))
        from tests.standin import stand_in_gpu

        return stand_in_gpu(), "a stand-in, whose times mean nothing"
    if not torch.cuda.is_available():
        raise SystemExit("This PyTorch finds no GPU. Install one with CUDA, or try --device cpu or --device stand-in.")
    return nullcontext(), f"{torch.cuda.get_device_name(device)}, CUDA {torch.version.cuda}"


def main() -> None:
    every_filter = [name for name in catalog.names("filters") if name not in NEEDS_THE_TRUTH]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("filters", nargs="*", default=every_filter, help="default: all")
    parser.add_argument("--device", default="cuda", help="cuda, cuda:N, cpu or stand-in (default: cuda)")
    parser.add_argument("--dtype", default="float64", choices=TOLERANCES)
    parser.add_argument("--seeds", type=int, default=4, help="which a GPU runs as one batch (default: 4)")
    parser.add_argument("--duration", type=float, default=10, help="time units (default: 10)")
    arguments = parser.parse_args()
    available, description = open_device(arguments.device)
    device = "cuda" if arguments.device == "stand-in" else arguments.device
    experiments = {name: experiment_for(name) for name in arguments.filters}
    problems = {each: simulate(each, arguments.seeds, arguments.duration) for each in set(experiments.values())}

    print(f"GPU: {description}. Host: {platform.machine()}, {platform.system()}, Python {platform.python_version()}.")
    print(f"lagtorch {version('lagtorch')}, torch {torch.__version__}, {arguments.dtype}, ", end="")
    print(f"{arguments.seeds} seed(s) of {arguments.duration:g} time units.\n")
    print("| filter | problem | CPU, s | GPU, s | speed-up | difference | |\n|---|---|--:|--:|--:|--:|---|")
    failed = []
    with available:
        for name, experiment in experiments.items():
            cells, passed = compare(name, problems[experiment], device, arguments.dtype)
            print(f"| `{name}` | `{experiment}` | {' | '.join(cells)} |", flush=True)
            if not passed:
                failed.append(name)
    if failed:
        raise SystemExit(f"\nThese filters did not pass: {', '.join(failed)}.")


if __name__ == "__main__":
    try:
        main()
    except lagtorch.LagtorchError as error:
        raise SystemExit(str(error)) from None
