"""Skill on whole tracks that an estimate did not see, beside three baselines."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from lagtorch.drifters.model.learned import INTERVAL
from lagtorch.drifters.model.steps import Steps

FEWEST_TRACKS = 3
_MOST_TIMES = 500  # a long record is scored on a sample of its times
_MOST_STEPS = 20_000

# Given the numbers of the hidden tracks and some of their steps: the mean and variance [S, 2] of those velocities.
Predictor = Callable[[np.ndarray, Steps], tuple[np.ndarray, np.ndarray | None]]


@dataclass(frozen=True)
class HeldOut:
    tracks: np.ndarray  # numbers of the hidden tracks
    steps: Steps  # those of their steps that were scored
    predictions: dict[str, np.ndarray]  # [S, 2] for each method
    variance: np.ndarray | None  # [S, 2] of the model's prediction, with the tracer noise
    alone: int  # steps during which no other track reported

    def describe(self) -> dict[str, Any]:
        errors = {name: mean - self.steps.velocity for name, mean in self.predictions.items()}
        coverage = None
        if self.variance is not None:
            coverage = float(np.mean(np.abs(errors["model"]) <= INTERVAL * np.sqrt(self.variance)))
        return {
            "tracks": len(self.tracks),
            "steps": len(self.steps),
            "steps_alone": self.alone,
            "rmse": {name: float(np.sqrt((error**2).sum(axis=1).mean())) for name, error in errors.items()},
            "coverage_90": coverage,
        }


def why_not_held_out(steps: Steps, share: float) -> str | None:
    if share == 0:
        return "Skill was not measured, because holdout is 0."
    count = len(np.unique(steps.track))
    if count < FEWEST_TRACKS:
        return f"Skill was not measured: too few tracks to hold any out ({count} moving, and {FEWEST_TRACKS} needed)."
    return None


def hold_out(steps: Steps, share: float, seed: int, predictor: Predictor, period: float | None = None) -> HeldOut:
    """Hide that share of the tracks, and predict their steps from the rest. `period` is a periodic square's side."""
    random = np.random.default_rng(seed)
    tracks = np.unique(steps.track)
    hidden = np.sort(random.permutation(tracks)[: np.clip(round(share * len(tracks)), 1, len(tracks) - 2)])
    is_hidden = np.isin(steps.track, hidden)
    scored = _sample(steps.select(is_hidden), random)
    mean, variance = predictor(hidden, scored)
    simple, alone = baselines(steps.select(~is_hidden), scored, period)
    return HeldOut(hidden, scored, {**simple, "model": mean}, variance, alone)


def baselines(given: Steps, wanted: Steps, period: float | None = None) -> tuple[dict[str, np.ndarray], int]:
    """Zero, and the plain and 1/distance^2 weighted means of the given steps under way at each wanted step's middle.

    Where none is under way the means are zero too. The number of such steps comes second.
    """
    given = given.select(np.argsort(given.start))
    mean, weighted = np.zeros((2, len(wanted), 2))
    first = np.searchsorted(given.start, wanted.time - given.duration.max())
    last = np.searchsorted(given.start, wanted.time, side="right")
    alone = 0
    for index, time in enumerate(wanted.time):
        near = np.arange(first[index], last[index])
        near = near[given.end[near] > time]
        if not len(near):
            alone += 1
            continue
        offset = given.position[near] - wanted.position[index]
        if period:
            offset -= period * np.round(offset / period)
        distance2 = (offset**2).sum(axis=1)
        weights = 1 / distance2 if distance2.all() else distance2 == 0
        mean[index] = given.velocity[near].mean(axis=0)
        weighted[index] = weights @ given.velocity[near] / weights.sum()
    return {"zero": np.zeros_like(mean), "mean": mean, "inverse_distance": weighted}, alone


def _sample(steps: Steps, random: np.random.Generator) -> Steps:
    times = np.unique(steps.time)
    count = min(_MOST_TIMES, max(1, len(times) * _MOST_STEPS // len(steps)))
    return steps.select(np.isin(steps.time, random.permutation(times)[:count]))
