"""What a filter is, and the one time loop that steps it."""

import copy
import math
from collections import deque
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np
from torch import Tensor

from lagtorch.filters.compiled import CompiledSteps
from lagtorch.filters.context import Context
from lagtorch.filters.estimates import Ensemble, Estimate, Snapshot, read_estimate
from lagtorch.filters.observations import Observation, observations
from lagtorch.flows.base import Flow
from lagtorch.flows.basis import Basis
from lagtorch.flows.cost import counting
from lagtorch.flows.linear import LinearModel
from lagtorch.tracers.steps import Schedule, Steps

KNOWS = ("nothing", "modes", "equations")

# What a filter is told of the problem: the flow, its basis alone, or nothing.
Given = Flow | Basis | None
State = TypeVar("State")
# The content of a JSON file.
ModelFile = Mapping[str, object]

_LONGEST_CHUNK = 2000
_CHUNK_OPERATIONS = 2e9


def basis_of(given: Given) -> Basis | None:
    """Give the basis of a flow, or the basis itself."""
    return given.basis if isinstance(given, Flow) else given


class Filter(Generic[State]):
    """A method that estimates a flow from tracks. A subclass sets `knows` and defines `init` and `step`.

    Everything else has a default. All tensors have a leading axis B, with one run for each seed. Every run works on
    its own shallow copy of the filter, so `init` may set attributes, those below too.

    Attributes:
        knows: What the filter may see of the flow: "nothing", its "modes", or its "equations".
        causal: False if the estimates use later tracks, as a smoother's do. Such a filter gets no rank.
        learns: Whether `init` may read the positions in `context.tracks`.
        basis: The basis of the estimates, if it is not the flow's. A filter that knows "nothing" needs one.
        reported_basis: The basis of the estimates, if `estimate` adds modes to those of `basis`.
        noise_shape: Asks for standard normals of this shape as `observation.noise`.
        equilibrium: The forecast model's own long-run mean and covariance, for the scores `signal` and `dispersion`.
        members: The size of the ensemble behind a covariance. `nees` needs more members than coefficients.
        full_covariance: Whether the filter keeps an n x n matrix, for the check of memory.
        learning_share: The share of the progress bar that belongs to `init`.
    """

    knows: str = "modes"
    causal: bool = True
    learns: bool = True
    basis: Basis | None = None
    reported_basis: Basis | None = None
    noise_shape: Sequence[int] | None = None
    equilibrium: Estimate | None = None
    members: float = math.inf
    full_covariance: bool = True
    learning_share: float = 0.0

    # Whether the class defines `step` below an inherited kernel or scan, which would ignore that step.
    overrides_step: ClassVar[bool] = False
    # Whether every call of `step` is known to step the flow equally often.
    _has_fixed_cost: ClassVar[bool] = False

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        for parent in cls.__mro__:
            if defined := {"step", "advance", "advance_fused"} & vars(parent).keys():
                cls.overrides_step = defined == {"step"}
                break

    def init(self, context: Context) -> State:
        """Give the state at the first time: a named tuple of tensors, such as an `Estimate`."""
        raise NotImplementedError

    def step(self, state: State, observation: Observation) -> State:
        """Update the state on one step's displacements, and then forecast it to the end of that step."""
        raise NotImplementedError

    def estimate(self, state: State) -> Estimate | Ensemble:
        """Turn a state into an estimate. By default its `mean`, `covariance` and `variance` are taken."""
        return read_estimate(type(self).__name__, state)

    def check(self, flow: Given) -> None:
        """Raise `LagtorchError` for a flow that the filter does not suit."""

    def check_record(self, intervals: int) -> None:
        """Raise `LagtorchError` if a record with this many intervals between its times of fixes is too short."""

    def modes(self, basis: Basis) -> Basis:
        """Give the modes that the state holds on a flow with this basis, for the checks of size."""
        return self.basis or basis

    def working_numbers(self, size: int, steps: int, tracers: int) -> int:
        """Guess how many numbers one run keeps besides its covariance, for the check of memory."""
        return 0

    def learned(self, run: int) -> ModelFile | None:
        """Give what one run has learned as JSON content, to be saved beside its scores."""
        return None

    def learned_models(self) -> list[LinearModel]:
        """Give the linear models that learning went through, each a batch, ending with the one in use."""
        return []

    def linear_model(self) -> LinearModel | None:
        """Give the forecast model that a run has used, if it is linear."""
        return None

    def smoother(self) -> "AnyFilter | None":
        """Give a filter that makes the same assumptions and uses later tracks too, if there is one."""
        return None

    @property
    def recipe(self) -> Hashable:
        """Equal for filters that learn the same models from the same tracks, or None."""
        return None

    def schedule(self, context: Context) -> Schedule:
        """Cut the record into steps: one for each fix, or of the model's own length if the filter runs the model."""
        if self.knows == "equations" and context.tracks.sparse:
            return Schedule(context.tracks, context.dt)
        return Schedule(context.tracks, halve=False)

    def has_kernel(self, flow: Given) -> bool:
        """Say whether the filter has a fused CPU loop for this flow. It then runs one seed to a thread."""
        return False

    def fuses_batches(self, flow: Given) -> bool:
        """Say whether small runs should go through the fused back end together, to share the torch calls it makes."""
        return False

    def advance(self, state: State, steps: Steps, context: Context) -> State:
        """Take several steps in torch. A subclass may have a faster way to the same result."""
        for observation in observations(context, self.basis or context.basis, steps, self.noise_shape):
            state = self.step(state, observation)
        return state

    def advance_fused(self, state: State, steps: Steps, context: Context) -> State:
        """Take several steps of one run in a kernel, and tell `add_steps` how many states of the flow it stepped."""
        raise NotImplementedError

    def estimates(self, context: Context, times: np.ndarray, lead: float | None = None) -> Iterator[Snapshot]:
        """Run the filter over the tracks. Smoothers, baselines and ensemble filters have loops of their own.

        Args:
            context: Its `tracks` are those to filter.
            times: The increasing times at which an estimate is wanted. Between two fixes, it is a forecast.
            lead: If given, each estimate is also forecast this far ahead.

        Yields:
            A snapshot for each of the times. Other loops may yield them in any order.
        """
        with counting(None):
            state = self.init(context.for_learning().during(0, self.learning_share))
        report = context.during(self.learning_share, 1).report
        schedule = self.schedule(context)
        advance = self._choose_advance(context, schedule)
        longest = _chunk_length((self.basis or context.basis).size, context.tracks.tracers)
        last, _ = schedule.last_fix(times[-1])
        reached = 0
        for index, time in enumerate(times):
            wanted, left = schedule.last_fix(time)
            while reached < wanted:
                stop = min(reached + longest, wanted)
                state = advance(state, schedule.steps(reached, stop), context)
                reached = stop
                report(reached / last)
            estimate = self._forecast(state, schedule, reached, left, context)
            later = None if lead is None else self._forecast(state, schedule, reached, left + lead, context).mean
            yield Snapshot(index, estimate, later)
            if context.cuts_gradients_after(index):
                state = detached(state)

    def _choose_advance(self, context: Context, schedule: Schedule) -> Callable[[State, Steps, Context], State]:
        if context.backend == "fused":
            return self.advance_fused
        if context.backend == "compile":
            has_fixed_cost = self.knows != "equations" or (self._has_fixed_cost and not self.overrides_step)
            return CompiledSteps(self.step, context, self.basis or context.basis, self.noise_shape, has_fixed_cost)
        return self._advance_in_torch

    def _advance_in_torch(self, state: State, steps: Steps, context: Context) -> State:
        advance = Filter.advance if self.overrides_step else type(self).advance
        return advance(self, state, steps, context)

    @counting(None)
    def _forecast(
        self, state: State, schedule: Schedule, first: int, duration: float, context: Context
    ) -> Estimate | Ensemble:
        """Estimate the state `duration` later, with no data. It works on copies, so that the run goes on untouched."""
        if not duration:
            return self.estimate(state)
        branch = self.branch()
        advance = branch.advance_fused if context.backend == "fused" else branch._advance_in_torch
        return branch.estimate(advance(_copy_state(state), schedule.without_data(first, duration), context))

    def branch(self) -> Self:
        """Copy the filter for a forecast, with the lists and tensors that its `step` might change in place."""
        return copy_with_containers(self)


