"""The scoring of one run of a filter against its twin's truth."""

from dataclasses import dataclass, field

import numpy as np
import torch

from lagtorch.experiments.series import WindowSeries, model_series
from lagtorch.experiments.twin import Twin
from lagtorch.filters.base import ModelFile
from lagtorch.filters.estimates import Estimate, Snapshot, check_spread
from lagtorch.filters.plugins import is_built_in, name_of
from lagtorch.filters.runner import Run
from lagtorch.flows.basis import Basis
from lagtorch.flows.linear import LinearModel
from lagtorch.scores.information import relative_error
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
    """

    seed: int
    status: str
    truth: str
    seconds: float
    backend: str
    device: str
    looks_ahead: bool | None = None
    error: str | None = None
    scores: dict[str, float] = field(default_factory=dict)
    series: dict[str, np.ndarray] = field(default_factory=dict)
    detail: dict[str, np.ndarray] = field(default_factory=dict)
    model: ModelFile | None = None


def make_scorer(twin: Twin, row: int, basis: Basis, equilibrium: Estimate | None, members: float) -> Scorer:
    """Make the scorer of one row of a twin, for a filter with this basis, equilibrium law and number of members."""
    problem = twin.problem
    truth = twin.states_at(problem.snapshots)[row]
    prior = None if equilibrium is None else equilibrium.select(row)
    return Scorer(truth, twin.basis, problem.flow.parts, basis, prior, members, twin.later_states[row])


class Judge:
    """Follows one row of a run's batch. It is made at the first snapshot, when the filter has finished learning."""

    def __init__(self, run: Run, twin: Twin, row: int) -> None:
        self.run = run
        self.twin = twin
        self.row = row
        self.diverged = False
        self.scorer = make_scorer(twin, row, run.basis, run.filter.equilibrium, run.filter.members)
        self.window = WindowSeries(twin.basis, run.basis, len(twin.problem.window))

    def add(self, snapshot: Snapshot, scored: int | None, frame: int | None) -> None:
        """Take a snapshot, which is for the scored time of this index, the window's frame of this index, or both."""
        estimate = snapshot.estimate.select(self.row)
        self.diverged |= has_diverged(estimate)
        if self.diverged:
            return
        if not is_built_in(self.run.filter):
            check_spread(name_of(self.run.filter), estimate)
        if scored is not None:
            self.scorer.add(scored, estimate)
            if snapshot.forecast is not None:
                self.scorer.add_forecast(scored, Estimate(snapshot.forecast).select(self.row).mean)
        if frame is not None:
            self.window.add(frame, estimate)

    def outcome(self, seconds: float, looks_ahead: bool) -> Outcome:
        """Gather the scores, after the last snapshot."""
        context = self.run.context
        outcome = Outcome(
            seed=self.twin.seeds[self.row],
            status="diverged" if self.diverged else "ok",
            truth=self.twin.fingerprints[self.row],
            seconds=seconds,
            backend=context.backend,
            device=str(context.device),
            looks_ahead=looks_ahead,
        )
        if not self.diverged:
            outcome.scores = self.scorer.scores()
            outcome.series = self.scorer.series() | {"scored_times": self.twin.scored_times.float().numpy()}
            outcome.detail = self.window.arrays()
            outcome.model = self.run.filter.learned(self.row)
            self._describe_learning(outcome)
        return outcome

    def _describe_learning(self, outcome: Outcome) -> None:
        filter = self.run.filter
        history = [model.select(self.row).to(torch.device("cpu")) for model in filter.learned_models()]
        if history:
            outcome.detail |= model_series(history[-1])
            self._score_parameters(outcome, history)
            if is_built_in(filter):
                self.twin.learned[outcome.seed, filter.recipe] = history
        elif outcome.model is not None and filter.equilibrium is not None:
            outcome.detail |= _energy_series(self.run.basis, filter.equilibrium.select(self.row))

    def _score_parameters(self, outcome: Outcome, history: list[LinearModel]) -> None:
        truth = self.twin.problem.flow.linear_model
        if truth is None or truth.basis != history[-1].basis:
            return
        for score, name in (("error_d", "damping"), ("error_sigma", "sigma")):
            errors = [relative_error(model.parameters()[name], truth.parameters()[name]) for model in history]
            outcome.series[score] = np.array(errors)
            outcome.scores[score] = errors[-1]


def _energy_series(basis: Basis, equilibrium: Estimate) -> dict[str, np.ndarray]:
    """Give each mode's energy under one run's equilibrium law."""
    spread = equilibrium.spread
    if spread is None:
        return {}
    variances = spread.diagonal() if spread.ndim == 2 else spread
    by_mode = variances[len(basis.mean_axes) :].reshape(-1, 2).sum(1)
    return {"energy": by_mode.numpy() * basis.squared_speeds}
