"""The door for a user's filter: whatever object it is, the rest of the package sees a `Filter`."""

import inspect
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Protocol, Self, cast

import numpy as np

from lagtorch.errors import LagtorchError
from lagtorch.filters.base import KNOWS, AnyFilter, Filter, Given, ModelFile, copy_with_containers
from lagtorch.filters.context import Context
from lagtorch.filters.estimates import Ensemble, Estimate, Snapshot, read_estimate
from lagtorch.filters.observations import Observation
from lagtorch.flows.base import Flow
from lagtorch.flows.plugins import users_object

_ATTRIBUTES = ("knows", "causal", "basis", "noise_shape", "members", "full_covariance", "learning_share")


class _UsersFilter(Protocol):
    """What `as_filter` has found in a user's object: `init` and `step`, or else `estimates`."""

    init: Callable[[Context], object]
    step: Callable[[object, Observation], object]
    estimates: Callable[[Context, np.ndarray], Iterable[tuple[int, object]]]


class DuckTypedFilter(Filter[object]):
    """An object with `knows`, `init` and `step` that does not derive from `Filter`."""

    def __init__(self, wrapped: object) -> None:
        self.wrapped = cast(_UsersFilter, wrapped)
        self._read_attributes()

    def _read_attributes(self) -> None:
        for name in _ATTRIBUTES:
            setattr(self, name, getattr(self.wrapped, name, getattr(Filter, name)))

    @property
    def equilibrium(self) -> Estimate | None:  # type: ignore[override]
        found = getattr(self.wrapped, "equilibrium", None)
        return None if found is None else read_estimate(name_of(self), found)  # type: ignore[return-value]

    def init(self, context: Context) -> object:
        state = self.wrapped.init(_with_users_flow(context))
        self._read_attributes()
        return state

    def step(self, state: object, observation: Observation) -> object:
        return self.wrapped.step(state, observation)

    def estimate(self, state: object) -> Estimate | Ensemble:
        if hasattr(self.wrapped, "estimate"):
            state = self.wrapped.estimate(state)
        return read_estimate(name_of(self), state)

    def check(self, flow: Given) -> None:
        if hasattr(self.wrapped, "check"):
            self.wrapped.check(users_object(flow) if isinstance(flow, Flow) else flow)

    def check_record(self, intervals: int) -> None:
        if hasattr(self.wrapped, "check_record"):
            self.wrapped.check_record(intervals)

    def working_numbers(self, size: int, steps: int, tracers: int) -> int:
        return self.wrapped.working_numbers(size, steps, tracers) if hasattr(self.wrapped, "working_numbers") else 0

    def learned(self, run: int) -> ModelFile | None:
        method = getattr(self.wrapped, "learned", None)
        return method(run) if inspect.ismethod(method) else None

    def branch(self) -> Self:
        return type(self)(copy_with_containers(self.wrapped))


class DuckTypedLoop(DuckTypedFilter):
    """An object whose own `estimates(context, rows)` yields each index of those rows of the tracks with an estimate."""

    def estimates(self, context: Context, times: np.ndarray, lead: float | None = None) -> Iterator[Snapshot]:
        for index, state in self.wrapped.estimates(_with_users_flow(context), context.tracks.steps_at(times)):
            self._read_attributes()
            yield Snapshot(index, read_estimate(name_of(self), state))


def _with_users_flow(context: Context) -> Context:
    """An object that does not know `Filter` need not know `Flow`, so it gets the flow as the user made it."""
    return replace(context, _flow=context._flow and cast(Flow, users_object(context._flow)))


def as_filter(filter: object, name: str | None = None) -> AnyFilter:
    """Adapt a user's object to `Filter`, or say what it lacks. `name` is for messages."""
    if isinstance(filter, DuckTypedFilter):
        return filter
    kind = type(filter).__name__
    name = name or kind
    has_loop = getattr(type(filter), "estimates", Filter.estimates) is not Filter.estimates
    for method, arguments in () if has_loop else (("init", ["context"]), ("step", ["state", "observation"])):
        if not _accepts(filter, method, arguments):
            raise LagtorchError(f"The filter {name} ({kind}) lacks the method {method}(self, {', '.join(arguments)}).")
    knows = getattr(filter, "knows", None)
    if knows not in KNOWS:
        raise LagtorchError(f"The filter {name} needs an attribute `knows`, one of {', '.join(KNOWS)}; not {knows!r}.")
    if isinstance(filter, Filter):
        return filter
    return DuckTypedLoop(filter) if has_loop else DuckTypedFilter(filter)


def _accepts(filter: object, method: str, arguments: list[str]) -> bool:
    if getattr(type(filter), method, None) is getattr(Filter, method):
        return False
    try:
        inspect.signature(getattr(filter, method)).bind(*arguments)
    except (AttributeError, TypeError):
        return False
    return True


def users_filter(filter: AnyFilter) -> object:
    """Undo `as_filter`."""
    return filter.wrapped if isinstance(filter, DuckTypedFilter) else filter


def name_of(filter: AnyFilter) -> str:
    """Give the name of the filter's class as its author knows it."""
    return type(users_filter(filter)).__name__


def is_built_in(filter: AnyFilter) -> bool:
    """Say whether all of a filter's code is this package's. A user's subclass of one of ours is not."""
    return type(users_filter(filter)).__module__.startswith("lagtorch.")


def sees_scored_record(filter: AnyFilter) -> bool:
    """Say whether a user's filter has code of its own that is handed all the scored tracks, or extends a smoother."""
    if isinstance(filter, DuckTypedFilter):
        return isinstance(filter, DuckTypedLoop)
    ours = [kind for kind in type(filter).__mro__ if kind.__module__.startswith("lagtorch.")]
    defined = {name for kind in type(filter).__mro__ if kind not in ours for name in vars(kind)}
    extends_smoother = any(vars(kind).get("causal") is False for kind in ours)
    return extends_smoother or bool(defined & {"estimates", "schedule", "advance", "advance_fused"})
