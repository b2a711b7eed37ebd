"""Checks that come before any long work: does the filter apply, does it run, and does the run fit in memory."""

import contextlib
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import torch

from lagtorch.errors import LagtorchError
from lagtorch.experiments.problem import Problem
from lagtorch.experiments.twin import tracks_of
from lagtorch.filters.plugins import as_filter
from lagtorch.filters.runner import Run, check_applies, choose_runtime, make_context
from lagtorch.runtime import Runtime

_COMFORTABLE_BYTES = 1.5e9
_TRIAL_STEPS = 40


def check_filter(name: str, filter: Any, problem: Problem, runtime: Runtime) -> None:
    """Refuse a filter that does not apply to the flow. A user's own is also tried on a few steps of made-up tracks."""
    check_applies(name, filter, problem.filter_flow)
    if type(filter).__module__.startswith("lagtorch."):
        return
    wander = np.random.default_rng(0).normal(size=(2, _TRIAL_STEPS + 1, problem.tracers, 2))
    positions = math.tau * wander[:, :1] + problem.tracer_noise * math.sqrt(problem.dt) * wander.cumsum(1)
    tracks = tracks_of(problem, positions)
    if choose_runtime(as_filter(filter), problem.filter_flow, runtime).backend == "fused":
        tracks = tracks.select(slice(0, 1))
    try:
        context = make_context(filter, problem.filter_flow, tracks, range(tracks.batch), runtime)
        with torch.no_grad():
            for _ in Run(filter, context).snapshots(tracks.times.numpy()[:3]):
                pass
    except LagtorchError as error:
        raise LagtorchError(f"The filter {name} cannot run. {error}") from None
    except Exception:
        # Made-up tracks may be to blame. If not, the real run fails at its first step, with the whole traceback logged.
        return


def available_memory() -> float:
    """Bytes that this process can still use, within a container's limit if there is one."""
    free = float(psutil.virtual_memory().available)
    with contextlib.suppress(OSError, ValueError):
        free = min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()) - psutil.Process().memory_info().rss)
    return free


def _working_bytes(filter: Any, problem: Problem) -> float:
    """A generous guess at what one seed of this filter needs while it runs and is scored."""
    size = as_filter(filter).modes(problem.filter_flow.for_filters().basis).size
    numbers = 8 * problem.tracers * size + problem.duration * (4096 + 8 * size)
    if getattr(filter, "full_covariance", True):
        numbers += 16 * size**2
    if hasattr(filter, "working_numbers"):
        numbers += filter.working_numbers(size, problem.steps, problem.tracers)
    return 8.0 * numbers


def plan_batches(
    problem: Problem, filters: Sequence[Any], seeds: Sequence[int], runtime: Runtime, jobs: int = 1
) -> list[list[int]]:
    """Split the seeds so that `jobs` such runs fit in memory together."""
    shared = 32.0 * problem.steps
    kept = 16.0 * (
        problem.fixes * problem.tracers
        + problem.duration / problem.flow.protocol.frame_interval * problem.flow.basis.size
    )
    working = max((_working_bytes(filter, problem) for filter in filters), default=0.0)
    free = 0.9 * available_memory() / jobs
    if shared + kept + working > free:
        cure = "duration or tracers, or raise dt" if kept > working else "number of modes or members"
        raise LagtorchError(
            f"One seed of this run needs about {(shared + kept + working) / 1e9:,.1f} GB of memory, and "
            f"{free / 1e9:.1f} GB are free{f' for each of {jobs} jobs' if jobs > 1 else ''}. Lower the {cure}."
        )
    size = max(int(_COMFORTABLE_BYTES // (kept + working)) // runtime.threads, 1) * runtime.threads
    size = min(size, int((free - shared) // (kept + working)))
    return [list(seeds[first : first + size]) for first in range(0, len(seeds), size)]
