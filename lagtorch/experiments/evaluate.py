"""Run a filter on a twin experiment's tracks, and score it against the truth."""

from contextlib import nullcontext

import numpy as np
import torch

from lagtorch.experiments.foresight import changes_with_later_tracks, cut_step, flatten, repeatable_global_noise
from lagtorch.experiments.judge import Judge, Outcome
from lagtorch.experiments.twin import Diagnostic, Twin
from lagtorch.filters.base import AnyFilter
from lagtorch.filters.clock import clock_for
from lagtorch.filters.plugins import as_filter, is_built_in, name_of
from lagtorch.filters.runner import Run, make_context, map_runs
from lagtorch.parallel import Progress
from lagtorch.runtime import Runtime


def evaluate(filter: object, twin: Twin, runtime: Runtime, progress: Progress | None = None) -> list[Outcome]:
    """Run and score one filter.

    Args:
        filter: A `Filter`, or an object that behaves like one.
        twin: The tracks to filter and the truth to score against. The filter never sees the truth.
        runtime: The device, precision, back end and threads.
        progress: Is told the share of the work that is done.

    Returns:
        An outcome for each seed. Divergence is a status, but an exception of the filter's is raised.
    """
    checked = as_filter(filter)
    if _learns_separately(checked, twin):
        twin.training_tracks(runtime)  # for all seeds side by side, before they are shared out

    def work(runs: slice, report: Progress) -> list[Outcome]:
        return _evaluate_batch(checked, twin.select(twin.seeds[runs]), runtime, report)

    batches = map_runs(work, checked, twin.problem.filter_flow, len(twin.seeds), runtime, progress)
    return [outcome for outcomes in batches for outcome in outcomes]


def _learns_separately(filter: AnyFilter, twin: Twin) -> bool:
    """A user's filter may read the tracks whatever it declares. A diagnostic explains what a filter has learned."""
    may_learn = filter.learns or not is_built_in(filter)
    return twin.problem.training == "separate" and may_learn and (filter.causal or isinstance(filter, Diagnostic))


@torch.no_grad()
def _evaluate_batch(filter: AnyFilter, twin: Twin, runtime: Runtime, report: Progress) -> list[Outcome]:
    problem = twin.problem
    training = twin.training_tracks(runtime) if _learns_separately(filter, twin) else None
    context = make_context(filter, problem.filter_flow, twin.tracks, twin.seeds, runtime, report, training)
    run = Run(filter, context)
    if isinstance(run.filter, Diagnostic):
        run.filter.twin = twin

    steps = np.union1d(problem.snapshots, problem.window)
    times = twin.times_at(steps).numpy()
    cut = int(np.searchsorted(steps, cut_step(problem.snapshots)))
    author = None if is_built_in(filter) else name_of(filter)
    at_cut = None
    judges: list[Judge] = []
    clock = clock_for(context.backend)
    seconds = 0.0
    with nullcontext() if is_built_in(filter) else repeatable_global_noise(context):
        resumed = clock()
        for index, estimate, forecast in run.snapshots(times, problem.lead):
            seconds += clock() - resumed
            if not judges:  # only now has the filter learned its basis and its equilibrium
                model = (run.basis, run.filter.equilibrium, run.filter.members)
                judges = [Judge(twin, row, *model, author) for row in range(context.batch)]
            for judge in judges:
                judge.add(steps[index], estimate, forecast)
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
    return [judge.outcome(run, seconds / len(judges), looks_ahead) for judge in judges]
