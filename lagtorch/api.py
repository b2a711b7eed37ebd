"""The functions for notebooks and scripts. They take NumPy arrays or tensors.

`runtime` stands for the keywords `device`, `dtype`, `backend` and `threads`, which mean what they do in a run.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from lagtorch import catalog
from lagtorch.config.settings import RuntimeSettings, ScenarioSettings, takes_settings
from lagtorch.devices import cpu_by_default
from lagtorch.errors import LagtorchError, require_count, require_flag
from lagtorch.experiments.benchmark import run_benchmark as run_benchmark
from lagtorch.experiments.judge import Judge
from lagtorch.experiments.preflight import plan_batches
from lagtorch.experiments.problem import Problem
from lagtorch.experiments.twin import Diagnostic, Twin, simulate_twin
from lagtorch.filters.base import AnyFilter, Given, basis_of
from lagtorch.filters.context import Context
from lagtorch.filters.estimates import Ensemble, Estimate
from lagtorch.filters.learned.lsm import LearnedLSM
from lagtorch.filters.linear.smoother import Smoother, sample_path
from lagtorch.filters.plugins import as_filter, name_of
from lagtorch.filters.posterior import (
    Posterior,
    check_tracks,
    choose_times,
    compute_posterior,
    estimate_to_score,
    flow_for,
    parameters_at,
)
from lagtorch.filters.runner import as_given, check_applies, make_context, map_runs
from lagtorch.filters.sizes import numbers_in_estimate, require_room, state_size
from lagtorch.flows.base import Flow
from lagtorch.flows.basis import Basis
from lagtorch.flows.linear import PARAMETERS, LinearModel
from lagtorch.limits import require_steps
from lagtorch.parallel import Progress
from lagtorch.runtime import Runtime
from lagtorch.tracers.steps import Schedule
from lagtorch.tracers.tracks import Numbers, Tracks

Result = TypeVar("Result")


@cpu_by_default()
@takes_settings(ScenarioSettings)
def simulate(
    flow: str | Flow, tracers: int = ScenarioSettings.tracers, *, seed: int = 0, seeds: int = 1, **settings: Any
) -> Twin:
    """Simulate a flow and its tracers, exactly as a benchmark does for the same seeds.

    Times are in the flow's own units, and lengths are such that the periodic square has side 2 pi. A setting that is
    None is taken from the flow's `protocol`.

    Args:
        flow: A flow, or the name of one.
        tracers: How many tracers there are at any time, L.
        seed: The first seed. Seeds from 1000 up are for tuning and training.
        seeds: How many seeds follow from it, B.
        **settings: How the flow is observed, such as `duration` or `fix_interval`. `help(simulate)` lists them.

    Returns:
        The truth and the tracks of each seed.
    """
    problem = Problem.with_defaults(_flow(flow), tracers, **settings)
    chosen = _seeds(seed, seeds)
    runtime = Runtime("cpu")
    plan_batches(problem, {}, chosen[:1], runtime)
    return simulate_twin(problem, chosen, runtime)


@cpu_by_default()
@takes_settings(RuntimeSettings)
def run_filter(
    filter: object,
    tracks: Tracks,
    flow: str | Flow | Basis | None = None,
    *,
    at: Numbers | None = None,
    seed: int = 0,
    initial: Estimate | Ensemble | Numbers | None = None,
    keep_members: bool | None = None,
    **runtime: Any,
) -> Posterior:
    """Run a filter over tracks.

    Args:
        filter: A filter, or the name of one.
        tracks: The fixes of B runs.
        flow: A flow, its name or its basis alone. The filter sees as much of it as its `knows` allows.
        at: The increasing times at which estimates are kept. By default these are all the times of short tracks, and
            every whole time unit of long ones.
        seed: Run b of the batch draws the filter's noise from the seed `seed + b`.
        initial: What is known at the tracks' first time, in place of the filter's own start: members `[B, E, n]`, a
            mean `[B, n]`, an `Ensemble` or an `Estimate`, such as `posterior.at(-1)`. Without the batch axis it serves
            every run. A mean alone gets the filter's usual first spread. Gradients reach it.
        keep_members: Whether the result keeps the members, as its `ensemble`. By default it does for an
            `EnsembleFilter`, and not for `enkbf`. False saves memory, and `score` then takes the spread as Gaussian.
        **runtime: `device`, `dtype`, `backend` and `threads`.

    Returns:
        The estimates at those times.
    """
    _require_tracks(tracks)
    require_count("seed", seed, 0)
    if keep_members is not None:
        require_flag("keep_members", keep_members)
    checked = as_filter(catalog.make_filter(filter) if isinstance(filter, str) else filter)
    if isinstance(checked, Diagnostic):
        raise LagtorchError("free_run needs the truth, so it runs only in a benchmark.")
    given = _flow(flow)
    settings = Runtime(**runtime)
    check_applies(name_of(checked), checked, given)
    times = len(choose_times(tracks, at))
    kept = times * numbers_in_estimate(checked, state_size(checked, given), keep_members)
    require_room(checked, given, tracks, settings, kept, f"Keep fewer than these {times:,} times, with at=")
    return compute_posterior(checked, tracks, given, at, seed, settings, initial=initial, keep_members=keep_members)


@cpu_by_default()
@takes_settings(RuntimeSettings)
def smooth(model: str | LinearModel, tracks: Tracks, *, at: Numbers | None = None, **runtime: Any) -> Posterior:
    """Estimate a linear model's state from all the tracks, later ones too.

    Args:
        model: A linear model, a batch of one for each run, or the name of a linear flow.
        tracks: The fixes of B runs.
        at: The times at which estimates are kept, as in `run_filter`.
        **runtime: `device`, `dtype`, `backend` and `threads`.

    Returns:
        The exact mean and covariance at those times.
    """
    return run_filter(Smoother(), tracks, model, at=at, **runtime)


@cpu_by_default()
@takes_settings(RuntimeSettings)
def sample(
    model: str | LinearModel,
    tracks: Tracks,
    count: int = 1,
    *,
    at: Numbers | None = None,
    seed: int = 0,
    **runtime: Any,
) -> Tensor:
    """Draw paths of a linear model's state, given all the tracks.

    Args:
        model: A linear model, a batch of one for each run, or the name of a linear flow.
        tracks: The fixes of B runs.
        count: How many paths to draw for each run.
        at: The T times at which the paths are kept. By default they are all the times of the tracks.
        seed: Run b of the batch draws from the seed `seed + b`.
        **runtime: `device`, `dtype`, `backend` and `threads`.

    Returns:
        The coefficients, `[count, B, T, n]`.
    """
    require_count("count", count)
    _require_tracks(tracks)
    flow = _flow(model)
    smoother = Smoother()
    smoother.check(flow)
    times = tracks.times.numpy() if at is None else choose_times(tracks, at)
    settings = Runtime(**runtime)
    size = state_size(smoother, flow)
    # Each path is drawn at every step before it is cut down to the times.
    kept = (count * len(times) + tracks.steps) * size
    require_room(smoother, flow, tracks, settings, kept, "Lower count, or keep fewer times with at=")
    require_steps(f"Drawing {count:,} paths", count * tracks.steps, size, "Lower count")

    def draw(context: Context) -> Tensor:
        on_device = smoother.choose_model(context).to(context.device)
        schedule = Schedule(context.tracks)
        schedule.add_stops(times)
        steps = schedule.steps_at(times)
        paths = [sample_path(on_device, context, schedule, f"sample/{number}")[:, steps] for number in range(count)]
        return torch.stack(paths)

    return torch.cat(_in_batches(draw, smoother, flow, tracks, seed, settings), 1)


@cpu_by_default()
@takes_settings(RuntimeSettings)
def learn(
    basis: str | Flow | Basis,
    tracks: Tracks,
    *,
    interval: float = 0.01,
    rounds: int = 8,
    seed: int = 0,
    **runtime: Any,
) -> LinearModel:
    """Learn a linear stochastic model from tracks, as the filter `lsm` does.

    Args:
        basis: The modes to learn: a basis, or a flow or its name, of which only the basis is used.
        tracks: The fixes of B runs.
        interval: Learning uses fixes about this far apart in time.
        rounds: The most rounds of sampling a path and matching its statistics.
        seed: Run b of the batch draws from the seed `seed + b`.
        **runtime: `device`, `dtype`, `backend` and `threads`.

    Returns:
        The model, or a batch of B models if there are several runs.
    """
    learner = LearnedLSM(interval=interval, rounds=rounds)
    _require_tracks(tracks)
    modes = basis_of(_flow(basis))
    settings = Runtime(**runtime)
    require_room(learner, modes, tracks, settings)
    models = _in_batches(learner.choose_model, learner, modes, tracks, seed, settings)
    joined = {name: torch.cat([model.parameters()[name] for model in models]) for name in PARAMETERS}
    batch = models[0].replace(**joined)
    return batch if tracks.batch > 1 else batch.select(0)


@cpu_by_default()
@torch.no_grad()
def score(posterior: Posterior, twin: Twin) -> pd.DataFrame:
    """Score estimates against the truth, as a leaderboard does.

    Args:
        posterior: Estimates that include the times `twin.scored_times`.
        twin: The truth.

    Returns:
        One row for each seed, with its status and the scores that apply.
    """
    if len(posterior.mean) != len(twin.seeds):
        raise LagtorchError(f"The posterior has {len(posterior.mean)} runs, and the twin has {len(twin.seeds)} seeds.")
    steps = np.floor(np.asarray(posterior.times, float) / twin.problem.dt + 1e-6)
    if not np.isin(twin.problem.snapshots, steps).all():
        raise LagtorchError("The posterior lacks some of the scored times: compute it with at=twin.scored_times.")
    rows = []
    for row, seed in enumerate(twin.seeds):
        judge = Judge(twin, row, posterior.basis, posterior.equilibrium, posterior.members, "The posterior")
        for step in twin.problem.snapshots:
            index = int(np.searchsorted(steps, step))
            judge.add(step, estimate_to_score(posterior, index))
            if posterior.parameters:
                judge.add_parameters(step, parameters_at(posterior, index))
        scores = judge.finish()
        rows.append({"seed": seed, "status": judge.status, "rmse": math.nan} | scores)
    return pd.DataFrame(rows)


def _flow(flow: object) -> Given:
    return as_given(catalog.make_flow(flow) if isinstance(flow, str) else flow)


def _require_tracks(tracks: object) -> None:
    if not isinstance(tracks, Tracks):
        raise LagtorchError(f"Expected Tracks(times, positions) or a twin's .tracks, not {type(tracks).__name__}.")


def _seeds(seed: int, count: int) -> range:
    require_count("seed", seed, 0)
    require_count("seeds", count)
    return range(seed, seed + count)


def _in_batches(
    work: Callable[[Context], Result], filter: AnyFilter, flow: Given, tracks: Tracks, seed: int, runtime: Runtime
) -> list[Result]:
    """Call `work(context)` for the whole batch, or for each run where kernels take one at a time."""
    check_tracks(flow, tracks)
    seeds = _seeds(seed, tracks.batch)

    def on(runs: slice, report: Progress) -> Result:
        return work(make_context(filter, flow_for(flow, runs), tracks.select(runs), seeds[runs], runtime, report))

    return map_runs(on, filter, flow, tracks.batch, runtime)
