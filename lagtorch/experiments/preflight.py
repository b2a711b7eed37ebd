"""Checks that come before any long work: does the filter apply, does it run, and does the run fit and end."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch

from lagtorch import machine
from lagtorch.errors import LagtorchError
from lagtorch.experiments.problem import Problem
from lagtorch.experiments.twin import tracks_of
from lagtorch.filters.base import AnyFilter
from lagtorch.filters.estimates import Estimate
from lagtorch.filters.plugins import is_built_in
from lagtorch.filters.runner import Run, check_applies, choose_runtime, make_context, refuse_huge_covariance
from lagtorch.filters.sizes import numbers_at_work, require_end, state_size
from lagtorch.limits import require_steps, too_large
from lagtorch.runtime import Runtime

_TRIAL_STEPS = 40
_MOST_TRIAL_TRACERS = 100_000
_COMFORTABLE_BYTES = 1.5e9


def check_filter(name: str, filter: AnyFilter, problem: Problem, runtime: Runtime) -> None:
    """Refuse a filter that does not suit the problem. A user's own is also tried on a few steps of made-up tracks."""
    check_applies(name, filter, problem.filter_flow, problem.fixes - 1)
    if is_built_in(filter) or problem.tracers > _MOST_TRIAL_TRACERS:
        return
    try:
        with warnings.catch_warnings(action="ignore"):
            _try_out(filter, problem, runtime)
    except LagtorchError as error:
        raise LagtorchError(f"The filter {name} cannot run. {error}") from None
    except Exception:
        # Made-up tracks may be to blame. If not, the real run fails at its first step, with the whole traceback logged.
        return


@torch.no_grad()
def _try_out(filter: AnyFilter, problem: Problem, runtime: Runtime) -> None:
    wander = np.random.default_rng(0).normal(size=(2, _TRIAL_STEPS + 1, problem.tracers, 2))
    positions = math.tau * wander[:, :1] + problem.tracer_noise * math.sqrt(problem.dt) * wander.cumsum(1)
    tracks = tracks_of(problem, positions)
    if choose_runtime(filter, problem.filter_flow, runtime).backend == "fused":
        tracks = tracks.select(slice(0, 1))
    context = make_context(filter, problem.filter_flow, tracks, range(tracks.batch), runtime)
    run = Run(filter, context)
    for snapshot in run.snapshots(tracks.times.numpy()[:3]):
        if isinstance(snapshot.estimate, Estimate) and snapshot.estimate.covariance is not None:
            refuse_huge_covariance(run.filter, problem.filter_flow)


class _Sizes(NamedTuple):
    """The counts that decide how much memory one seed takes."""

    tracers: int
    duration: float
    fixes_per_time: float
    modes: float  # as a share of the flow's
    lead: float

    def modest(self, problem: Problem) -> dict[str, "_Sizes"]:
        """For each piece of advice, give the sizes that would follow from taking it."""
        return {
            "Lower tracers": self._replace(tracers=min(self.tracers, 100)),
            "Lower duration": self._replace(duration=min(self.duration, problem.flow.protocol.duration)),
            "Raise dt or fix_interval": self._replace(fixes_per_time=min(self.fixes_per_time, 1000)),
            "Lower lead": self._replace(lead=min(self.lead, 1)),
            "Lower the number of modes": self._replace(modes=min(1, 200 / problem.flow.basis.size)),
        }


def _twin_bytes(problem: Problem, sizes: _Sizes) -> float:
    """The tracks, their times, and the states and places that are kept for scores and figures."""
    records = 2 if problem.training == "separate" else 1
    frames = sizes.duration / problem.flow.protocol.frame_interval
    tracks = records * sizes.duration * sizes.fixes_per_time * (sizes.tracers + 2)
    return 16 * (tracks + frames * (sizes.modes * problem.flow.basis.size + sizes.tracers))


