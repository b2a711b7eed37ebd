"""A twin experiment's problem: the flow, how it is observed, and when it is scored."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from lagtorch.config.settings import PROTOCOL_KEYS, ProblemSettings, ScenarioSettings
from lagtorch.errors import LagtorchError, require_positive
from lagtorch.flows.base import Flow
from lagtorch.flows.plugins import as_flow, try_flow
from lagtorch.tracers.release import Release
from lagtorch.tracers.simulate import Scenario

# What filters may be told wrongly, besides the options of the flow.
ASSUMABLE = ("tracer_noise", "fix_error", "dt")
# The step of a flow that names none.
_USUAL_DT = 0.002
_FEWEST_SNAPSHOTS = 3


@dataclass(frozen=True)
class _OfFlow:
    """Puts the flow before the settings among the arguments of `Problem`."""

    flow: Flow


@dataclass(frozen=True)
class Problem(ProblemSettings, _OfFlow):
    """All that defines a twin experiment but its seeds and filters. Times are in the flow's own units.

    Each of the `ProblemSettings` is an attribute too. A value that cannot work is refused when the problem is made.

    Attributes:
        flow: The true equations.
        assumed_flow: The equations that filters are given, if they are not the true ones.
        assumed_tracer_noise: What filters are told of `tracer_noise`, if it is not the true value.
        assumed_fix_error: The same for `fix_error`.
        assumed_dt: The step at which filters run the equations between sparse fixes, if it is not `dt`.
    """

    assumed_flow: Flow | None = None
    assumed_tracer_noise: float | None = None
    assumed_fix_error: float | None = None
    assumed_dt: float | None = None

    @classmethod
    def with_defaults(cls, flow: object, tracers: int, **settings: object) -> Self:
        """Make a problem in which the flow's protocol stands in for the settings that are left out or None."""
        given = {key: value for key, value in settings.items() if value is not None}
        return cls(flow, tracers, **protocol_settings(flow) | given)  # type: ignore[arg-type]

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ASSUMABLE:
            if (value := getattr(self, f"assumed_{name}")) is not None:
                require_positive(f"assumed.{name}", value, or_zero=name == "fix_error")
        for name in ("flow", "assumed_flow"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, _checked_flow(getattr(self, name), self.dt))
        self._check_times()
        self._check_fixes()

    def _check_times(self) -> None:
        first = self.flow.protocol.first_score
        interval = self.flow.protocol.score_interval
        if self.dt > interval:
            raise LagtorchError(f"dt={self.dt} is longer than the {interval:g} time unit between scored snapshots.")
        shortest = first + (_FEWEST_SNAPSHOTS - 1) * interval
        if self.duration < shortest - 1e-9:
            raise LagtorchError(
                f"duration={self.duration} is too short to score: snapshots are taken at t = {first:g}, "
                f"{first + interval:g}, ..., so it must be at least {shortest:g}."
            )
        if self.lead is not None:
            self._count_steps("lead", self.lead)

    def _check_fixes(self) -> None:
        interval = self.scenario.stride * self.dt
        if self.fixes < 2:
            raise LagtorchError(
                f"fix_interval={self.fix_interval} is longer than duration={self.duration}, so no tracer is seen twice."
            )
        if self.scored_at == "fixes" and len(self.snapshots) < _FEWEST_SNAPSHOTS:
            raise LagtorchError(
                f"scored_at=fixes leaves fewer than {_FEWEST_SNAPSHOTS} times to score. Raise duration, or lower "
                "fix_interval."
            )
        if self.lifetime is not None and self.lifetime < interval:
            raise LagtorchError(
                f"lifetime={self.lifetime} is shorter than the {interval:g} between fixes, so most tracers would never "
                "be seen twice."
            )

    def _count_steps(self, name: str, time: float) -> int:
        steps = round(time / self.dt)
        if not steps or not math.isclose(steps * self.dt, time, rel_tol=1e-9):
            below = max(math.floor(time / self.dt), 1)
            raise LagtorchError(
                f"{name}={time} must be a multiple of dt={self.dt}, such as {below * self.dt:g} or "
                f"{(below + 1) * self.dt:g}."
            )
        return steps

    @cached_property
    def scenario(self) -> Scenario:
        """How the flow is observed, counted in the model's steps."""
        stride = 1 if self.fix_interval is None else self._count_steps("fix_interval", self.fix_interval)
        settings = ScenarioSettings.values_in(self)
        # Kernels are compiled for floats, and a user may give a whole number or one in single precision.
        settings |= {name: float(settings[name]) for name in ("dt", "tracer_noise", "fix_error", "fix_loss")}
        settings["release"] = Release(self.release, self.tracers)
        return Scenario(**settings, steps=self.steps, stride=stride)

    @property
    def filter_flow(self) -> Flow:
        """The flow as filters are told of it."""
        return self.assumed_flow or self.flow

    @property
    def steps(self) -> int:
        """The number of the model's steps in the record."""
        return round(self.duration / self.dt)

    @property
    def fixes(self) -> int:
        """The number of times at which fixes are taken."""
        return self.steps // self.scenario.stride + 1

    @cached_property
    def snapshots(self) -> np.ndarray:
        """The steps that are scored."""
        protocol = self.flow.protocol
        count = math.floor((self.duration - protocol.first_score) / protocol.score_interval + 1e-9) + 1
        times = protocol.first_score + protocol.score_interval * np.arange(count)
        steps = np.rint(times / self.dt).astype(int)
        if self.scored_at == "fixes":
            steps += -steps % self.scenario.stride
            steps = steps[steps <= self.steps]
        return np.unique(steps)

    @property
    def forecast_steps(self) -> np.ndarray:
        """The steps at which forecasts are scored, one `lead` after each snapshot. The last lie beyond the record."""
        if self.lead is None:
            return np.zeros(0, int)
        return self.snapshots + self._count_steps("lead", self.lead)

    @cached_property
    def frames(self) -> np.ndarray:
        """The steps at which the truth is kept for figures."""
        return np.arange(0, self.steps + 1, max(round(self.flow.protocol.frame_interval / self.dt), 1))

    @cached_property
    def window(self) -> np.ndarray:
        """The steps, in the middle of the record, at which estimates are kept for figures."""
        interval = self.flow.protocol.window_interval
        frames = self.frames if interval is None else np.arange(0, self.steps + 1, max(round(interval / self.dt), 1))
        return frames[np.abs(frames * self.dt - self.duration / 2) <= self.flow.protocol.window / 2 + self.dt / 2]

    @property
    def kept_steps(self) -> np.ndarray:
        """All the steps at which the truth is kept, for scores or for figures."""
        return np.unique(np.concatenate([self.frames, self.snapshots, self.window]))


def protocol_settings(flow: object) -> dict[str, float | None]:
    """Give the settings of a run that a flow's protocol has defaults for."""
    protocol = as_flow(flow).protocol._asdict()
    settings = {key: protocol[key] for key in PROTOCOL_KEYS}
    return settings | {"dt": protocol["dt"] or _USUAL_DT}


def _checked_flow(given: object, dt: float) -> Flow:
    flow = as_flow(given)
    model = flow.linear_model
    if model is not None:
        if model.batch_shape:
            raise LagtorchError("A flow must be one model, and this is a batch of them: use .select(i).")
        model.require_equilibrium()
    try_flow(flow, dt)
    return flow
