"""The flow anywhere, from a learned model and the steps that say most about the place and time in question."""

from dataclasses import replace

import numpy as np
import torch

from lagtorch.drifters.model.field import Description, Field, Prediction
from lagtorch.drifters.model.learned.bands import BandModel
from lagtorch.drifters.model.learned.calibration import COVERAGE, INTERVAL, Calibration, Errors, find_tightening
from lagtorch.drifters.model.learned.cells import Cell, blend, make_cells
from lagtorch.drifters.model.learned.conditioning import Conditioned
from lagtorch.drifters.model.learned.merging import merge_steps
from lagtorch.drifters.model.learned.screening import Screening, path_parts, screen
from lagtorch.drifters.model.learned.selection import Selector
from lagtorch.drifters.model.sites import Sites
from lagtorch.drifters.model.steps import DrifterSteps
from lagtorch.parallel import Progress, map_in_threads, portion, silent

EXACT_STEPS = 5000  # up to this many steps, the mean is conditioned on all of them at once
_LARGE_CELL = 512  # steps in a cell of the mean
_LARGE_DRAW = 1536  # steps on which that is conditioned
_SMALL_CELL = 128  # steps in a cell of the variance
_SMALL_DRAW = 640  # candidates for it
_SMALL_CHOICE = 224  # steps on which it is conditioned
_SCREENED_DRAW = 256
_TARGETS = 64  # on the tracks, and as many off them
_TIME_FIRST = 2.0  # how much sooner than space the cells are cut in time
_LOCAL_SHARE = 0.9  # the most say that nearby steps have in the local error level
_BLUR_DOUBT = 0.5  # the share of a step's squared blur that stays as noise once the blur is taken out
_FOLDS = 5
_TRIAL_PAIRS = 25_000_000  # the work of cross-validation, in pairs of steps that are conditioned on together


