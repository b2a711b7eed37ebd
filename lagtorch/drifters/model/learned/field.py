"""The flow anywhere, from a learned model and the steps that say most about the place and time in question."""

from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from typing import NamedTuple

import numpy as np
import torch

from lagtorch.drifters.model.field import Description, Field, Prediction
from lagtorch.drifters.model.learned.bands import BandModel
from lagtorch.drifters.model.learned.calibration import COVERAGE, INTERVAL, Calibration, Errors, fit_std_ratio
from lagtorch.drifters.model.learned.cells import Cell, blend, make_cells
from lagtorch.drifters.model.learned.coast import Coast
from lagtorch.drifters.model.learned.conditioning import Posterior
from lagtorch.drifters.model.learned.merging import merge_steps
from lagtorch.drifters.model.learned.screening import Screening, path_thirds, screen
from lagtorch.drifters.model.learned.selection import Selector
from lagtorch.drifters.model.sites import Sites
from lagtorch.drifters.model.steps import DrifterSteps
from lagtorch.parallel import Progress, map_in_threads, portion, silent

EXACT_STEPS = 5000  # up to this many steps, the mean is conditioned on all of them at once
_MEAN_CELL = 512  # steps in a cell of the mean
_MEAN_NEIGHBOURS = 1536  # steps on which that is conditioned
_VARIANCE_CELL = 128  # steps in a cell of the variance
_VARIANCE_CANDIDATES = 640  # candidates for it
_VARIANCE_NEIGHBOURS = 224  # steps on which it is conditioned
_SCREENING_NEIGHBOURS = 256
_TARGETS = 64  # sites on the tracks that stand for a cell, and as many off them
_TIME_FIRST = 2.0  # how much sooner than space the cells are cut in time
_LOCAL_SHARE = 0.9  # the largest weight of nearby residuals in the local variance scale
_BIAS_AS_NOISE = 0.5  # the share of a step's squared path bias that stays as noise once the bias is taken out
_KEPT_POSTERIORS = 64  # of cells of the variance, at up to 2.4 MB each
_FOLDS = 5
_VALIDATION_PAIRS = 25_000_000  # the work of cross-validation, in pairs of steps that are conditioned on together
_FITTED = ("extra_noise", "_chi_square", "_bias_variance", "_least_error", "_median_span")


