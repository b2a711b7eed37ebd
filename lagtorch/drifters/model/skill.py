"""Skill on whole tracks that an estimate did not see, beside three baselines."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypedDict

import numpy as np

from lagtorch.drifters.model.learned.calibration import INTERVAL
from lagtorch.drifters.model.steps import DrifterSteps

FEWEST_TRACKS = 3
_MOST_TIMES = 500  # a long record is scored on a sample of its times
_MOST_STEPS = 20_000
_DISTANCE_GROUPS = 8
_SMALLEST_GROUP = 20

Predictions = dict[str, np.ndarray]  # the velocities [S, 2] by each method
# Given the numbers of the hidden tracks and some of their steps: the mean and variance [S, 2] of those velocities.
Predictor = Callable[[np.ndarray, DrifterSteps], tuple[np.ndarray, np.ndarray | None]]


class Scores(TypedDict):
    """The skill on some held-out steps, as summary.json holds it."""

    steps: int
    rmse: dict[str, float]
    coverage_90: float | None


class ScoresAtDistance(Scores):
    """The same for steps that are about equally far from the nearest other track."""

    distance: float


class Skill(Scores):
    """The skill on all held-out steps."""

    tracks: int
    steps_alone: int
    by_distance: list[ScoresAtDistance]
    rmse_without: dict[str, float]


@dataclass(frozen=True)
class HeldOut:
    """The predictions for S steps of the tracks that were hidden."""

    tracks: np.ndarray  # the numbers of the hidden tracks
    steps: DrifterSteps
    predictions: Predictions
    variance: np.ndarray | None  # [S, 2] of the model's prediction, with the tracer noise
    distance: np.ndarray  # [S] to the nearest other track at that time; infinite if none reported
    without: Predictions = field(default_factory=dict)  # by the model without its background, or without its wind

    def describe(self) -> Skill:
        """Score the predictions."""
        groups = [
            ScoresAtDistance(distance=float(np.median(self.distance[group])), **self._score(group))
            for group in self.distance_groups()
        ]
        alone = int(np.isinf(self.distance).sum())
        scores = self._score(np.arange(len(self.steps)))
        without = {name: _rmse(mean - self.steps.velocity) for name, mean in self.without.items()}
        return Skill(tracks=len(self.tracks), steps_alone=alone, **scores, by_distance=groups, rmse_without=without)

    def distance_groups(self) -> list[np.ndarray]:
        """Sort the steps that had company by their distance from it, into groups of equal size."""
        order = np.argsort(self.distance, kind="stable")[: np.isfinite(self.distance).sum()]
        count = min(len(order) // _SMALLEST_GROUP, _DISTANCE_GROUPS)
        return np.array_split(order, count) if count else []

    def _score(self, group: np.ndarray) -> Scores:
        errors = {name: (mean - self.steps.velocity)[group] for name, mean in self.predictions.items()}
        rmse = {name: _rmse(error) for name, error in errors.items()}
        coverage = None
        if self.variance is not None:
            coverage = float(np.mean(np.abs(errors["model"]) <= INTERVAL * np.sqrt(self.variance[group])))
        return Scores(steps=len(group), rmse=rmse, coverage_90=coverage)


def why_not_held_out(steps: DrifterSteps, share: float) -> str | None:
    """Say why this share of the tracks cannot be held out, or return None if it can."""
    if share == 0:
        return "Skill was not measured, because holdout is 0."
    count = len(np.unique(steps.track))
    if count < FEWEST_TRACKS:
        return f"Skill was not measured: too few tracks to hold any out ({count} moving, and {FEWEST_TRACKS} needed)."
    return None


def hold_out(
    steps: DrifterSteps, share: float, seed: int, predictor: Predictor, period: float | None = None
) -> HeldOut:
    """Hide a share of the tracks, and predict their steps from the rest.

    Args:
        steps: The whole record.
        share: Of the tracks. At least one is hidden, and at least two are kept.
        seed: It chooses the tracks.
        predictor: The estimate to score.
        period: The side of the square, if the plane is periodic.

    Returns:
        The predictions of the estimate and of the baselines.
    """
    random = np.random.default_rng(seed)
    tracks = np.unique(steps.track)
    hidden = np.sort(random.permutation(tracks)[: np.clip(round(share * len(tracks)), 1, len(tracks) - 2)])
    is_hidden = np.isin(steps.track, hidden)
    scored = _sample(steps.select(is_hidden), random)
    mean, variance = predictor(hidden, scored)
    simple, distance = baselines(steps.select(~is_hidden), scored, period)
    return HeldOut(hidden, scored, simple | {"model": mean}, variance, distance)


def baselines(given: DrifterSteps, wanted: DrifterSteps, period: float | None = None) -> tuple[Predictions, np.ndarray]:
    """Predict zero, and two means of the given steps that are under way at the middle of each wanted step.

    One mean is plain, and the other is weighted by 1 / distance^2. Where no step is under way, both are zero.

    Returns:
        The predictions, and the distance `[S]` to the nearest step that they used.
    """
    given = given.select(np.argsort(given.start, kind="stable"))
    mean, weighted = np.zeros((2, len(wanted), 2))
    nearest = np.full(len(wanted), np.inf)
    first = np.searchsorted(given.start, wanted.time - given.span.max())
    last = np.searchsorted(given.start, wanted.time, side="right")
    for index, time in enumerate(wanted.time):
        near = np.arange(first[index], last[index])
        near = near[given.end[near] > time]
        if not len(near):
            continue
        offset = given.position[near] - wanted.position[index]
        if period:
            offset -= period * np.round(offset / period)
        distance2 = (offset**2).sum(axis=1)
        weights = 1 / distance2 if distance2.all() else distance2 == 0
        mean[index] = given.velocity[near].mean(axis=0)
        weighted[index] = weights @ given.velocity[near] / weights.sum()
        nearest[index] = np.sqrt(distance2.min())
    return {"zero": np.zeros_like(mean), "mean": mean, "inverse_distance": weighted}, nearest


def _rmse(error: np.ndarray) -> float:
    return float(np.sqrt((error**2).sum(axis=1).mean()))


def _sample(steps: DrifterSteps, random: np.random.Generator) -> DrifterSteps:
    times = np.unique(steps.time)
    count = min(_MOST_TIMES, max(1, len(times) * _MOST_STEPS // len(steps)))
    return steps.select(np.isin(steps.time, random.permutation(times)[:count]))
