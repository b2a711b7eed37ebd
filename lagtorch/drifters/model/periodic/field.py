"""Simulated tracks on the periodic square, assimilated by one of the benchmark's filters."""

from collections.abc import Callable

import numpy as np
import torch

from lagtorch import catalog
from lagtorch.drifters.model.derivatives import read_off
from lagtorch.drifters.model.field import Description, Field, Prediction
from lagtorch.drifters.model.periodic.tracks import make_clock, on_clock, share_columns
from lagtorch.drifters.model.sites import Sites
from lagtorch.drifters.model.steps import DrifterSteps, Paths
from lagtorch.drifters.settings import FieldSettings, Options
from lagtorch.errors import LagtorchError
from lagtorch.filters.base import AnyFilter
from lagtorch.filters.estimates import Ensemble, Estimate
from lagtorch.filters.plugins import as_filter
from lagtorch.filters.runner import Run, check_applies, make_context
from lagtorch.filters.sizes import require_room
from lagtorch.flows.basis import Basis
from lagtorch.flows.linear import LinearModel
from lagtorch.flows.model_file import model_to_json
from lagtorch.flows.plugins import as_flow
from lagtorch.parallel import Progress, limited_threads, silent
from lagtorch.runtime import Runtime
from lagtorch.tracers.tracks import Tracks

_MAX_KEPT_NUMBERS = 200_000_000  # of the smoother's covariances
_LONG_STEP = 0.02  # beyond this, the velocity is better taken at a step's middle than at its start
_DIFFERENCE = 1e-3  # the step of the central differences that give slopes, on a square of side 2 pi
_POINTS_AT_ONCE = 1024


class NamedFlow:
    """A flow and a filter, built from the settings and checked against each other."""

    def __init__(self, settings: FieldSettings) -> None:
        self.runtime = Runtime("cpu", threads=settings.threads)
        self.seed = settings.seed
        self.name, flow = _build("flow", settings.flow, settings.flow_options, catalog.make_flow)
        self.flow = as_flow(flow)
        if settings.tracer_noise is None and not isinstance(settings.flow, str):
            raise LagtorchError("A flow of your own needs tracer_noise too.")
        self.noise = settings.tracer_noise or self.flow.protocol.tracer_noise
        self.error = self.flow.protocol.fix_error if settings.fix_error is None else settings.fix_error
        chosen = settings.filter or ("lsm" if self.flow.linear_model is None else "exact")
        if chosen == "free_run":
            raise LagtorchError("free_run needs the truth, so it cannot run on tracks alone. Choose another filter.")
        self.filter_name, filter = _build("filter", chosen, settings.filter_options, catalog.make_filter)
        check_applies(self.filter_name, filter, self.flow)
        self.filter = self._for_estimate(as_filter(filter), settings.estimate)

    def tracks(self, paths: Paths, links: np.ndarray, numbers: np.ndarray) -> Tracks:
        """Lay out the tracks with these numbers for the filter. Each keeps its own clock, and no gap is crossed."""
        interval = paths.median_interval(links)
        columns = share_columns(paths, numbers, pause=0.0)
        clock = make_clock(paths.time, interval, columns.max() + 1)
        if not np.isin(paths.time, clock).all():  # two tracks must not meet at one tick
            columns = share_columns(paths, numbers, pause=np.diff(clock).max())
        positions, identities = on_clock(paths, links, clock, numbers, columns)
        # If the flow's own fixes are many steps apart, it changes much between them. Otherwise `Tracks` decides.
        protocol = self.flow.protocol
        is_sparse = (protocol.fix_interval is not None and interval > 1.5 * (protocol.dt or 0)) or None
        return Tracks(
            clock,
            positions,
            self.noise,
            midpoint=interval > _LONG_STEP and not (is_sparse or self.error),
            error=self.error,
            identities=identities if identities.max() > 1 else None,
            wrapped=False,
            sparse=is_sparse,
            max_gap=2 * np.ptp(clock),
        )

    def _for_estimate(self, filter: AnyFilter, estimate: str) -> AnyFilter:
        if filter.causal == (estimate == "filter"):
            return filter
        if estimate == "filter":
            raise LagtorchError(f"{self.filter_name} uses later tracks too. Use another filter, or estimate=smoother.")
        if (smoother := filter.smoother()) is None:
            raise LagtorchError(f"{self.filter_name} has no smoother. Add estimate=filter, or use filter=lsm.")
        return smoother


def _build(noun: str, given: object, options: Options | None, make: Callable[..., object]) -> tuple[str, object]:
    if isinstance(given, str):
        return given, make(given, **(options or {}))
    if options:
        raise LagtorchError(f"{noun}_options apply to a {noun} that is given by name, not to an object.")
    return type(given).__name__, given