class _Variances(NamedTuple):
    """The bands' variances at N sites, before calibration. They include the local variance scale."""

    covariance: np.ndarray  # [N, 2, 2] of the velocity
    derivative_variance: np.ndarray  # [N, F]
    local_scale: np.ndarray  # [N]
    unexplained: np.ndarray  # [N] the share of the prior variance that the steps leave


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
        coast: It steers the flow, if there is one.
        calibration: The factors on the error bars. By default they are found by cross-validation.

    Attributes:
        steps: The S steps that the flow is conditioned on. Some are merged, and their path bias is taken out.
        extra_noise: The variance `[S]` that each of their components has beyond the model's noise.
    """

    steps: DrifterSteps

    def __init__(
        self,
        model: BandModel,
        steps: DrifterSteps,
        causal: bool = False,
        threads: int = 1,
        least_error: float = 0.0,
        coast: Coast | None = None,
        calibration: Calibration | None = None,
    ) -> None:
        self.coast = coast
        self._least_error = least_error
        self._median_span = steps.median_span
        # A filter would have to wait for the end of a merged step.
        steps = steps.select(np.argsort(steps.end, kind="stable")) if causal else merge_steps(model, steps, EXACT_STEPS)
        self._arrange(model, steps, causal, threads)
        extra_noise, self._chi_square, path_bias = self._screen()
        self.steps = replace(self.steps, velocity=steps.velocity - path_bias)
        self.extra_noise = extra_noise + _BIAS_AS_NOISE * np.mean(path_bias**2, axis=1)
        self._bias_variance = float(np.quantile(np.abs(path_bias), COVERAGE) / INTERVAL) ** 2
        self.calibration = calibration or self._calibrate()

    def given(self, steps: DrifterSteps) -> "LearnedField":
        """Return the smoother of other steps, with the same model, coast and calibration."""
        return LearnedField(self.model, steps, False, self._threads, self._least_error, self.coast, self.calibration)

    def state(self) -> dict[str, np.ndarray]:
        """Return all that was fitted, as named arrays of numbers or flags. Some have no axes."""
        state = {name.lstrip("_"): np.asarray(getattr(self, name)) for name in ("_causal", *_FITTED)}
        for name in ("model", "steps", "calibration", "coast") if self.coast else ("model", "steps", "calibration"):
            part = getattr(self, name)
            state |= {f"{name}_{entry.name}": np.asarray(getattr(part, entry.name)) for entry in fields(part)}
        del state["steps_steering"]  # it follows from the coast
        return state

    @classmethod
    def from_state(cls, state: Mapping[str, np.ndarray], threads: int = 1) -> "LearnedField":
        """Rebuild a field from its `state`, without screening or calibrating again. A missing name is a KeyError."""
        model = BandModel(*(torch.tensor(state[f"model_{entry.name}"]) for entry in fields(BandModel)))
        steps = DrifterSteps(*(state[f"steps_{name}"] for name in ("track", "start", "end", "position", "velocity")))
        field = cls.__new__(cls)
        field.coast = None
        if "coast_change" in state:
            lengths = float(state["coast_cell"]), float(state["coast_reach"])
            field.coast = Coast(state["coast_corner"], *lengths, state["coast_change"])
        field._arrange(model, steps, bool(state["causal"]), threads)
        field.calibration = Calibration(*(float(state[f"calibration_{entry.name}"]) for entry in fields(Calibration)))
        for name in _FITTED:
            setattr(field, name, state[name.lstrip("_")][()])
        return field

    def steering(self, positions: np.ndarray) -> np.ndarray:
        """Return the matrices `[N, 2, 2]` that turn the bands' velocity into the flow's, at places `[N, 2]`."""
        return self.coast.steering(positions) if self.coast else np.tile(np.eye(2), (len(positions), 1, 1))

    def mean_given(self, data: np.ndarray) -> Callable[[Sites], np.ndarray]:
        """Condition the bands on other velocities `[S, 2, K]` of its `steps`, for K members at once.

        Returns:
            A function that gives the bands' means `[N, 2, K]` at N sites, before `steering`. It keeps the weights of
            each cell, so only the first visit factorises a matrix. It uses later steps too, even in a filter.
        """
        kept: dict[int, Callable[[Sites], np.ndarray]] = {}

        def in_cell(cell: Cell, inside: Sites) -> np.ndarray:
            if id(cell) not in kept:
                chosen = self._neighbourhood(cell, self._mean_neighbours, self._every_step)
                kept[id(cell)] = self._posterior(chosen).mean_given(data[chosen])
            return kept[id(cell)](inside).reshape(len(inside), -1)

        def mean(sites: Sites) -> np.ndarray:
            return blend(self._mean_cells, sites, in_cell, data[0].size, self._threads, silent).reshape(
                len(sites), 2, -1
            )

        return mean

    def std_factors(self, sites: Sites, mean: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the factors by which calibration widens the model's standard deviations.

        Args:
            sites: The N sites.
            mean: The bands' mean velocity `[N, 2]` there. Without it, the factors do not follow the local energy.

        Returns:
            The factor `[N]` on the errors of `mean_given`, that on a drifter's own noise and slip, and the share `[N]`
            of the flow's variance that the steps leave unexplained.
        """
        _, _, local_scale, unexplained = self._variances(sites, self._every_step)
        factor = np.sqrt(local_scale) * self.calibration.factor(unexplained)
        energy = 1.0 if mean is None else self.calibration.energy_factor(mean, unexplained)
        return factor * energy, factor, unexplained

    def predict(self, sites: Sites, progress: Progress = silent) -> Prediction:
        """Predict the flow and the sites' readouts, with calibrated variances."""
        return self._predict(sites, progress)[0]

    def predict_steps(self, steps: DrifterSteps) -> tuple[np.ndarray, np.ndarray]:
        """Predict the mean and the variance `[S, 2]` of the velocities of other tracers' steps, with their noise."""
        prediction, local_scale = self._predict(Sites(steps.sites), silent)
        variance = prediction.covariance.diagonal(axis1=1, axis2=2) + self._step_noise(local_scale, steps)
        return prediction.mean, variance + self._bias_variance

    def describe(self) -> Description:
        """Give the model as summary.json holds it."""
        model = self.model
        noise = model.noise_variance(torch.tensor(self._median_span, dtype=torch.float64))
        noise_factor = self.calibration.near**2 * self.calibration.median_scale
        return {
            "kind": "learned",
            "bands": model.bands(),
            "smoothing": float(model.smoothing),
            "tracer_noise": float(model.tracer_noise),
            "position_error": float(model.position_error),
            "slip": float(model.slip),
            "slip_time": float(model.slip_time),
            "coast_reach": float(self.coast.reach) if self.coast else None,
            "calibration": self.calibration.near,
            "step_noise": (noise_factor * float(noise) + self._bias_variance) ** 0.5,
        }

    def _arrange(self, model: BandModel, steps: DrifterSteps, causal: bool, threads: int) -> None:
        """Cut space and time into cells. This needs the places and times of the steps, and not their velocities."""
        self.model = model
        self.steps = replace(steps, steering=self.coast.steering(steps.position) if self.coast else None)
        self._causal = causal
        self._threads = threads
        self._every_step = np.ones(len(steps), bool)
        self._selector = Selector(model, steps)
        std = model.variance.sqrt()
        speed = _TIME_FIRST * float((std / model.time_scale).sum() / (std / model.length).sum())
        points = steps.sites[:, :3]
        is_exact = len(points) <= EXACT_STEPS
        self._mean_neighbours = len(steps) if is_exact else _MEAN_NEIGHBOURS
        self._mean_cells = make_cells(points, EXACT_STEPS if is_exact else _MEAN_CELL, speed)
        self._variance_cells = make_cells(points, _VARIANCE_CELL, speed)
        self._choices: dict[int, np.ndarray] = {}  # the neighbourhoods of those cells, as they become known
        self._kept: dict[int, Posterior] = {}  # and some of their posteriors

    def _predict(self, sites: Sites, progress: Progress) -> tuple[Prediction, np.ndarray]:
        """The prediction, and the factor `[N]` on the variance of a drifter's noise."""
        if self.coast:
            readouts = self.coast.of_the_bands(sites.readouts, sites.places)
            sites = Sites(sites.scattered, (sites.places, sites.times), readouts)
        mean, derivatives = np.split(self._mean(sites, portion(progress, 0, 0.5)), [2], axis=1)
        variances = self._variances(sites, self._every_step, portion(progress, 0.5, 1))
        covariance, derivative_variance, local_scale, unexplained = variances
        factor = self.calibration.flow_factor(unexplained) * self.calibration.energy_factor(mean, unexplained)
        mean, covariance = self._steer(sites, mean, covariance * factor[:, None, None] ** 2)
        covariance[:, [0, 1], [0, 1]] += self._least_error**2 * np.sum(mean**2, axis=1, keepdims=True)
        derivative_variance = derivative_variance * factor[:, None] ** 2 + (self._least_error * derivatives) ** 2
        prediction = Prediction(mean, covariance, unexplained, derivatives, derivative_variance)
        return prediction, local_scale * self.calibration.factor(unexplained) ** 2

    def _steer(self, sites: Sites, mean: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Turn the bands' mean `[N, 2]` and covariance `[N, 2, 2]` into the flow's."""
        if not self.coast:
            return mean, covariance
        on_grid = np.tile(self.steering(sites.places), (len(sites.times), 1, 1))
        matrices = np.concatenate([on_grid, self.steering(sites.scattered[:, :2])])
        return np.einsum("nij,nj->ni", matrices, mean), matrices @ covariance @ matrices.swapaxes(1, 2)

    def _mean(self, sites: Sites, progress: Progress) -> np.ndarray:
        def in_cell(cell: Cell, inside: Sites) -> np.ndarray:
            return self._posterior(self._neighbourhood(cell, self._mean_neighbours, self._every_step)).mean(inside)

        return blend(self._mean_cells, sites, in_cell, sites.values, self._threads, progress)

    def _variances(self, sites: Sites, allowed: np.ndarray, progress: Progress = silent) -> _Variances:
        r"""The posterior variances at N sites, given the steps that are `allowed` `[S]`.

        Errors are larger than the model says in a storm or a shear zone, and smaller in a calm. So the variances are
        multiplied by the *local variance scale* $1 + 0.9 (1 - e) (\chi^2 - 1)$. Here $\chi^2$ is the mean squared
        standardised residual of the steps nearby, and $e$ the unexplained share of the prior variance.
        """
        choices, kept = (self._choices, self._kept) if allowed.all() else ({}, {})

        def in_cell(cell: Cell, inside: Sites) -> np.ndarray:
            if id(cell) not in choices:
                candidates = self._neighbourhood(cell, _VARIANCE_CANDIDATES, allowed)
                choices[id(cell)] = np.sort(
                    self._selector.choose(candidates, self._targets(cell), _VARIANCE_NEIGHBOURS)
                )
            chosen = choices[id(cell)]
            if len(kept) >= _KEPT_POSTERIORS:
                kept.clear()
            posterior = kept[id(cell)] = kept.get(id(cell)) or self._posterior(chosen)
            covariance, derivative_variance, chi_square = posterior.spread(inside, self._chi_square[chosen])
            prior = self.model.flow_variance(torch.from_numpy(inside.table()[:, 3])).numpy()
            unexplained = np.clip(np.trace(covariance, axis1=1, axis2=2) / (2 * prior), 0, 1)
            local_scale = 1 + _LOCAL_SHARE * (1 - unexplained) * (chi_square - 1)
            variances = np.column_stack([covariance.reshape(-1, 4), derivative_variance]) * local_scale[:, None]
            return np.column_stack([variances, local_scale, unexplained])

        values = blend(self._variance_cells, sites, in_cell, sites.values + 4, self._threads, progress)
        return _Variances(values[:, :4].reshape(-1, 2, 2), values[:, 4:-2], values[:, -2], values[:, -1])

    def _neighbourhood(self, cell: Cell, count: int, allowed: np.ndarray) -> np.ndarray:
        """The sorted indices of a cell's kriging neighbourhood: at most `count` of the `allowed` `[S]` steps."""
        if self._causal:
            # Later steps would be of no use. One is let through all the same, so that the sample is never empty.
            last = max(cell.support[1][2], self.steps.end[cell.steps].max(), self.steps.end[allowed.argmax()])
            allowed = allowed & (self.steps.start < last)
        return np.sort(self._selector.sample(cell, count, allowed))

    def _posterior(self, chosen: np.ndarray) -> Posterior:
        return Posterior(self.model, self.steps.select(chosen), self.extra_noise[chosen], self._causal)

    def _targets(self, cell: Cell) -> np.ndarray:
        """Sites that stand for the cell: some of its own steps, and instants spread over its box."""
        random = np.random.default_rng(0)
        on_track = self.steps.sites[random.permutation(cell.steps)[:_TARGETS]]
        off_track = random.uniform(cell.low - cell.margin, cell.high + cell.margin, (_TARGETS, 3))
        return np.concatenate([np.pad(off_track, [(0, 0), (0, 1)]), on_track])

    def _screen(self) -> Screening:
        steps = self.steps
        screening = Screening(np.zeros(len(steps)), np.ones(len(steps)), np.zeros((len(steps), 2)))
        thirds = None if self._causal else path_thirds(steps)

        def in_cell(cell: Cell, report: Progress) -> None:
            neighbourhood = self._neighbourhood(cell, _SCREENING_NEIGHBOURS, self._every_step)
            judged = np.flatnonzero(np.isin(neighbourhood, cell.steps))
            indices = neighbourhood[judged]
            found = screen(self.model, steps.select(neighbourhood), judged, None if thirds is None else thirds[indices])
            for whole, part in zip(screening, found, strict=True):
                whole[indices] = part
            report(1.0)

        map_in_threads(in_cell, self._variance_cells, min(self._threads, len(self._variance_cells)))
        return screening

    def _step_noise(self, local_scale: np.ndarray, steps: DrifterSteps) -> np.ndarray:
        return (local_scale * self.model.noise_variance(torch.from_numpy(steps.span)).numpy())[:, None]

    def _calibrate(self) -> Calibration:
        """Hide a fifth of the tracks and predict their steps, in a sample of the cells of the mean."""
        steps = self.steps
        random = np.random.default_rng(0)
        fold = (random.permutation(steps.track.max() + 1) % _FOLDS)[steps.track]
        if not np.ptp(fold):
            return Calibration()
        trials = [(cell, number) for cell in self._mean_cells for number in np.unique(fold[cell.steps])]
        count = max(_VALIDATION_PAIRS // self._mean_neighbours**2, 1)
        chosen = [trials[index] for index in random.permutation(len(trials))[:count]]
        errors, std_ratios = zip(*(self._cross_validate(fold == number, cell) for cell, number in chosen), strict=True)
        prior_std = self.model.step_variance(torch.from_numpy(steps.span)).sqrt().numpy()
        calibration = Calibration.fit(errors, np.abs(steps.velocity) / prior_std[:, None], float(np.median(std_ratios)))
        # If most steps stand still, as in fast ice, a share of the upper quartile stands in for the median.
        usual_energy = max(float(np.median(np.sum(steps.velocity**2, axis=1))), steps.speed**2 / 16)
        return calibration.following_energy(errors, usual_energy or np.inf)

    def _cross_validate(self, is_hidden: np.ndarray, cell: Cell) -> tuple[Errors, float]:
        """Predict the hidden steps of a cell of the mean from the others, and fit `std_ratio` there."""
        hidden = self.steps.select(cell.steps[is_hidden[cell.steps]])
        given_many = self._posterior(self._neighbourhood(cell, self._mean_neighbours, ~is_hidden))
        targets = self._targets(cell)
        given_few = self._variances(Sites(np.concatenate([targets, hidden.sites])), ~is_hidden)

        covariance, _, local_scale, unexplained = (part[: len(targets)] for part in given_few)
        variance_given_few = np.trace(covariance, axis1=1, axis2=2) / local_scale
        std_ratio = fit_std_ratio(given_many.variance(targets).sum(axis=1) / variance_given_few, unexplained)

        covariance, _, local_scale, unexplained = (part[len(targets) :] for part in given_few)
        sites = Sites(hidden.sites)
        of_bands = given_many.mean(sites)
        mean, covariance = self._steer(sites, of_bands, covariance)
        flow_variance = covariance.diagonal(axis1=1, axis2=2)
        noise = self._step_noise(local_scale, hidden)
        error, speed = np.abs(hidden.velocity - mean), np.hypot(*hidden.velocity.T)
        return Errors(error, flow_variance, noise, unexplained, local_scale, of_bands, speed), std_ratio
