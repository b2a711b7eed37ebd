"""The functions for notebooks and scripts. They need no Hydra, store nothing, and take NumPy arrays or tensors.

`runtime` stands for the keywords `device`, `dtype`, `backend` and `threads`, which mean what they do in a run.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from lagtorch import catalog
from lagtorch.errors import LagtorchError, require_count
from lagtorch.experiments.evaluate import evaluate
from lagtorch.experiments.offline import score_posterior
from lagtorch.experiments.preflight import check_filter, plan_batches
from lagtorch.experiments.problem import Problem
from lagtorch.experiments.twin import Diagnostic, Twin, simulate_twin
from lagtorch.filters.base import Context
from lagtorch.filters.learned.lsm import LearnedLSM
from lagtorch.filters.linear.smoother import Smoother, sample_path
from lagtorch.filters.posterior import Posterior, check_batch, choose_times, compute_posterior, flow_for
from lagtorch.filters.runner import make_context, map_runs
from lagtorch.flows.basis import Basis
from lagtorch.flows.flow import Flow
from lagtorch.flows.linear import PARAMETERS, LinearModel
from lagtorch.parallel import Progress
from lagtorch.runtime import Runtime
from lagtorch.tracers.tracks import Tracks

_OWN_FLOW_PROTOCOL = {"duration": 400, "dt": 0.002, "tracer_noise": 0.25}


def _flow(flow: Any) -> Any:
    return catalog.make_flow(flow) if isinstance(flow, str) else flow


def _filter(filter: Any) -> Any:
    return catalog.make_filter(filter) if isinstance(filter, str) else filter


def _require_tracks(tracks: object) -> None:
    if not isinstance(tracks, Tracks):
        raise LagtorchError(f"Expected Tracks(times, positions) or a twin's .tracks, not {type(tracks).__name__}.")


def _problem(flow: str | Flow, tracers: int, **given: float | None) -> Problem:
    defaults = catalog.flow_settings(flow) if isinstance(flow, str) else _OWN_FLOW_PROTOCOL
    return Problem(
        _flow(flow), tracers, **{key: defaults[key] if value is None else value for key, value in given.items()}
    )


def _seeds(seed: int, count: int) -> list[int]:
    require_count("seed", seed, 0)
    require_count("seeds", count)
    return list(range(seed, seed + count))


def _in_batches(work: Any, filter: Any, flow: Any, tracks: Tracks, seed: int, runtime: Runtime) -> list[Any]:
    """`work(context)` for the whole batch, or for each run where kernels take one at a time."""
    _require_tracks(tracks)
    check_batch(flow, tracks)
    seeds = _seeds(seed, tracks.batch)

    def on(runs: slice, report: Progress) -> Any:
        return work(make_context(filter, flow_for(flow, runs), tracks.select(runs), seeds[runs], runtime, report))

    return map_runs(on, filter, flow, tracks.batch, runtime)


def simulate(
    flow: str | Flow,
    tracers: int = 6,
    *,
    seed: int = 0,
    seeds: int = 1,
    duration: float | None = None,
    dt: float | None = None,
    tracer_noise: float | None = None,
) -> Twin:
    """The truths and tracks that a run would use for these seeds.

    A flow's name brings its protocol. An object gets duration 400, dt 0.002 and tracer noise 0.25.
    """
    problem = _problem(flow, tracers, duration=duration, dt=dt, tracer_noise=tracer_noise)
    chosen, runtime = _seeds(seed, seeds), Runtime("cpu")
    plan_batches(problem, [], chosen, runtime)
    return simulate_twin(problem, chosen, runtime)


def run_filter(
    filter: Any,
    tracks: Tracks,
    flow: str | Flow | Basis | None = None,
    *,
    at: Any = None,
    seed: int = 0,
    **runtime: Any,
) -> Posterior:
    """Run a filter, given by name or as an object. It sees as much of `flow` as its `knows` allows.

    Estimates are kept at the times `at`: by default at every step of short tracks, and at every time unit of long
    ones. Run b of the batch draws its noise from seed `seed + b`.
    """
    _require_tracks(tracks)
    require_count("seed", seed, 0)
    filter = _filter(filter)
    if isinstance(filter, Diagnostic):
        raise LagtorchError("free_run needs the truth, so it runs only in a benchmark.")
    return compute_posterior(filter, tracks, _flow(flow), at, seed, Runtime(**runtime))


def smooth(model: str | LinearModel, tracks: Tracks, *, at: Any = None, **runtime: Any) -> Posterior:
    """The state of a linear model given all the tracks."""
    return run_filter(Smoother(), tracks, model, at=at, **runtime)


def sample(
    model: str | LinearModel, tracks: Tracks, count: int = 1, *, at: Any = None, seed: int = 0, **runtime: Any
) -> Tensor:
    """`count` paths of a linear model's state given all the tracks, [count, B, T, n]: at every time, or those `at`."""
    require_count("count", count)
    _require_tracks(tracks)
    flow, smoother = _flow(model), Smoother()
    smoother.check(flow)
    steps = slice(None) if at is None else tracks.steps_at(choose_times(tracks, at))

    def draw(context: Context) -> Tensor:
        own = smoother.choose_model(context).to(context.device)
        return torch.stack([sample_path(own, context, f"sample/{number}")[:, steps] for number in range(count)])

    return torch.cat(_in_batches(draw, smoother, flow, tracks, seed, Runtime(**runtime)), 1)


