"""Simulated tracks on the periodic square, assimilated by one of the benchmark's filters."""

import copy
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from lagtorch import catalog
from lagtorch.drifters.model.conditioning import Prediction
from lagtorch.drifters.model.steps import Paths, Steps
from lagtorch.drifters.settings import FieldSettings
from lagtorch.errors import LagtorchError
from lagtorch.filters.context import Context
from lagtorch.filters.estimates import Estimate
from lagtorch.filters.learned.likelihood.filter import LikelihoodLSM
from lagtorch.filters.linear.exact import ExactFilter
from lagtorch.filters.linear.smoother import Smoother
from lagtorch.filters.runner import Run, check_applies, make_context
from lagtorch.flows.basis import Basis
from lagtorch.flows.linear import LinearModel
from lagtorch.flows.model_file import model_to_json
from lagtorch.parallel import Progress, limited_threads, silent
from lagtorch.runtime import Runtime
from lagtorch.tracers.tracks import Tracks

MAX_POSITIONS = 30_000_000  # times x tracers, on the common clock
_MAX_KEPT_NUMBERS = 200_000_000  # of the smoother's covariances
_LONG_STEP = 0.02  # beyond this, the velocity is better taken at a step's middle than at its start
_POINTS_AT_ONCE = 4096


class _Smoothed(Smoother):
    """The smoother of whichever linear model an exact filter would use."""

    def __init__(self, exact: ExactFilter) -> None:
        self.exact, self.knows = exact, exact.knows

    def choose_model(self, context: Context) -> LinearModel:
        return copy.copy(self.exact).choose_model(context)


class NamedFlow:
    """A flow and a filter, built from the settings and checked against each other."""

    def __init__(self, settings: FieldSettings, runtime: Runtime) -> None:
        self.runtime, self.seed = runtime, settings.seed
        self.name, self.flow = _build("flow", settings.flow, settings.flow_options, catalog.make_flow)
        if not isinstance(getattr(self.flow, "basis", None), Basis):
            raise LagtorchError(f"flow must be one of {', '.join(catalog.names('flow'))}, not {settings.flow!r}.")
        usual = catalog.flow_settings(self.name)["tracer_noise"] if isinstance(settings.flow, str) else None
        self.noise = settings.tracer_noise or (settings.flow_options or {}).get("tracer_noise", usual)
        if self.noise is None:
            raise LagtorchError("A flow of your own needs tracer_noise too.")
        chosen = settings.filter or ("exact" if isinstance(self.flow, LinearModel) else "lsm")
        if chosen == "free_run":
            raise LagtorchError("free_run needs the truth, so it cannot run on tracks alone. Choose another filter.")
        self.filter_name, filter = _build("filter", chosen, settings.filter_options, catalog.make_filter)
        check_applies(self.filter_name, filter, self.flow)
        self.filter = self._for_estimate(filter, settings.estimate)

    def _for_estimate(self, filter: Any, estimate: str) -> Any:
        if getattr(filter, "causal", True) == (estimate == "filter"):
            return filter
        if estimate == "filter":
            raise LagtorchError(
                f"{self.filter_name} uses later tracks too. Choose another filter, or estimate=smoother."
            )
        if not _is_plain_kalman(filter):
            raise LagtorchError(f"{self.filter_name} has no smoother. Add estimate=filter, or use filter=lsm.")
        return _Smoothed(filter)


def _is_plain_kalman(filter: Any) -> bool:
    """Whether it is the exact filter of some linear model, with the tracer noise as given."""
    if isinstance(filter, LikelihoodLSM):
        return not filter.learn_noise
    return isinstance(filter, ExactFilter) and type(filter).step is ExactFilter.step


def _build(noun: str, given: Any, options: Mapping[str, Any] | None, make: Any) -> tuple[str, Any]:
    if isinstance(given, str):
        return given, make(given, **(options or {}))
    if options:
        raise LagtorchError(f"{noun}_options apply to a {noun} that is given by name, not to an object.")
    return type(given).__name__, given


def unwrap(paths: Paths) -> Paths:
    """The paths with no jump at the square's edges: each move is to the nearest image."""
    turns = np.cumsum(np.round(np.diff(paths.position, axis=0, prepend=0.0) / math.tau), axis=0)
    position = paths.position - math.tau * turns
    moves = np.hypot(*np.diff(position, axis=0)[np.isfinite(paths.intervals())].T)
    if len(moves) and np.median(moves) > math.pi / 2:
        raise LagtorchError(
            "Successive fixes are too far apart for the flow's square, whose side is 2 pi. Leave out flow to learn one."
        )
    return Paths(paths.track, paths.leg, paths.time, position)


def common_clock(paths: Paths, links: np.ndarray) -> np.ndarray:
    """The fixes' own times if they share them, or else even ones. It ticks on through gaps, so the model does too."""
    usual = float(np.median(paths.intervals()[links]))
    times = np.unique(paths.time)
    ticks = round((times[-1] - times[0]) / usual) + 1
    if ticks * (int(paths.track.max()) + 1) > MAX_POSITIONS:
        raise LagtorchError(
            f"{paths.track.max() + 1:,} tracks over {ticks:,} times are more than the {MAX_POSITIONS:,} positions that "
            "a named flow takes. Choose a period."
        )
    if len(times) > 1.5 * len(np.unique(np.rint((times - times[0]) / usual))):
        return np.linspace(times[0], times[-1], ticks)
    parts = np.maximum(np.rint(np.diff(times) / usual), 1)
    counts = np.concatenate([[0], np.cumsum(parts)])
    return np.interp(np.arange(counts[-1] + 1), counts, times)


