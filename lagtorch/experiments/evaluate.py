"""Run a filter on a twin experiment's tracks, and score it against the truth."""

import logging
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import torch

from lagtorch.errors import describe
from lagtorch.experiments.foresight import changes_with_later_tracks, cut_step, flatten, repeatable_global_noise
from lagtorch.experiments.judge import Judge, Outcome
from lagtorch.experiments.model_runs import model_runs, new_count
from lagtorch.experiments.twin import Diagnostic, Twin
from lagtorch.filters.base import AnyFilter
from lagtorch.filters.clock import clock_for
from lagtorch.filters.ensemble.base import EnsembleFilter
from lagtorch.filters.estimates import CycledEnsemble, Snapshot
from lagtorch.filters.plugins import as_filter, is_built_in, name_of
from lagtorch.filters.runner import Run, choose_runtime, make_context, map_runs
from lagtorch.flows.cost import StepCount, counting
from lagtorch.parallel import Progress, portion
from lagtorch.runtime import Runtime

# What a library raises on numbers that have broken down, where plain arithmetic would give NaN or infinity.
_NUMERICAL = (torch.linalg.LinAlgError, np.linalg.LinAlgError, FloatingPointError, OverflowError)

log = logging.getLogger(__name__)


class _Breakdown(Exception):
    """Is raised from a numerical exception of the filter's, to tell it from one of the scoring."""


def evaluate(
    filter: object,
    twin: Twin,
    runtime: Runtime,
    progress: Progress | None = None,
    on_failure: Callable[[Exception], None] | None = None,
    keep_fields: bool = False,
) -> list[Outcome]:
    """Run and score one filter. Each seed ends as it would alone, whatever becomes of the others.

    Args:
        filter: A `Filter`, or an object that behaves like one.
        twin: The tracks to filter and the truth to score against. The filter never sees the truth.
        runtime: The device, precision, back end and threads.
        progress: Is told the share of the work that is done.
        on_failure: Is given what the filter raises on a seed, which is then `failed`. By default it is raised.
        keep_fields: Whether each outcome is to hold its scored estimates, on the grid of truth.nc.

    Returns:
        An outcome for each seed. A numerical exception, such as that of a Cholesky factor, counts as `diverged`.
    """
    checked = as_filter(filter)
    if _learns_separately(checked, twin):
        twin.training_tracks(runtime)  # for all seeds side by side, before they are shared out

    def attempt(some: Twin, report: Progress) -> list[Outcome]:
        count = len(some.seeds)
        try:
            return _evaluate_batch(checked, some, runtime, report, keep_fields)
        except Exception as error:
            if is_out_of_time(error):
                raise
            if count == 1 and isinstance(error, _Breakdown):
                return [_diverged(checked, some, runtime, error)]
            if count == 1:
                if on_failure is None:
                    raise
                on_failure(error)
                return failures(some, error)
        # An exception does not say which run of a batch caused it, so each runs again alone.
        shares = [portion(report, run / count, (run + 1) / count) for run in range(count)]
        return [attempt(some.select([seed]), share)[0] for seed, share in zip(some.seeds, shares, strict=True)]

    def work(runs: slice, report: Progress) -> list[Outcome]:
        return attempt(twin.select(twin.seeds[runs]), report)

    batches = map_runs(work, checked, twin.problem.filter_flow, len(twin.seeds), runtime, progress)
    return [outcome for outcomes in batches for outcome in outcomes]


def is_out_of_time(error: BaseException) -> bool:
    """Say whether the exception comes from submitit's signal handler, and so is no fault of the filter's."""
    return type(error).__module__.startswith("submitit")


def failures(twin: Twin, error: BaseException) -> list[Outcome]:
    """Give a `failed` outcome for each seed of the twin."""
    truths = zip(twin.seeds, twin.fingerprints, strict=True)
    return [Outcome(seed, "failed", truth, error=describe(error)) for seed, truth in truths]


