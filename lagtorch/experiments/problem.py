"""A twin experiment's flow and protocol."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from lagtorch.errors import LagtorchError, require_count, require_positive
from lagtorch.flows.basis import Basis
from lagtorch.flows.flow import Flow
from lagtorch.flows.linear import LinearModel

FIRST_SNAPSHOT, FEWEST_SNAPSHOTS = 3, 3
FRAME_SPACING, WINDOW = 0.1, 30.0


@dataclass(frozen=True)
class Problem:
    flow: Flow
    tracers: int
    duration: float
    dt: float
    tracer_noise: float

    def __post_init__(self) -> None:
        require_count("tracers", self.tracers)
        for name in ("duration", "dt", "tracer_noise"):
            require_positive(name, getattr(self, name))
        if self.dt > 1:
            raise LagtorchError(f"dt={self.dt} is longer than the 1 time unit between scored snapshots.")
        shortest = FIRST_SNAPSHOT + FEWEST_SNAPSHOTS - 1
        if self.duration < shortest:
            raise LagtorchError(
                f"duration={self.duration} is too short to score: snapshots are taken at t = {FIRST_SNAPSHOT}, "
                f"{FIRST_SNAPSHOT + 1}, ..., so it must be at least {shortest}."
            )
        _check_flow(self.flow, self.dt)

    @property
    def steps(self) -> int:
        return round(self.duration / self.dt)

    @property
    def snapshots(self) -> np.ndarray:
        """The steps that are scored."""
        return np.unique(np.rint(np.arange(FIRST_SNAPSHOT, math.floor(self.duration) + 1) / self.dt).astype(int))

    @property
    def frames(self) -> np.ndarray:
        """The steps at which the truth is kept for figures."""
        return np.arange(0, self.steps + 1, max(round(FRAME_SPACING / self.dt), 1))

    @property
    def window(self) -> np.ndarray:
        """The frames, in the middle of the record, at which estimates are kept for figures."""
        frames = self.frames
        return frames[np.abs(frames * self.dt - self.duration / 2) <= WINDOW / 2 + self.dt / 2]


def _check_flow(flow: Any, dt: float) -> None:
    """Try a flow's methods on the shapes that a truth and an ensemble give them."""
    name = type(flow).__name__
    if not isinstance(getattr(flow, "basis", None), Basis):
        raise LagtorchError(f"The flow {name} needs an attribute `basis` that is a lagtorch.Basis.")
    if isinstance(flow, LinearModel):
        if flow.batch_shape:
            raise LagtorchError("A flow must be one model, and this is a batch of them: use .select(i).")
        flow.require_equilibrium()
    for leading in ([1], [2, 3]):
        noise = torch.zeros(*leading, flow.basis.size, dtype=torch.float64)
        for method, signature, arguments in (
            ("init", "noise", [noise]),
            ("step", "state, dt, noise", [noise, dt, noise]),
        ):
            call = f"{name}.{method}({signature})"
            if not callable(getattr(flow, method, None)):
                raise LagtorchError(f"The flow {name} lacks the method {method}({signature}).")
            try:
                state = getattr(flow, method)(*arguments)
            except Exception as error:
                shape = list(noise.shape)
                raise LagtorchError(f"{call} fails on shape {shape}: {type(error).__name__}: {error}") from error
            if not isinstance(state, torch.Tensor) or state.shape != noise.shape:
                found = list(state.shape) if isinstance(state, torch.Tensor) else type(state).__name__
                raise LagtorchError(f"{call} must return a tensor shaped like noise, {list(noise.shape)}, not {found}.")
