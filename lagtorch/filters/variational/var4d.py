"""The filter `var4d`: its options, and its loop over the fixes."""

import math
import warnings
from collections import deque
from collections.abc import Iterator

import numpy as np
import torch

from lagtorch.errors import LagtorchError, require_choice, require_count, require_flag, require_number, require_positive
from lagtorch.filters.base import Filter, Given
from lagtorch.filters.context import Context
from lagtorch.filters.ensemble.denkf import DEnKF
from lagtorch.filters.ensemble.fixes import later_fixes
from lagtorch.filters.estimates import Snapshot
from lagtorch.filters.variational.backgrounds import Background, Carried
from lagtorch.filters.variational.intervals import Model
from lagtorch.filters.variational.static import Hybrid, Static
from lagtorch.filters.variational.window import Window
from lagtorch.flows.base import Flow
from lagtorch.flows.basis import Basis
from lagtorch.flows.cost import counting
from lagtorch.tracers.tracks import SLACK

_LARGEST_CARRIED = 200  # coefficients, up to which covariance=auto carries the whole matrix


class Var4D(Filter[Window]):
    """Causal 4D-Var over a sliding window. The first state, and the noise of each step, are fitted to its fixes.

    Args:
        window: How many intervals between times of fixes an analysis fits.
        shift: How many intervals lie between analyses. Without `members`, an estimate in between is a forecast.
        warm_up: For so many first intervals, windows do not overlap and get twice the iterations. Far from the truth,
            the cost of a long window is hard to minimise.
        iterations: The most steps of L-BFGS in an analysis.
        tolerance: It stops sooner once the gradient is this short, in standard deviations of the background.
        covariance: The background's. "carried" takes the whole matrix from window to window. "static" has the spectrum
            of the model's forecast errors. "auto" carries it on a small flow of one layer, if there are no `members`.
        static_scale: The spread of the static covariance, as a multiple of the error that recent misfits show.
        members: The size of an ensemble that runs alongside as `denkf`. Its covariance is added to the static one.
        radius: The distance at which the ensemble's taper reaches zero.
        inflation: A factor on the spread of the ensemble or of the carried covariance, for each interval.
        shear: Whether the fixes' variance allows for the flow's shear, which stretches the tracers' noise.
        dt: The longest step. None takes the model's own.
    """

    knows = "equations"
    learns = False

    def __init__(
        self,
        *,
        window: int = 2,
        shift: int = 1,
        warm_up: int = 0,
        iterations: int = 20,
        tolerance: float = 0.05,
        covariance: str = "auto",
        static_scale: float = 1.0,
        members: int | None = None,
        radius: float | None = None,
        inflation: float = 1.0,
        shear: bool = False,
        dt: float | None = None,
    ) -> None:
        for name, count in {"window": window, "shift": shift, "iterations": iterations}.items():
            require_count(name, count)
        require_count("warm_up", warm_up, 0)
        if shift > window:
            raise LagtorchError(f"shift={shift} is longer than window={window}, so some fixes would be in no window.")
        require_positive("tolerance", tolerance, or_zero=True)
        require_choice("covariance", covariance, ("auto", "carried", "static"))
        require_positive("static_scale", static_scale, or_zero=members is not None)
        if require_number("inflation", inflation) < 1:
            raise LagtorchError(f"inflation is a factor on the spread, so it must be at least 1, not {inflation!r}.")
        require_flag("shear", shear)
        if dt is not None:
            require_positive("dt", dt)
        if members is None and radius is not None:
            raise LagtorchError("radius localises an ensemble, so it needs members.")
        if members is not None and covariance == "carried":
            raise LagtorchError("members add to the static covariance, so they cannot go with covariance=carried.")
        self.window = window
        self.shift = shift
        self.warm_up = warm_up
        self.iterations = iterations
        self.tolerance = tolerance
        self.covariance = covariance
        self.static_scale = static_scale
        self.members = math.inf if members is None else members
        self.radius = radius
        self.inflation = inflation
        self.shear = shear
        self.dt = dt
        self.full_covariance = covariance == "carried"
        self._ensemble = None
        if members is not None:
            self._ensemble = DEnKF(members, inflation, radius=radius, dt=dt, shear=shear, shared_error=True)

    def _carries(self, basis: Basis) -> bool:
        is_small = basis.size <= _LARGEST_CARRIED and basis.layer_count == 1
        return self.covariance == "carried" or (self.covariance == "auto" and is_small and self._ensemble is None)

    def check(self, flow: Given) -> None:
        """Refuse a flow with no gradient, and an option that would do nothing on this flow."""
        if not isinstance(flow, Flow):
            return
        model = flow.for_filters()
        _require_gradient(model)
        if self._ensemble is not None:
            self._ensemble.check(flow)
        elif self._carries(model.basis) and self.static_scale != 1:
            raise LagtorchError("its covariance is carried here, so static_scale needs covariance=static or members.")
        elif not self._carries(model.basis) and self.inflation != 1:
            raise LagtorchError("its covariance is static here, which inflation does not change. Set static_scale.")

    def check_record(self, intervals: int) -> None:
        """Refuse a window that is longer than the record."""
        if self.window > intervals:
            raise LagtorchError(
                f"window={self.window} is longer than the record's {intervals} interval(s) between fixes."
            )

    def working_numbers(self, size: int, steps: int, tracers: int) -> int:
        """Count the window's nodes with their gradients, the minimiser's memory, and the ensemble."""
        ensemble = 0 if self._ensemble is None else self._ensemble.working_numbers(size, steps, tracers)
        return 200 * self.window * (size + 2 * tracers) + ensemble

    def has_kernel(self, flow: Given) -> bool:
        """Say whether the forecast and its adjoint can run in kernels. All else runs in torch on every back end."""
        return DEnKF().has_kernel(flow)

    def fuses_batches(self, flow: Given) -> bool:
        """Say yes where an ensemble filter does, since both make many small torch calls."""
        return DEnKF().fuses_batches(flow)

    def estimates(self, context: Context, times: np.ndarray, lead: float | None = None) -> Iterator[Snapshot]:
        """Cycle through the fixes, and yield an estimate at each of the `times`."""
        if context.flow.requires_grad and torch.is_grad_enabled():
            warnings.warn("No gradient passes through a minimisation, so none will reach the flow.", stacklevel=2)
        return self._cycle(context, times, lead)

    @torch.no_grad()
    def _cycle(self, context: Context, times: np.ndarray, lead: float | None) -> Iterator[Snapshot]:
        window = Window(self._background(Model(context, self.dt or context.dt, self.shear)))
        wanted = deque(enumerate(times.tolist()))
        start = window.time
        for number, fixes in enumerate(later_fixes(context), 1):
            while wanted and wanted[0][1] < fixes.time - SLACK * window.model.dt:
                yield _snapshot(window, *wanted.popleft(), lead)
            if not wanted:
                return
            window.extend(fixes)
            if number % self.shift == 0:
                staying = 0 if number < self.warm_up else self.window - self.shift
                iterations = 2 * self.iterations if number <= self.warm_up else self.iterations
                window.analyse(staying, iterations, self.tolerance)
            context.report((fixes.time - start) / (max(times[-1], fixes.time) - start))
        for index, time in wanted:
            yield _snapshot(window, index, time, lead)

    def _background(self, model: Model) -> Background:
        if self._ensemble is not None:
            return Hybrid(model, self.static_scale, self._ensemble, self.radius)
        if self._carries(model.context.flow.basis):
            return Carried(model, self.inflation)
        return Static(model, self.static_scale)


def _snapshot(window: Window, index: int, time: float, lead: float | None) -> Snapshot:
    since_fixes = time - window.time if time - window.time > SLACK * window.model.dt else 0.0
    state, _ = window.model.split(window.end)
    forecast = None if lead is None else window.background.forecast(state, since_fixes + lead)
    return Snapshot(index, window.background.estimate(state, since_fixes), forecast)


@counting(None)
@torch.enable_grad()
def _require_gradient(flow: Flow) -> None:
    if flow._carry_kernel() is not None:
        return
    state = torch.zeros(1, flow.basis.size, dtype=torch.float64, requires_grad=True)
    message = "it needs the gradient of the flow's step, so write that step in torch, with no NumPy and no detach"
    try:
        has_gradient = flow.step(state, flow.protocol.dt or 0.01, torch.zeros_like(state)).requires_grad
    except RuntimeError as error:
        raise LagtorchError(f"{message} ({error})") from error
    if not has_gradient:
        raise LagtorchError(f"{message}.")
