"""The door for a user's flow: whatever object it is, the rest of the package sees a `Flow`."""

import copy
from collections.abc import Callable, Mapping
from functools import partial
from typing import cast

import torch
from torch import Tensor

from lagtorch.errors import LagtorchError
from lagtorch.flows.base import Flow, real_attributes
from lagtorch.flows.basis import Basis


class DuckTypedFlow(Flow):
    """An object with `basis`, `init` and `step` that does not derive from `Flow`."""

    def __init__(self, wrapped: object) -> None:
        self.wrapped = cast(Flow, wrapped)  # as far as `as_flow` has checked
        self.basis = self.wrapped.basis
        self.parts = getattr(wrapped, "parts", {})

    def __getattr__(self, name: str) -> object:
        # A user's filter may read the attributes of the user's flow.
        if name == "wrapped" or name.startswith("__"):
            raise AttributeError(name)
        return getattr(self.wrapped, name)

    def init(self, noise: Tensor) -> Tensor:
        return self.wrapped.init(noise)

    def step(self, state: Tensor, dt: float, noise: Tensor) -> Tensor:
        return self.wrapped.step(state, dt, noise)

    def parameter_values(self) -> dict[str, Tensor]:
        return real_attributes(self.wrapped)

    def _with_parameters(self, values: Mapping[str, Tensor]) -> Flow:
        return DuckTypedFlow(Flow._with_parameters(self.wrapped, values))

    def truncated(self, max_wavenumber: int) -> Flow:
        if not hasattr(self.wrapped, "truncated"):
            return super().truncated(max_wavenumber)
        return as_flow(self.wrapped.truncated(max_wavenumber))


def as_flow(flow: object) -> Flow:
    """Adapt a user's object to `Flow`, or say what it lacks."""
    name = type(flow).__name__
    if not isinstance(getattr(flow, "basis", None), Basis):
        raise LagtorchError(f"The flow {name} needs an attribute `basis` that is a lagtorch.Basis.")
    for method, arguments in (("init", "noise"), ("step", "state, dt, noise")):
        is_inherited = getattr(type(flow), method, None) is getattr(Flow, method)
        if is_inherited or not callable(getattr(flow, method, None)):
            raise LagtorchError(f"The flow {name} lacks the method {method}({arguments}).")
    return flow if isinstance(flow, Flow) else DuckTypedFlow(flow)


def users_object(flow: Flow) -> object:
    """Undo `as_flow`."""
    return flow.wrapped if isinstance(flow, DuckTypedFlow) else flow


def with_protocol(flow: object, **settings: float | None) -> Flow:
    """Give a copy of the flow other entries of its protocol, such as the `dt` of its file. None keeps an entry."""
    changed = copy.copy(as_flow(flow))
    given = {key: value for key, value in settings.items() if value is not None}
    changed.protocol = changed.protocol._replace(**given)  # type: ignore[arg-type]
    return changed


def no_coarser_than(flow: Flow, dt: float | None) -> Flow:
    """Shorten the flow's own step to `dt` if it is longer. The spin-up of an ensemble takes that step."""
    return with_protocol(flow, dt=dt) if dt and dt < (flow.protocol.dt or 0) else flow


def try_flow(flow: Flow, dt: float) -> None:
    """Call a flow's methods on the shapes that a truth and an ensemble give them, and name the one that fails."""
    name = type(users_object(flow)).__name__
    for leading in ([1], [2, 3]):
        noise = torch.zeros(*leading, flow.basis.size, dtype=torch.float64)
        _try_call(f"{name}.init(noise)", partial(flow.init, noise), list(noise.shape))
        _try_call(f"{name}.step(state, dt, noise)", partial(flow.step, noise, dt, noise), list(noise.shape))


def _try_call(name: str, call: Callable[[], object], shape: list[int]) -> None:
    try:
        state = call()
    except Exception as error:
        raise LagtorchError(f"{name} fails on shape {shape}: {type(error).__name__}: {error}") from error
    found = list(state.shape) if isinstance(state, Tensor) else type(state).__name__
    if found != shape:
        raise LagtorchError(f"{name} must return a tensor shaped like noise, {shape}, not {found}.")