# A filter whose state is its own affair.
AnyFilter = Filter[Any]

Holder = TypeVar("Holder")


def copy_with_containers(holder: Holder) -> Holder:
    """Copy an object, and those of its attributes that are tensors, arrays or plain containers."""
    copied = copy.copy(holder)
    attributes = getattr(copied, "__dict__", {})
    for name, value in attributes.items():
        if isinstance(value, Tensor):
            attributes[name] = value.clone()
        elif isinstance(value, np.ndarray | list | dict | set | deque):
            attributes[name] = value.copy()
    return copied


def _copy_state(state: State) -> State:
    if isinstance(state, tuple) and hasattr(state, "_make"):
        return state._make(_copy_state(part) for part in state)
    return state.clone() if isinstance(state, Tensor) else copy_with_containers(state)  # type: ignore[return-value]


def detached(state: Any) -> Any:
    """Copy a state so that no gradient passes from it to what made it. It may nest tuples, lists, dicts and objects."""
    if isinstance(state, Tensor):
        return state.detach()
    if isinstance(state, tuple | list):
        return getattr(state, "_make", type(state))(map(detached, state))
    if isinstance(state, dict):
        return {name: detached(part) for name, part in state.items()}
    if not any(isinstance(part, Tensor) for part in getattr(state, "__dict__", {}).values()):
        return state
    copied = copy.copy(state)
    vars(copied).update(detached(vars(state)))
    return copied


def _chunk_length(size: int, tracers: int) -> int:
    """A chunk takes well under a second, so that progress moves and Ctrl-C is heard."""
    return int(min(max(_CHUNK_OPERATIONS / (4 * tracers * size**2), 16), _LONGEST_CHUNK))
