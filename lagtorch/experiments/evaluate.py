"""Run a filter on a twin experiment's tracks and score it against the truth."""

import math
import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from lagtorch.experiments.series import WindowSeries, model_series
from lagtorch.experiments.twin import Diagnostic, Twin
from lagtorch.filters.base import Estimate
from lagtorch.filters.runner import Run, make_context, map_runs
from lagtorch.flows.linear import LinearModel
from lagtorch.kernels.jit import working_clock
from lagtorch.parallel import Progress
from lagtorch.runtime import Runtime
from lagtorch.scores.information import relative_error
from lagtorch.scores.scorer import Scorer, is_sound, mean_and_spread


@dataclass
class Outcome:
    """One filter on one seed.

    `seconds` covers learning and filtering, not scoring. It is processor time, less compilation, on the fused back end,
    and the seed's share of its batch's elapsed time on the others.
    """

    seed: int
    status: str
    truth: str
    seconds: float
    backend: str
    scores: dict[str, float] = field(default_factory=dict)
    series: dict[str, np.ndarray] = field(default_factory=dict)
    detail: dict[str, np.ndarray] = field(default_factory=dict)
    model: dict[str, Any] | None = None


class _Judge:
    """Follows one run of a batch."""

    def __init__(self, run: Run, twin: Twin, row: int) -> None:
        self.run, self.twin, self.row, self.diverged = run, twin, row, False
        problem, prior = twin.problem, getattr(run.filter, "equilibrium", None)
        equilibrium = mean_and_spread(prior, row) if prior else None
        truth, parts = twin.states_at(problem.snapshots)[row], getattr(problem.flow, "parts", {})
        self.scorer = Scorer(truth, twin.basis, parts, run.basis, equilibrium, getattr(run.filter, "members", math.inf))
        self.window = WindowSeries(twin.basis, run.basis, len(problem.window))

    def add(self, estimate: Estimate, snapshot: int | None, frame: int | None) -> None:
        mean, spread = mean_and_spread(estimate, self.row)
        self.diverged |= not is_sound(mean, spread)
        if not self.diverged:
            if snapshot is not None:
                self.scorer.add(snapshot, mean, spread)
            if frame is not None:
                self.window.add(frame, mean, spread)

    def outcome(self, seconds: float) -> Outcome:
        seed, truth, backend = self.twin.seeds[self.row], self.twin.fingerprints[self.row], self.run.context.backend
        if self.diverged:
            return Outcome(seed, "diverged", truth, seconds, backend)
        scores, pit = self.scorer.finish()
        outcome = Outcome(seed, "ok", truth, seconds, backend, scores, detail=self.window.arrays())
        if pit is not None:
            outcome.series["pit"] = pit
        self._describe_learning(outcome)
        return outcome

    def _describe_learning(self, outcome: Outcome) -> None:
        filter, flow = self.run.filter, self.twin.problem.flow
        if not hasattr(filter, "learned"):
            return
        outcome.model = filter.learned(self.row)
        if not isinstance(getattr(filter, "model", None), LinearModel):
            return
        history = [model.select(self.row).to(torch.device("cpu")) for model in filter.history or [filter.model]]
        outcome.detail |= model_series(history[-1])
        if hasattr(filter, "recipe"):
            self.twin.learned[outcome.seed, filter.recipe] = history
        if isinstance(flow, LinearModel) and flow.basis == history[-1].basis:
            for score, name in (("error_d", "damping"), ("error_sigma", "sigma")):
                errors = [relative_error(getattr(model, name), getattr(flow, name)) for model in history]
                outcome.series[score], outcome.scores[score] = np.array(errors), errors[-1]


@torch.no_grad()
def _evaluate_batch(filter: Any, twin: Twin, runtime: Runtime, report: Progress) -> list[Outcome]:
    problem = twin.problem
    run = Run(filter, make_context(filter, problem.flow, twin.tracks, twin.seeds, runtime, report))
    if isinstance(filter, Diagnostic):
        run.filter.twin = twin
    snapshots, frames = ({step: i for i, step in enumerate(s.tolist())} for s in (problem.snapshots, problem.window))
    steps = sorted(snapshots | frames)
    judges: list[_Judge] = []
    clock = working_clock if run.context.backend == "fused" else time.perf_counter
    seconds, resumed = 0.0, clock()
    for index, estimate in run.estimates(twin.tracks.times.numpy()[steps]):
        seconds += clock() - resumed
        judges = judges or [_Judge(run, twin, row) for row in range(len(twin.seeds))]
        for judge in judges:
            judge.add(estimate, snapshots.get(steps[index]), frames.get(steps[index]))
        if all(judge.diverged for judge in judges):
            break
        resumed = clock()
    outcomes = [judge.outcome(seconds / len(judges)) for judge in judges]
    report(1.0)
    return outcomes


def evaluate(filter: Any, twin: Twin, runtime: Runtime, progress: Progress | None = None) -> list[Outcome]:
    """One outcome for each seed. Divergence is a status; an exception of the filter's is raised."""

    def work(runs: slice, report: Progress) -> list[Outcome]:
        return _evaluate_batch(filter, twin.select(twin.seeds[runs]), runtime, report)

    results = map_runs(work, filter, twin.problem.flow, len(twin.seeds), runtime, progress)
    return [outcome for outcomes in results for outcome in outcomes]
