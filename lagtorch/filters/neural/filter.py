"""The filter `neural`: its options, what its weights fit, and its loop over the fixes."""

import math
import os
import warnings
from collections import deque
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor, nn

from lagtorch.errors import LagtorchError, require_count, require_positive
from lagtorch.filters.base import Filter, Given
from lagtorch.filters.context import Context
from lagtorch.filters.ensemble.fixes import later_fixes
from lagtorch.filters.estimates import Estimate, Snapshot
from lagtorch.filters.neural.network import Network
from lagtorch.filters.neural.window import Window
from lagtorch.filters.variational.intervals import Model
from lagtorch.filters.weights import load_weights, read_weights
from lagtorch.flows.base import Flow
from lagtorch.flows.cost import counting
from lagtorch.flows.quasigeostrophic import QuasiGeostrophicModel
from lagtorch.tracers.steps import equal_steps
from lagtorch.tracers.tracks import SLACK, Tracks

OWN_WEIGHTS = Path(__file__).with_name("qg.pt")

_USUAL_DESIGN = {"window": 5, "dt": 0.01, "width": 64, "depth": 4}
_PRIOR_STATES = 16
_RETRAIN = "Train weights for it with `lagtorch train filter=neural`, and name them with filters.neural.weights=..."


class Neural(nn.Module, Filter[Window]):
    """One state of two-layer turbulence, which a trained network corrects once at each fix.

    The state lies a few fixes back. The equations carry it and the tracers to the newest fix, and their adjoint carries
    the tracers' misses back. From that gradient the network makes a correction, and a variance for each coefficient.

    Args:
        weights: A folder that `lagtorch train` wrote, or its weights.pt. None takes the package's own, and then
            training starts from nothing. "qg" takes those too, and training goes on from them.
        window: How many intervals between fixes lie between the corrected state and the estimate.
        dt: The longest step of the equations.
        width: The network's number of channels.
        depth: Its number of blocks. Like the three before, it is that of the weights if it is None. Another value
            needs new weights.
    """

    knows = "equations"
    learns = False
    full_covariance = False

    def __init__(
        self,
        weights: str | os.PathLike[str] | None = None,
        *,
        window: int | None = None,
        dt: float | None = None,
        width: int | None = None,
        depth: int | None = None,
    ) -> None:
        super().__init__()
        options = {"window": window, "dt": dt, "width": width, "depth": depth}
        asked = {name: value for name, value in options.items() if value is not None}
        for name, value in asked.items():
            (require_positive if name == "dt" else require_count)(name, value)
        path = OWN_WEIGHTS if weights in (None, "qg") else weights
        saved = _USUAL_DESIGN if weights is None else _saved_design(path)
        self.design: dict[str, Any] = saved | asked
        self.network = Network(self.design["width"], self.design["depth"])
        self.fits: dict[str, Any] | None = None
        self.trained_on: str | None = None
        self._trains_afresh = weights is None
        if self.design == saved:
            load_weights(self, path)
        elif weights is not None:
            name = next(name for name in asked if asked[name] != saved[name])
            raise LagtorchError(f"The weights {weights} were trained with {name}={saved[name]}, not {asked[name]}.")

    def get_extra_state(self) -> dict[str, Any]:
        """Give what torch saves beside the weights."""
        return {"design": self.design, "fits": self.fits}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        """Take back what `get_extra_state` gave."""
        self.design = state["design"]
        self.fits = state["fits"]

    def begin_training(self, flows: Sequence[Flow], tracks: Sequence[Tracks]) -> None:
        """Note what the weights are going to fit: the equations and a sample of the tracks of each experiment."""
        conditions = [_equations(flow) | _fixes(sample) for flow, sample in zip(flows, tracks, strict=True)]
        if differing := [
            name for name in conditions[0] if any(each[name] != conditions[0][name] for each in conditions)
        ]:
            raise LagtorchError(f"One set of neural's weights cannot serve experiments that differ in {differing[0]}.")
        counts = [sample.tracers for sample in tracks]
        self.fits = conditions[0] | {"tracers": [min(counts), max(counts)]}
        if self._trains_afresh:
            self.network = Network(self.design["width"], self.design["depth"])
            self.trained_on = None
            self._trains_afresh = False

    def check(self, flow: Given) -> None:
        """Refuse a flow that the weights were not trained on."""
        if isinstance(flow, Flow):
            self._require_fit(_equations(flow.for_filters()))

    def _require_fit(self, conditions: dict[str, float]) -> None:
        if self.fits is None:
            raise LagtorchError(f"the package has no weights for a network with {self.design}. {_RETRAIN}")
        for name, value in conditions.items():
            if not math.isclose(value, self.fits[name], rel_tol=1e-6):
                raise LagtorchError(f"its weights fit {name}={self.fits[name]:g}, and here it is {value:g}. {_RETRAIN}")

    def _check_tracks(self, tracks: Tracks) -> None:
        try:
            self._require_fit(_fixes(tracks))
        except LagtorchError as error:
            raise LagtorchError(f"The filter neural does not apply here: {error}") from None
        assert self.fits is not None
        fewest, most = self.fits["tracers"]
        if not fewest <= tracks.tracers <= most:
            counts = f"{fewest} to {most}" if fewest < most else most
            warnings.warn(
                f"neural was trained with {counts} tracers, and may do badly with {tracks.tracers}.", stacklevel=2
            )

    def has_kernel(self, flow: Given) -> bool:
        """Say whether the equations and their adjoint can run in kernels. The network runs in torch."""
        return isinstance(flow, Flow) and flow.has_fused_carry

    def working_numbers(self, size: int, steps: int, tracers: int) -> int:
        """Count what the adjoint keeps of the window."""
        return 200 * self.design["window"] * (size + 2 * tracers)

    def estimates(self, context: Context, times: np.ndarray, lead: float | None = None) -> Iterator[Snapshot]:
        """Cycle through the fixes, and yield an estimate at each of the `times`."""
        self._check_tracks(context.tracks)
        model = Model(context, self.design["dt"], shear=False)
        window = Window(model, self.network, self.design["window"])
        wanted = deque(enumerate(times.tolist()))
        start = window.time
        for fixes in later_fixes(context):
            while wanted and wanted[0][1] < fixes.time - SLACK * model.dt:
                index, time = wanted.popleft()
                yield _snapshot(model, window, index, time, lead)
                if context.cuts_gradients_after(index):
                    window.cut_gradients()
            if not wanted:
                return
            window.assimilate(fixes)
            context.report((fixes.time - start) / (max(times[-1], fixes.time) - start))
        for index, time in wanted:
            yield _snapshot(model, window, index, time, lead)