def learn(
    basis: str | Flow | Basis,
    tracks: Tracks,
    *,
    interval: float = 0.01,
    rounds: int = 8,
    seed: int = 0,
    **runtime: Any,
) -> LinearModel:
    """The linear model that `lsm` learns from the tracks, on a basis or a flow's modes. Several runs give a batch."""
    flow = _flow(basis)
    modes, learner = flow if isinstance(flow, Basis) else flow.basis, LearnedLSM(interval=interval, rounds=rounds)
    models = _in_batches(learner.choose_model, learner, modes, tracks, seed, Runtime(**runtime))
    batch = models[0].replace(**{name: torch.cat([getattr(model, name) for model in models]) for name in PARAMETERS})
    return batch if tracks.batch > 1 else batch.select(0)


def score(posterior: Posterior, twin: Twin) -> pd.DataFrame:
    """One row for each seed: its status and the scores that apply."""
    rows = zip(twin.seeds, score_posterior(posterior, twin), strict=True)
    return pd.DataFrame([{"seed": seed, "status": "ok" if row else "diverged", **(row or {})} for seed, row in rows])


def run_benchmark(
    experiment: str | Flow,
    filters: str | Sequence[Any] | Mapping[str, Any] | None = None,
    *,
    tracers: int | None = None,
    seed: int = 0,
    seeds: int = 4,
    duration: float | None = None,
    dt: float | None = None,
    tracer_noise: float | None = None,
    **runtime: Any,
) -> pd.DataFrame:
    """Simulate, filter and score as `python -m lagtorch` does, and return one row for each filter and seed.

    `experiment` is the name of an experiment or a flow, or a flow. `filters` are names or objects, or a dict that names
    the objects; by default an experiment's own.
    """
    flow, default_tracers = experiment, 6
    if isinstance(experiment, str) and experiment not in set(catalog.names("flow")) - set(catalog.names("experiment")):
        flow, own_filters, default_tracers = catalog.experiment(experiment)
        filters = own_filters if filters is None else filters
    if not filters:
        raise LagtorchError("Name the filters to run, such as filters=['enkbf', 'lsm'].")
    problem = _problem(
        flow, default_tracers if tracers is None else tracers, duration=duration, dt=dt, tracer_noise=tracer_noise
    )
    named, where = _named_filters(filters), Runtime(**runtime)
    for name, filter in named.items():
        check_filter(name, filter, problem, where)
    rows: dict[str, list[dict[str, Any]]] = {name: [] for name in named}
    for batch in plan_batches(problem, list(named.values()), _seeds(seed, seeds), where):
        twin = simulate_twin(problem, batch, where)
        for name, filter in named.items():
            for each in evaluate(filter, twin, where):
                key = {"tracers": problem.tracers, "filter": name, "seed": each.seed}
                rows[name].append(
                    key | {"status": each.status, "truth": each.truth, "seconds": each.seconds} | each.scores
                )
    return pd.DataFrame([row for own in rows.values() for row in own])


def _named_filters(filters: Any) -> dict[str, Any]:
    if isinstance(filters, Mapping):
        return {name: _filter(filter) for name, filter in filters.items()}
    listed = [filters] if isinstance(filters, str) or not isinstance(filters, Sequence) else filters
    named = {filter if isinstance(filter, str) else type(filter).__name__: _filter(filter) for filter in listed}
    if len(named) < len(listed):
        raise LagtorchError("Two of the filters have the same name. Pass a dict that gives each its own.")
    return named