class PeriodicField(Field):
    """A filter's estimate. It is evaluated as the filter runs, so no covariance is kept."""

    def __init__(self, named: NamedFlow, tracks: Tracks) -> None:
        named.filter.check_record(len(tracks.fix_rows) - 1)
        self._named = named
        self._tracks = tracks
        self._model: LinearModel | None = None

    @torch.no_grad()
    def predict(self, sites: Sites, progress: Progress = silent) -> Prediction:
        """Give the estimate at the last tick up to each time; NaN outside the record, and for an unknown spread."""
        named = self._named
        clock = self._tracks.times.numpy()
        table = sites.table()
        time = table[:, 2]
        prediction = Prediction.unknown(sites)
        tick = np.where(time <= clock[-1] + 1e-6 * self._tracks.dt, self._tracks.steps_at(time), -1)
        order = np.argsort(tick, kind="stable")[np.count_nonzero(tick < 0) :]
        ticks, starts = np.unique(tick[order], return_index=True)
        groups = np.split(order, starts[1:])
        self._require_room(len(ticks))
        require_room(named.filter, named.flow, self._tracks, named.runtime)
        context = make_context(named.filter, named.flow, self._tracks, [named.seed], named.runtime, progress)
        run = Run(named.filter, context)
        with limited_threads(1):
            for index, estimate, _ in run.snapshots(clock[ticks]):
                if not estimate.mean.isfinite().all():
                    raise LagtorchError(
                        f"{named.filter_name} diverged by t = {clock[ticks[index]]:g}. Check that the tracks come from "
                        f"{named.name}, or use filter=lsm."
                    )
                estimate = estimate.select(0)
                for block in np.array_split(groups[index], len(groups[index]) // _POINTS_AT_ONCE + 1):
                    _fill(prediction, block, sites, table[block, :2], run.basis, estimate)
        self._model = run.filter.linear_model()
        return prediction

    def predict_steps(self, steps: DrifterSteps) -> tuple[np.ndarray, np.ndarray | None]:
        prediction = self.predict(Sites(steps.sites))
        noise = self._named.noise**2 / steps.span + 2 * (self._named.error / steps.span) ** 2
        variance = prediction.covariance.diagonal(axis1=1, axis2=2) + noise[:, None]
        return prediction.mean, variance if np.isfinite(variance).all() else None

    def describe(self) -> Description:
        """Name the flow and the filter. After `predict`, this includes the linear model that the filter used."""
        named = self._named
        return {
            "kind": "named",
            "flow": named.name,
            "filter": named.filter_name,
            "tracer_noise": named.noise,
            "fix_error": named.error,
            "linear_model": None if self._model is None else model_to_json(self._model),
        }

    def _require_room(self, times: int) -> None:
        filter = self._named.filter
        size = filter.modes(self._named.flow.basis).size
        if filter.full_covariance and not filter.causal and times * size**2 > _MAX_KEPT_NUMBERS:
            raise LagtorchError(
                f"The smoother can keep {_MAX_KEPT_NUMBERS // size**2:,} distinct times of this model, and the "
                f"grid and the points have {times:,}. Ask for fewer, or use estimate=filter."
            )


def _fill(
    prediction: Prediction,
    block: np.ndarray,
    sites: Sites,
    places: np.ndarray,
    basis: Basis,
    estimate: Estimate | Ensemble,
) -> None:
    """Write one run's estimate at the places `[P, 2]` into the rows `block` `[P]` of a prediction."""

    def velocities(where: np.ndarray) -> np.ndarray:
        """Those `[P, 2, n]` of the n members or, if there are none, of the n modes."""
        positions = torch.from_numpy(np.ascontiguousarray(where))
        if isinstance(estimate, Ensemble):  # a large flow's members are evaluated much faster than its matrix
            return basis.velocity(estimate.members, positions).permute(1, 2, 0).numpy()
        return basis.matrix(positions).view(len(positions), 2, -1).numpy()

    prediction.mean[block], prediction.covariance[block] = _moments(velocities(places), estimate)
    is_on_grid = block < sites.on_grid
    if sites.values > 2 and is_on_grid.any():
        rows = block[is_on_grid]
        values = read_off(velocities, places[is_on_grid], sites.readouts[rows % len(sites.places)], _DIFFERENCE)
        prediction.derivatives[rows], covariance = _moments(values, estimate)
        prediction.derivative_variance[rows] = covariance.diagonal(axis1=1, axis2=2)


def _moments(values: np.ndarray, estimate: Estimate | Ensemble) -> tuple[np.ndarray, np.ndarray]:
    """The mean `[P, F]` and the covariance `[P, F, F]` of F quantities, given `[P, F, n]` for each member or mode.

    For modes they are $H m$ and $H C H^T$, where $H$ holds the values, and the state has the mean $m$ and the
    covariance $C$.
    """
    if isinstance(estimate, Ensemble):
        anomalies = values - values.mean(axis=-1, keepdims=True)
        return values.mean(axis=-1), anomalies @ anomalies.swapaxes(1, 2) / (values.shape[-1] - 1)
    covariance = estimate.covariance_of(torch.from_numpy(values))
    unknown = np.full((*values.shape[:2], values.shape[1]), np.nan)
    return values @ estimate.mean.numpy(), unknown if covariance is None else covariance.numpy()