def _snapshot(model: Model, window: Window, index: int, time: float, lead: float | None) -> Snapshot:
    mean = _forecast(model, window.end(), time - window.time)
    # Before any fix, the error is as large as the flow itself.
    variance = model.prior(_PRIOR_STATES).square().mean(1) if window.variance is None else window.variance
    return Snapshot(index, Estimate(mean, variance=variance), None if lead is None else _forecast(model, mean, lead))


@counting(None)
def _forecast(model: Model, states: Tensor, duration: float) -> Tensor:
    if duration < SLACK * model.dt:
        return states
    steps, dt = equal_steps(duration, model.dt)
    return model.context.flow.carry(states, states.new_zeros(len(states), 0, 2), dt, steps)[0]


def _saved_design(path: str | os.PathLike[str]) -> dict[str, Any]:
    saved = read_weights(path)
    if "design" not in saved.state.get("_extra_state", {}):
        raise LagtorchError(f"{path} holds the weights of {saved.filter}, and not of neural.")
    return saved.state["_extra_state"]["design"]


def _equations(flow: Flow) -> dict[str, float]:
    if not isinstance(flow, QuasiGeostrophicModel):
        raise LagtorchError("neural's network is made for two-layer turbulence, such as flow=qg.")
    whole_numbers = {name: getattr(flow, name) for name in ("max_wavenumber", "viscosity_order", "tracer_direction")}
    return whole_numbers | {name: float(value.detach()) for name, value in flow.parameter_values().items()}


def _fixes(tracks: Tracks) -> dict[str, float]:
    interval = float(np.median(np.diff(tracks.fix_times)))
    return {"fix_interval": float(f"{interval:.9g}"), "tracer_noise": tracks.noise, "fix_error": tracks.error}
