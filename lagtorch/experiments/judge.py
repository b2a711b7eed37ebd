"""Scores one seed's estimates against its truth, and gathers the `Outcome`."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import torch
from torch import Tensor

from lagtorch.experiments.estimate_files import LOWER, SPREAD, VELOCITY, fields_of, fourier_modes, paired
from lagtorch.experiments.series import WindowSeries, energy_series, model_series
from lagtorch.experiments.twin import Twin
from lagtorch.filters.base import ModelFile
from lagtorch.filters.estimates import Ensemble, Estimate, check_spread, ensemble_behind
from lagtorch.filters.plugins import is_built_in
from lagtorch.filters.runner import Run
from lagtorch.flows.basis import Basis
from lagtorch.flows.linear import LinearModel
from lagtorch.scores.grid import file_grid
from lagtorch.scores.information import relative_error
from lagtorch.scores.parameters import ParameterScorer
from lagtorch.scores.scorer import Scorer, has_diverged


@dataclass
class Outcome:
    """How one filter did on one seed.

    Attributes:
        seed: The seed.
        status: "ok", "diverged" or "failed".
        truth: The fingerprint of the truth.
        seconds: The time for learning and filtering, without scoring or compiling. On the fused back end it is
            processor time, and on the others the seed's share of its batch's elapsed time.
        backend: The back end that ran.
        device: Where it ran.
        looks_ahead: Whether the estimates depend on later tracks of the scored record. None after a failure.
        error: What the filter raised, in one line.
        scores: By name.
        series: Small arrays for figures, which are stored for every seed.
        detail: Larger ones, which are stored for the first seed.
        model: What the filter learned.
        model_runs: The single states that were stepped while filtering, over the steps of the record. None if the
            filter never stepped the equations, or the seed did not finish.
        fields: The estimates on the grid of truth.nc, `[time, y, x]` by name, if they were asked for.
    """

    seed: int
    status: str
    truth: str
    seconds: float = math.nan
    backend: str = ""
    device: str = ""
    looks_ahead: bool | None = None
    error: str | None = None
    scores: dict[str, float] = field(default_factory=dict)
    series: dict[str, np.ndarray] = field(default_factory=dict)
    detail: dict[str, np.ndarray] = field(default_factory=dict)
    model: ModelFile | None = None
    model_runs: float | None = None
    fields: dict[str, np.ndarray] = field(default_factory=dict)


class Judge:
    """Scores the estimates of one seed as they come, so that none needs to be kept. It stops at one that has diverged.

    Args:
        twin: Holds the truth.
        place: The seed's place in the twin, and in each batch of estimates.
        basis: That of the estimates.
        equilibrium: The long-run distribution of the filter's own model, for the whole batch, if it has one.
        members: The size of the ensemble that the spread comes from. It is infinite if there is none.
        author: If given, a spread that cannot be one is refused under this name.
        keep_fields: Whether the outcome is to hold the scored estimates, as `fields`.
    """

    def __init__(
        self,
        twin: Twin,
        place: int,
        basis: Basis,
        equilibrium: Estimate | None,
        members: float,
        author: str | None,
        keep_fields: bool = False,
    ) -> None:
        problem = twin.problem
        self._twin = twin
        self._place = place
        self._author = author
        self._prior = None if equilibrium is None else equilibrium.select(place)
        self._scored = {step: index for index, step in enumerate(problem.snapshots)}
        self._window = WindowSeries(twin.basis, basis, problem.window, members)
        truth = twin.states_at(problem.snapshots)[place]
        self._scorer = Scorer(
            truth, twin.basis, problem.flow.parts, basis, self._prior, members, twin.later_states[place]
        )
        self._on_grid = (
            partial(fields_of, basis=basis, truth_basis=twin.basis, members=members) if keep_fields else None
        )
        self._fields: dict[int, dict[str, np.ndarray]] = {}
        self._parameters: ParameterScorer | None = None
        self.status = "ok"

    def add(self, step: int, batch: Estimate | Ensemble, forecast: Tensor | None = None) -> None:
        """Take the batch's estimate at one of the model's steps, and the mean `[B, n]` that was forecast from it."""
        estimate = (ensemble_behind(batch) or batch).select(self._place)
        if self.status != "ok" or has_diverged(estimate):
            self.status = "diverged"
            return
        if self._author is not None:
            check_spread(self._author, estimate)
        self._window.add(step, estimate)
        if step in self._scored:
            self._scorer.add(self._scored[step], estimate)
            if self._on_grid is not None:
                self._fields[step] = self._on_grid(estimate)
            if forecast is not None:
                self._scorer.add_forecast(self._scored[step], Estimate(forecast).select(self._place).mean)

    def add_parameters(self, step: int, batch: Mapping[str, Tensor]) -> None:
        """Take each member's value `[B, E, ...]` of each of the flow's options that the filter learns."""
        problem = self._twin.problem
        self._parameters = self._parameters or ParameterScorer(problem.flow.parameter_values())
        self._parameters.add(step * problem.dt, {name: values[self._place] for name, values in batch.items()})

    def finish(self) -> dict[str, float]:
        """Settle the status after the last estimate, and give the scores. A seed that has diverged has none."""
        if self.status == "ok" and self._scorer.has_run_away():
            self.status = "diverged"
        if self.status != "ok":
            return {}
        last = self._twin.problem.snapshots[-1] * self._twin.problem.dt
        return self._scorer.scores() | ({} if self._parameters is None else self._parameters.scores(last))

    def outcome(self, run: Run, seconds: float, model_runs: float | None, looks_ahead: bool) -> Outcome:
        """Gather the scores, the series for figures, and what the filter of this run has learned."""
        scores = self.finish()
        seed = self._twin.seeds[self._place]
        truth = self._twin.fingerprints[self._place]
        outcome = Outcome(seed, self.status, truth, seconds, run.context.backend, str(run.context.device), looks_ahead)
        if self.status == "ok":
            outcome.scores = scores
            outcome.model_runs = model_runs
            outcome.series = self._scorer.series() | {"scored_times": self._twin.scored_times.float().numpy()}
            if self._parameters is not None:
                outcome.series |= self._parameters.series()
            outcome.detail = self._window.arrays()
            if in_order := [self._fields[step] for step in sorted(self._fields)]:
                outcome.fields = {name: np.stack([fields[name] for fields in in_order]) for name in in_order[0]}
            outcome.model = run.filter.learned(self._place)
            self._describe_learning(outcome, run)
        return outcome

    def _describe_learning(self, outcome: Outcome, run: Run) -> None:
        history = [model.select(self._place).to(torch.device("cpu")) for model in run.filter.learned_models()]
        if history:
            outcome.detail |= model_series(history[-1])
            self._score_parameters(outcome, history)
            if is_built_in(run.filter):
                self._twin.learned[outcome.seed, run.filter.recipe] = history
        elif outcome.model is not None and self._prior is not None:
            outcome.detail |= energy_series(run.basis, self._prior)

    def _score_parameters(self, outcome: Outcome, history: list[LinearModel]) -> None:
        truth = self._twin.problem.flow.linear_model
        if truth is None or truth.basis != history[-1].basis:
            return
        for score, name in (("error_d", "damping"), ("error_sigma", "sigma")):
            errors = [relative_error(model.parameters()[name], truth.parameters()[name]) for model in history]
            outcome.series[score] = np.array(errors)
            outcome.scores[score] = errors[-1]


def judge_fields(twin: Twin, fields: dict[str, np.ndarray]) -> Outcome:
    """Score the estimates of a twin's one seed that are given on the grid of truth.nc, as `[time, y, x]` by name."""
    problem = twin.problem
    velocity, spread, lower = (paired(fields, names) for names in (VELOCITY, SPREAD, LOWER))
    assert velocity is not None
    layers = velocity[:, None] if lower is None else torch.stack([velocity, lower], 1)
    basis, means = fourier_modes(layers, twin.basis.max_wavenumber)
    # A velocity alone does not tell one kind of wave from another.
    parts = {name: part for name, part in problem.flow.parts.items() if not part.kinds}
    scorer = Scorer(twin.states_at(problem.snapshots)[0], twin.basis, parts, basis, grid=file_grid(twin.basis))
    scorer.add_fields(means, velocity, spread, lower)
    if scorer.has_run_away():
        return Outcome(twin.seeds[0], "diverged", twin.fingerprints[0])
    window = WindowSeries(twin.basis, basis, problem.window)
    for step, mean in zip(problem.snapshots, means, strict=True):
        window.add(step, Estimate(mean))
    series = scorer.series() | {"scored_times": twin.scored_times.float().numpy()}
    detail = window.arrays() if np.isin(problem.snapshots, problem.window).any() else {}
    return Outcome(twin.seeds[0], "ok", twin.fingerprints[0], scores=scorer.scores(), series=series, detail=detail)
