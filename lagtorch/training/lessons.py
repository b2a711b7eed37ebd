"""The experiments that a filter is trained for, and its scores on their tuning seeds."""

from functools import cached_property
from typing import Any

import numpy as np
import torch

from lagtorch import api
from lagtorch.config.settings import RuntimeSettings, ScenarioSettings
from lagtorch.errors import LagtorchError
from lagtorch.experiments.experiment import Experiment
from lagtorch.experiments.progress import Quiet
from lagtorch.experiments.run import Setup
from lagtorch.experiments.stored.objects import plain
from lagtorch.experiments.twin import Twin, simulate_twin, tracks_of
from lagtorch.results.rows import FIRST_TUNING_SEED
from lagtorch.tracers.tracks import Tracks
from lagtorch.training import processes
from lagtorch.training.recipe import Recipe


class Lesson:
    """One experiment of a training.

    Attributes:
        name: The experiment's name.
        problem: Its flow, and how that is observed.
        runtime: Its device and precision.
    """

    def __init__(self, experiment: Experiment, recipe: Recipe) -> None:
        setup = Setup(experiment, Quiet(), processes.count_here(), with_filters=False)
        self.name = experiment.name
        self.problem = setup.problem
        self.runtime = setup.runtime
        self._experiment = experiment
        self._seeds = range(FIRST_TUNING_SEED, FIRST_TUNING_SEED + recipe.validation_seeds)
        intervals = self.problem.fixes - 1
        if recipe.cycles > intervals:
            raise LagtorchError(f"cycles={recipe.cycles} is more than a record's {intervals} intervals between fixes.")

    def describe(self) -> dict[str, Any]:
        """Give all that the truths and the fixes depend on, as plain values."""
        experiment = self._experiment
        settings = ScenarioSettings.values_in(experiment) | {"assumed": dict(experiment.assumed)}
        return plain({"experiment": self.name, "flow": experiment.flow.settings} | settings)

    def blank_tracks(self) -> Tracks:
        """Give tracks with the experiment's times, tracers and errors, but in which nothing moves."""
        return tracks_of(self.problem, np.zeros((1, 2, self.problem.tracers, 2)))

    @cached_property
    def _twin(self) -> Twin:
        return simulate_twin(self.problem, self._seeds, self.runtime)

    @torch.no_grad()
    def validate(self, filter: object) -> float:
        """Give the filter's mean `rmse` on the tuning seeds. It is NaN if one of them diverged."""
        twin = self._twin
        runtime = RuntimeSettings.values_in(self._experiment)
        runtime["threads"] = self.runtime.threads
        flow = self.problem.filter_flow
        posterior = api.run_filter(filter, twin.tracks, flow, at=twin.scored_times, seed=twin.seeds[0], **runtime)
        return float(api.score(posterior, twin)["rmse"].mean(skipna=False))