def _diverged(filter: AnyFilter, twin: Twin, runtime: Runtime, breakdown: _Breakdown) -> Outcome:
    """Give the outcome of a twin's one seed. The cause is kept, since it may be a mistake in the filter."""
    (seed,) = twin.seeds
    log.info("%s diverged on seed %d: %s", name_of(filter), seed, breakdown, exc_info=breakdown.__cause__)
    settled = choose_runtime(filter, twin.problem.filter_flow, runtime)
    return Outcome(
        seed,
        "diverged",
        twin.fingerprints[0],
        backend=settled.backend,
        device=str(settled.device),
        looks_ahead=not filter.causal,
        error=str(breakdown),
    )


def _snapshots(run: Run, times: np.ndarray, lead: float | None, count: StepCount) -> Iterator[Snapshot]:
    """Run the filter. The count is open only while it works, and not while its estimates are scored."""
    snapshots = run.snapshots(times, lead)
    while True:
        try:
            with counting(count):
                snapshot = next(snapshots, None)
        except _NUMERICAL as error:
            raise _Breakdown(describe(error)) from error
        if snapshot is None:
            return
        yield snapshot


def _learns_separately(filter: AnyFilter, twin: Twin) -> bool:
    """A user's filter may read the tracks whatever it declares. A diagnostic explains what a filter has learned."""
    may_learn = filter.learns or not is_built_in(filter)
    return twin.problem.training == "separate" and may_learn and (filter.causal or isinstance(filter, Diagnostic))


@torch.no_grad()
def _evaluate_batch(
    filter: AnyFilter, twin: Twin, runtime: Runtime, report: Progress, keep_fields: bool
) -> list[Outcome]:
    problem = twin.problem
    training = twin.training_tracks(runtime) if _learns_separately(filter, twin) else None
    context = make_context(filter, problem.filter_flow, twin.tracks, twin.seeds, runtime, report, training)
    context = replace(context, _climates=twin.stored_climates())
    run = Run(filter, context)
    if isinstance(run.filter, Diagnostic):
        run.filter.twin = twin

    steps = np.union1d(problem.snapshots, problem.window)
    if isinstance(filter, EnsembleFilter) and filter.learn:  # much of the learning is done before the first score
        steps = np.union1d(steps, problem.frames[problem.frames < problem.snapshots[0]])
    times = twin.times_at(steps).numpy()
    cut = int(np.searchsorted(steps, cut_step(problem.snapshots)))
    author = None if is_built_in(filter) else name_of(filter)
    at_cut = None
    judges: list[Judge] = []
    clock = clock_for(context.backend, context.device)
    seconds = 0.0
    count = new_count(run, problem.filter_flow)
    with nullcontext() if is_built_in(filter) else repeatable_global_noise(context):
        resumed = clock()
        for index, estimate, forecast in _snapshots(run, times, problem.lead, count):
            seconds += clock() - resumed
            if not judges:  # only now has the filter learned its basis and its equilibrium
                model = (run.basis, run.filter.equilibrium, run.filter.members)
                judges = [Judge(twin, place, *model, author, keep_fields) for place in range(context.batch)]
            for judge in judges:
                judge.add(steps[index], estimate, forecast)
                if isinstance(estimate, CycledEnsemble) and estimate.parameters:
                    judge.add_parameters(steps[index], estimate.parameters)
            if index == cut:
                at_cut = flatten(estimate)
            if all(judge.status == "diverged" for judge in judges):
                break
            resumed = clock()

    if is_built_in(filter) or isinstance(filter, Diagnostic):
        looks_ahead = not filter.causal or (filter.learns and training is None)
    elif run.has_read_ahead and at_cut is not None:
        looks_ahead = changes_with_later_tracks(filter, context, times[: cut + 1], at_cut)
    else:
        looks_ahead = run.has_read_ahead
    report(1.0)
    cost = model_runs(count, run, float(times[-1]))
    return [judge.outcome(run, seconds / len(judges), cost, looks_ahead) for judge in judges]
