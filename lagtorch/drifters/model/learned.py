"""The flow anywhere, from a learned model and the steps near the place and time in question."""

import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from scipy.stats import norm

from lagtorch.drifters.model.conditioning import Conditioned, Prediction
from lagtorch.drifters.model.model import BandModel
from lagtorch.drifters.model.neighbours import Cells, Neighbours
from lagtorch.drifters.model.steps import Steps
from lagtorch.parallel import Progress, map_in_threads, silent

COVERAGE = 0.9
INTERVAL = float(norm.ppf((1 + COVERAGE) / 2))  # half-width in standard deviations

_CELL_CAPACITY = 80
_POINTS_BETWEEN_REPORTS = 8192
_FEWEST_NEIGHBOURS, _MOST_NEIGHBOURS = 192, 400
_FOLDS, _MOST_TRIALS, _FEWEST_ERRORS = 5, 150, 40


class LearnedField:
    """The smoother of a BandModel or, if `causal`, its filter.

    Each cell of space and time is conditioned on a fixed number of steps, so cost is linear in the record's length,
    and the answer at a point does not depend on which other points are asked for.
    """

    def __init__(self, model: BandModel, steps: Steps, causal: bool = False, threads: int = 1) -> None:
        self.model, self._steps, self._causal, self._threads = model, steps, causal, threads
        self._cells, self._neighbours = Cells(steps, _CELL_CAPACITY), Neighbours(steps)
        self._count = int(np.clip(4 * steps.crowd, _FEWEST_NEIGHBOURS, _MOST_NEIGHBOURS))
        self.calibration, self._usual_level = self._calibrate()

    def predict(
        self, position: np.ndarray, time: np.ndarray, progress: Progress = silent, known_by: np.ndarray | None = None
    ) -> Prediction:
        """The flow at P points. A filter uses the steps that have ended by `known_by`, which defaults to `time`."""
        limits = time if known_by is None else known_by
        total = Prediction(np.zeros((len(time), 2)), np.zeros((len(time), 2, 2)), np.zeros(len(time)))
        lock = threading.Lock()

        def add(located: tuple[int, np.ndarray, np.ndarray], report: Progress) -> None:
            cell, inside, weights = located
            local = Conditioned(self.model, self._steps_for(cell), self._causal)
            for first in range(0, len(inside), _POINTS_BETWEEN_REPORTS):
                chunk = slice(first, first + _POINTS_BETWEEN_REPORTS)
                rows = inside[chunk]
                part = local.predict(position[rows], time[rows], limits[rows])
                with lock:
                    for sums, values, factor in zip(total, part, (1, *[self.calibration**2] * 2), strict=True):
                        sums[rows] += (values.T * (factor * weights[chunk])).T
                report((first + len(rows)) / len(inside))

        map_in_threads(add, self._cells.locate(position, time), self._threads, progress)
        return total

    def predict_steps(self, steps: Steps) -> tuple[np.ndarray, np.ndarray]:
        """Mean and variance [S, 2] of the velocities of other tracers' steps, with their noise."""
        prediction = self.predict(steps.position, steps.time, known_by=steps.end)
        return prediction.mean, self._step_variance(prediction, steps)

    def describe(self) -> dict[str, Any]:
        noise = self.model.noise_variance(torch.tensor(self._steps.usual_duration, dtype=torch.float64))
        step_noise = self.calibration * float(noise * self._usual_level) ** 0.5
        return {"kind": "learned", **self.model.describe(), "calibration": self.calibration, "step_noise": step_noise}

    def _steps_for(self, cell: int) -> Steps:
        core = self._cells.members[cell]
        ended_by = max(self._cells.last_time[cell], self._steps.end[core].max()) if self._causal else np.inf
        return self._steps.select(self._neighbours.around(core, self._count, ended_by))

    def _step_variance(self, prediction: Prediction, steps: Steps) -> np.ndarray:
        noise = self.model.noise_variance(torch.from_numpy(steps.duration)).numpy()
        return prediction.covariance.diagonal(axis1=1, axis2=2) + (prediction.level * noise)[:, None]

    def _calibrate(self) -> tuple[float, float]:
        """The factor on standard deviations that makes the intervals hold in cross-validation over whole tracks,
        and the usual local error level."""
        splits = list(self._trials())
        trials = map_in_threads(lambda split, _: self._try(*split), splits, self._threads) if splits else []
        if sum(len(levels) for _, levels in trials) < _FEWEST_ERRORS:
            return 1.0, 1.0
        errors, levels = (np.concatenate(columns) for columns in zip(*trials, strict=True))
        return max(float(np.quantile(errors, COVERAGE)) / INTERVAL, 0.1), float(np.median(levels))

    def _try(self, given: Steps, hidden: Steps) -> tuple[np.ndarray, np.ndarray]:
        prediction = Conditioned(self.model, given, self._causal).predict(hidden.position, hidden.time, hidden.end)
        errors = np.abs(hidden.velocity - prediction.mean) / np.sqrt(self._step_variance(prediction, hidden))
        return errors, prediction.level

    def _trials(self) -> Iterator[tuple[Steps, Steps]]:
        """For a sample of the cells: the steps to condition on, and the cell's steps on a fifth of the tracks."""
        random = np.random.default_rng(0)
        fold_of = random.permutation(self._steps.track.max() + 1) % _FOLDS
        for trial in random.permutation(len(self._cells.members) * _FOLDS)[:_MOST_TRIALS]:
            cell, fold = divmod(trial, _FOLDS)
            core, near = self._steps.select(self._cells.members[cell]), self._steps_for(cell)
            given, hidden = near.select(fold_of[near.track] != fold), core.select(fold_of[core.track] == fold)
            if len(given) and len(hidden):
                yield given, hidden