def _filter_bytes(filter: AnyFilter, problem: Problem, sizes: _Sizes) -> float:
    """A generous guess at what a filter needs while it runs and is scored."""
    basis = problem.filter_flow.for_filters().basis
    size = math.ceil(sizes.modes * state_size(filter, problem.filter_flow))
    steps = sizes.duration * sizes.fixes_per_time
    if filter.knows == "equations":  # it takes the model's steps between the fixes
        steps *= problem.scenario.stride
    # A plug-in seldom says that it has no covariance. On a layered flow, its trial would have refused a large one.
    has_covariance = filter.full_covariance and (is_built_in(filter) or basis.layer_count == 1)
    working = numbers_at_work(filter, size, round(steps), sizes.tracers, has_covariance)
    scoring = sizes.duration * (4096 + 8 * size)
    forecast = sizes.lead / problem.dt * (5 * sizes.tracers + 2)  # its steps are made all at once
    return 8.0 * (working + scoring + forecast)


def plan_batches(
    problem: Problem, filters: Mapping[str, AnyFilter], seeds: Sequence[int], runtime: Runtime, jobs: int = 1
) -> list[list[int]]:
    """Split the seeds into batches that fit in memory, or refuse a run of which a single seed does not fit or end.

    Args:
        problem: What is simulated.
        filters: The filters that will run on each batch, by name. There may be none.
        seeds: The seeds to split.
        runtime: Says on which device each filter runs, and on how many threads.
        jobs: How many such runs share the machine.
    """
    devices = {name: choose_runtime(filter, problem.filter_flow, runtime).device for name, filter in filters.items()}
    largest = len(seeds)
    for device in {torch.device("cpu"), *devices.values()}:
        here = {name: filter for name, filter in filters.items() if devices[name] == device}
        free = 0.9 * machine.available_memory(str(device)) / jobs
        needed = _needed(problem, here, free, str(device), jobs)
        comfortable = max(int(_COMFORTABLE_BYTES // needed) // runtime.threads, 1) * runtime.threads
        largest = max(min(largest, comfortable, int(free // needed)), 1)
    _require_end(problem, filters)
    return [list(seeds[first : first + largest]) for first in range(0, len(seeds), largest)]


def _require_end(problem: Problem, filters: Mapping[str, AnyFilter]) -> None:
    """Refuse a truth, forecasts or a filter that would take too many steps."""
    size = problem.flow.basis.size
    spin_up = problem.flow.protocol.spin_up
    advice = "Lower spin_up" if spin_up > problem.duration else "Lower duration"
    require_steps("The truth", (spin_up + problem.duration) / problem.dt, size, f"{advice}, or raise dt")
    if problem.lead is not None:
        count = len(problem.snapshots)
        what = f"With lead={problem.lead:g}, the forecasts from {count:,} scored times"
        require_steps(what, count * problem.lead / problem.dt, size, "Lower lead")
    for name, filter in filters.items():
        require_end(name, filter, problem.filter_flow, problem.duration, problem.assumed_dt or problem.dt)


def _needed(problem: Problem, filters: Mapping[str, AnyFilter], free: float, device: str, jobs: int) -> float:
    """Give the bytes of one seed. If they are not free, blame the setting whose modest value would save most."""

    def total(sizes: _Sizes) -> float:
        working = [_filter_bytes(filter, problem, sizes) for filter in filters.values()]
        return _twin_bytes(problem, sizes) + max(working, default=0.0)

    sizes = _Sizes(problem.tracers, problem.duration, problem.fixes / problem.duration, 1.0, problem.lead or 0.0)
    needed = total(sizes)
    if needed <= free:
        return needed
    remaining, advice = min((total(modest), advice) for advice, modest in sizes.modest(problem).items())
    if remaining > needed / 2:
        advice = "Lower tracers or duration"
    if filters:
        name = max(filters, key=lambda name: _filter_bytes(filters[name], problem, sizes))
        if remaining > max(free, 2 * _twin_bytes(problem, sizes)) and filters[name].working_numbers(1, 0, 1):
            advice = f"Lower the number of members or particles of {name}"
    raise too_large("One seed of this run", needed, free, advice, device, jobs)