def tracks_on_clock(paths: Paths, links: np.ndarray, clock: np.ndarray, numbers: np.ndarray, noise: float) -> Tracks:
    """The tracks with these numbers, interpolated between linked fixes and missing everywhere else."""
    positions = np.full((len(clock), len(numbers), 2), np.nan)
    joined = np.append(links, False)
    for column, number in enumerate(numbers):
        own = slice(*np.searchsorted(paths.track, [number, number + 1]))
        time = paths.time[own]
        span = np.arange(np.searchsorted(clock, time[0]), np.searchsorted(clock, time[-1], side="right"))
        before = np.searchsorted(time, clock[span], side="right") - 1
        is_known = joined[own][before] | (time[before] == clock[span])
        # A gap that lies between two ticks would not show, so the tick before it goes.
        is_known[:-1] &= joined[own][before[:-1]] | (np.diff(before) == 0)
        for axis in range(2):
            positions[span[is_known], column, axis] = np.interp(clock[span[is_known]], time, paths.position[own, axis])
    return Tracks(clock, positions, noise, midpoint=np.median(np.diff(clock)) > _LONG_STEP)


class PeriodicField:
    """A filter's estimate. It is evaluated as the filter runs, so no covariance is kept."""

    def __init__(self, named: NamedFlow, tracks: Tracks) -> None:
        self._named, self._tracks = named, tracks
        self._model: Any = None

    @torch.no_grad()
    def predict(self, position: np.ndarray, time: np.ndarray, progress: Progress = silent) -> Prediction:
        """The estimate at the last tick up to each time. NaN outside the record, and for a spread that is not known."""
        named, clock = self._named, self._tracks.times.numpy()
        mean, covariance = np.full((len(time), 2), np.nan), np.full((len(time), 2, 2), np.nan)
        tick = np.where(time <= clock[-1] + 1e-6 * self._tracks.dt, self._tracks.steps_at(time), -1)
        order = np.argsort(tick, kind="stable")[np.count_nonzero(tick < 0) :]
        ticks, starts = np.unique(tick[order], return_index=True)
        groups = np.split(order, starts[1:])
        self._require_room(len(ticks))
        run = Run(
            named.filter, make_context(named.filter, named.flow, self._tracks, [named.seed], named.runtime, progress)
        )
        with limited_threads(1):
            for index, estimate, _ in run.snapshots(clock[ticks]):
                estimate = estimate if isinstance(estimate, Estimate) else estimate.moments()
                if not estimate.mean.isfinite().all():
                    raise LagtorchError(
                        f"{named.filter_name} diverged by t = {clock[ticks[index]]:g}. Check that the tracks come from "
                        f"{named.name}, or use filter=lsm."
                    )
                for first in range(0, len(groups[index]), _POINTS_AT_ONCE):
                    rows = groups[index][first : first + _POINTS_AT_ONCE]
                    mean[rows], covariance[rows] = _velocity(run.basis, estimate, position[rows])
        self._model = getattr(run.filter, "model", None)
        return Prediction(mean, covariance, np.ones(len(time)))

    def predict_steps(self, steps: Steps) -> tuple[np.ndarray, np.ndarray | None]:
        prediction = self.predict(steps.position, steps.time)
        variance = prediction.covariance.diagonal(axis1=1, axis2=2) + self._named.noise**2 / steps.duration[:, None]
        return prediction.mean, variance if np.isfinite(variance).all() else None

    def describe(self) -> dict[str, Any]:
        named = self._named
        linear = model_to_json(self._model) if isinstance(self._model, LinearModel) else None
        names = {"kind": "named", "flow": named.name, "filter": named.filter_name}
        return {**names, "tracer_noise": named.noise, "linear_model": linear}

    def _require_room(self, times: int) -> None:
        filter = self._named.filter
        size = (getattr(getattr(filter, "exact", filter), "basis", None) or self._named.flow.basis).size
        if isinstance(filter, Smoother) and times * size**2 > _MAX_KEPT_NUMBERS:
            raise LagtorchError(
                f"The smoother can keep {_MAX_KEPT_NUMBERS // size**2:,} distinct times of this model, and the "
                f"grid and the points have {times:,}. Ask for fewer, or use estimate=filter."
            )


def _velocity(basis: Basis, estimate: Estimate, position: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
    matrix = basis.matrix(torch.from_numpy(position)).view(len(position), 2, -1)
    mean = (matrix @ estimate.mean[0]).numpy()
    if estimate.covariance is not None:
        weighted = matrix @ estimate.covariance[0]
    elif estimate.variance is not None:
        weighted = matrix * estimate.variance[0]
    else:
        return mean, np.nan
    return mean, (weighted[:, :, None] * matrix[:, None]).sum(dim=-1).numpy()