class LearnedField(Field):
    """The smoother of a BandModel or, if `causal`, its filter.

    The mean is cheap to evaluate and gains from every step, so it is conditioned on the whole record or on large cells
    of it. The variance is costly and settles sooner, so it has small cells. Either way each cell uses a bounded number
    of steps, and the cost is linear in the record's length. Cells fade into each other, and the answer at a site does
    not depend on which other sites are asked for.

    Args:
        model: The flow's prior and the tracers' noise.
        steps: The whole record, in the order of its tracks and times.
        causal: Whether the estimate at a time uses only the steps that have ended by then.
        threads: How many cells are worked on at once.
        least_error: No standard deviation is less than this share of the speed.
    """

    def __init__(
        self, model: BandModel, steps: DrifterSteps, causal: bool = False, threads: int = 1, least_error: float = 0.0
    ) -> None:
        self.model = model
        self._least_error = least_error
        self._usual_duration = steps.usual_duration
        self._causal = causal
        self._threads = threads
        # A filter would have to wait for the end of a merged step.
        steps = steps.select(np.argsort(steps.end, kind="stable")) if causal else merge_steps(model, steps, EXACT_STEPS)
        self._steps = steps
        self._selector = Selector(model, steps)
        std = model.variance.sqrt()
        speed = _TIME_FIRST * float((std / model.time_scale).sum() / (std / model.length).sum())
        points = steps.sites[:, :3]
        is_exact = len(points) <= EXACT_STEPS
        self._large_draw = len(steps) if is_exact else _LARGE_DRAW
        self._large_cells = make_cells(points, EXACT_STEPS if is_exact else _LARGE_CELL, speed)
        self._small_cells = make_cells(points, _SMALL_CELL, speed)
        excess, self._surprise, blur = self._screen()
        self._steps = replace(steps, velocity=steps.velocity - blur)
        self._excess = excess + _BLUR_DOUBT * np.mean(blur**2, axis=1)
        self._usual_blur = float(np.quantile(np.abs(blur), COVERAGE) / INTERVAL) ** 2  # as a variance
        self.calibration = self._calibrate()

    def predict(self, sites: Sites, progress: Progress = silent) -> Prediction:
        """Predict the flow, with calibrated covariances."""
        return self._predict(sites, progress)[0]

    def predict_steps(self, steps: DrifterSteps) -> tuple[np.ndarray, np.ndarray]:
        """Predict the mean and the variance `[S, 2]` of the velocities of other tracers' steps, with their noise."""
        prediction, level = self._predict(Sites(steps.sites), silent)
        variance = prediction.covariance.diagonal(axis1=1, axis2=2) + self._step_noise(level, steps)
        return prediction.mean, variance + self._usual_blur

    def describe(self) -> Description:
        """Give the model as summary.json holds it."""
        model = self.model
        noise = model.noise_variance(torch.tensor(self._usual_duration, dtype=torch.float64))
        noise_factor = self.calibration.near**2 * self.calibration.usual_level
        return {
            "kind": "learned",
            "bands": model.bands(),
            "smoothing": float(model.smoothing),
            "tracer_noise": float(model.tracer_noise),
            "position_error": float(model.position_error),
            "slip": float(model.slip),
            "slip_time": float(model.slip_time),
            "calibration": self.calibration.near,
            "step_noise": (noise_factor * float(noise) + self._usual_blur) ** 0.5,
        }

    def _predict(self, sites: Sites, progress: Progress) -> tuple[Prediction, np.ndarray]:
        """The prediction, and the factor `[N]` on the model's variances that it includes."""
        everything = np.ones(len(self._steps), bool)
        mean = self._mean(sites, portion(progress, 0, 0.5))
        covariance, level, unexplained = self._spread(sites, everything, portion(progress, 0.5, 1))
        covariance *= self.calibration.flow_factor(unexplained)[:, None, None] ** 2
        covariance[:, [0, 1], [0, 1]] += self._least_error**2 * np.sum(mean**2, axis=1, keepdims=True)
        return Prediction(mean, covariance, unexplained), level * self.calibration.factor(unexplained) ** 2

    def _mean(self, sites: Sites, progress: Progress) -> np.ndarray:
        everything = np.ones(len(self._steps), bool)

        def in_cell(cell: Cell, inside: Sites) -> np.ndarray:
            return self._condition(self._draw(cell, self._large_draw, everything)).mean(inside)

        return blend(self._large_cells, sites, in_cell, 2, self._threads, progress)

    def _spread(
        self, sites: Sites, allowed: np.ndarray, progress: Progress = silent
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The covariance `[N, 2, 2]`, the local error level that it includes, and the unexplained share of variance."""

        def in_cell(cell: Cell, inside: Sites) -> np.ndarray:
            candidates = self._draw(cell, _SMALL_DRAW, allowed)
            chosen = np.sort(self._selector.choose(candidates, self._targets(cell), _SMALL_CHOICE))
            covariance, surprise = self._condition(chosen).spread(inside, self._surprise[chosen])
            prior = self.model.flow_variance(torch.from_numpy(inside.table()[:, 3])).numpy()
            unexplained = np.clip(np.trace(covariance, axis1=1, axis2=2) / (2 * prior), 0, 1)
            # Errors are larger than the model says in a storm or a shear zone, and smaller in a calm. The nearby steps
            # tell which, as far as they know about the site.
            level = 1 + _LOCAL_SHARE * (1 - unexplained) * (surprise - 1)
            return np.column_stack([covariance.reshape(-1, 4) * level[:, None], level, unexplained])

        values = blend(self._small_cells, sites, in_cell, 6, self._threads, progress)
        return values[:, :4].reshape(-1, 2, 2), values[:, 4], values[:, 5]

    def _draw(self, cell: Cell, count: int, allowed: np.ndarray) -> np.ndarray:
        if self._causal:
            # Later steps would be of no use. One is let through all the same, so that the draw is never empty.
            last = max(cell.reach[1][2], self._steps.end[cell.steps].max(), self._steps.end[allowed.argmax()])
            allowed = allowed & (self._steps.start < last)
        return np.sort(self._selector.draw(cell, count, allowed))

    def _condition(self, chosen: np.ndarray) -> Conditioned:
        return Conditioned(self.model, self._steps.select(chosen), self._excess[chosen], self._causal)

    def _targets(self, cell: Cell) -> np.ndarray:
        """Sites that stand for the cell: some of its own steps, and instants spread over its box."""
        random = np.random.default_rng(0)
        on_track = self._steps.sites[random.permutation(cell.steps)[:_TARGETS]]
        off_track = random.uniform(cell.low - cell.margin, cell.high + cell.margin, (_TARGETS, 3))
        return np.concatenate([np.pad(off_track, [(0, 0), (0, 1)]), on_track])

    def _screen(self) -> Screening:
        steps = self._steps
        verdict = Screening(np.zeros(len(steps)), np.ones(len(steps)), np.zeros((len(steps), 2)))
        everything = np.ones(len(steps), bool)
        parts = None if self._causal else path_parts(steps)

        def in_cell(cell: Cell, report: Progress) -> None:
            drawn = self._draw(cell, _SCREENED_DRAW, everything)
            judged = np.flatnonzero(np.isin(drawn, cell.steps))
            rows = drawn[judged]
            found = screen(self.model, steps.select(drawn), judged, None if parts is None else parts[rows])
            for whole, part in zip(verdict, found, strict=True):
                whole[rows] = part
            report(1.0)

        map_in_threads(in_cell, self._small_cells, min(self._threads, len(self._small_cells)))
        return verdict

    def _step_noise(self, level: np.ndarray, steps: DrifterSteps) -> np.ndarray:
        return (level * self.model.noise_variance(torch.from_numpy(steps.duration)).numpy())[:, None]

    def _calibrate(self) -> Calibration:
        """Hide a fifth of the tracks and predict their steps, in a sample of the large cells."""
        steps = self._steps
        random = np.random.default_rng(0)
        fold = (random.permutation(steps.track.max() + 1) % _FOLDS)[steps.track]
        if not np.ptp(fold):
            return Calibration()
        trials = [(cell, number) for cell in self._large_cells for number in np.unique(fold[cell.steps])]
        count = max(_TRIAL_PAIRS // self._large_draw**2, 1)
        chosen = [trials[index] for index in random.permutation(len(trials))[:count]]
        errors, tightenings = zip(*(self._try_without(fold == number, cell) for cell, number in chosen), strict=True)
        duration = torch.from_numpy(steps.duration)
        prior = (self.model.flow_variance(duration) + self.model.noise_variance(duration)).sqrt().numpy()
        return Calibration.fit(errors, np.abs(steps.velocity) / prior[:, None], float(np.median(tightenings)))

    def _try_without(self, is_hidden: np.ndarray, cell: Cell) -> tuple[Errors, float]:
        """Predict the hidden steps of a large cell from the others, and find the tightening there."""
        hidden = self._steps.select(cell.steps[is_hidden[cell.steps]])
        given_many = self._condition(self._draw(cell, self._large_draw, ~is_hidden))
        probes = self._targets(cell)
        spread = self._spread(Sites(np.concatenate([probes, hidden.sites])), ~is_hidden)

        covariance, level, unexplained = (part[: len(probes)] for part in spread)
        given_few = np.trace(covariance, axis1=1, axis2=2) / level
        tightening = find_tightening(given_many.variance(probes).sum(axis=1) / given_few, unexplained)

        covariance, level, unexplained = (part[len(probes) :] for part in spread)
        size = np.abs(hidden.velocity - given_many.mean(Sites(hidden.sites)))
        flow_variance = covariance.diagonal(axis1=1, axis2=2)
        return Errors(size, flow_variance, self._step_noise(level, hidden), unexplained, level), tightening
