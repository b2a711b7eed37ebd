"""The `compile` back end: a filter's `step` under `torch.compile`."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext
from itertools import count
from typing import Generic, TypeVar

import torch
from torch import Tensor

from lagtorch.filters.clock import compiling
from lagtorch.filters.context import Context
from lagtorch.filters.observations import Block, Observation, block_length, observations
from lagtorch.flows.basis import Basis
from lagtorch.flows.cost import add_steps, counting, counting_when_compiled, steps_so_far
from lagtorch.tracers.steps import Steps

log = logging.getLogger(__name__)

State = TypeVar("State")
Options = dict[str, str | int | bool]

# The loops are a dozen numbers long, and a masked last vector takes as long as all the others.
_SHORT_LOOPS: Options = {"cpp.enable_loop_tail_vec": False, "size_asserts": False}
_WITHOUT_PYTHON = _SHORT_LOOPS | {"cpp_wrapper": True, "assert_indirect_indexing": False}
_LONGEST_BLOCK = 250
# The first step fills the caches that compiled ones only read. The second shows what a usual step costs.
_UNCOMPILED_STEPS = 2


def _compile(function: Callable[..., State], options: Options, fullgraph: bool = False) -> Callable[..., State]:
    def call(*given: object) -> State:
        return function(*given)

    # torch stops compiling a code object that it has seen with too many shapes, so each run gets its own.
    call.__code__ = call.__code__.replace()
    if torch.backends.cpu.get_cpu_capability() == "AVX512":  # such short loops fill none of its vectors
        options = options | {"cpp.simdlen": 256}
    compiled = torch.compile(call, dynamic=False, fullgraph=fullgraph, options={**options})
    calls = count()

    def timed(*given: object) -> State:
        # torch compiles in the first call, and again in the second if the state's layout has changed.
        with compiling() if next(calls) < 2 else nullcontext():
            return compiled(*given)

    return timed


def _can_loop(state: object) -> bool:
    """Say whether the state is a named tuple of plain tensors on the CPU."""
    return (
        isinstance(state, tuple)
        and hasattr(state, "_make")
        and all(part is None or (isinstance(part, Tensor) and part.is_cpu and not part.requires_grad) for part in state)
    )


def _parts(state: object) -> tuple[Tensor | None, ...]:
    assert isinstance(state, tuple)
    return state


def _refill(state: State, tensors: Iterable[Tensor]) -> State:
    """Make a state like this one, with `tensors` in place of its parts that are not None."""
    remaining = iter(tensors)
    return type(state)(*[None if part is None else next(remaining) for part in _parts(state)])


def _contiguous_copies(state: object) -> list[Tensor]:
    return [part.clone(memory_format=torch.contiguous_format) for part in _parts(state) if part is not None]


class CompiledSteps(Generic[State]):
    """Advances a state over steps of equal length.

    Calling compiled code costs as much as a small step does, so the loop over a block of steps is compiled too. A step
    that torch cannot loop over, such as one that changes its filter, is compiled alone.

    Compiled code cannot count its steps of the flow, so each is given the count of the last step that ran uncompiled.
    That holds in a compiled loop, which has no branches. A step that is compiled alone may have some, so unless it
    `has_fixed_cost`, it steps the flow outside its graph.
    """

    def __init__(
        self,
        step: Callable[[State, Observation], State],
        context: Context,
        basis: Basis,
        noise_shape: Sequence[int] | None,
        has_fixed_cost: bool = True,
    ) -> None:
        self._step = step
        self._context = context
        self._basis = basis
        self._noise_shape = noise_shape
        self._length = min(8 * block_length(context, basis, noise_shape), _LONGEST_BLOCK)
        self._has_fixed_cost = has_fixed_cost
        self._cost_of_step = 0.0
        self._one = _compile(step, _SHORT_LOOPS)
        self._many: Callable[..., State] | None = _compile(self._loop, _WITHOUT_PYTHON, fullgraph=True)

    def __call__(self, state: State, steps: Steps, context: Context) -> State:
        """Take the steps."""
        start = 0
        stop = len(steps.lengths)
        while start < stop and steps.first + start < _UNCOMPILED_STEPS:
            before = steps_so_far()
            state = self._step(state, next(self._observations(steps.part(start, start + 1))))
            self._cost_of_step = steps_so_far() - before
            start += 1
        while start < stop and self._many and _can_loop(state):
            part = steps.part(start, start + self._length)
            state = _refill(state, _contiguous_copies(state))
            taken = torch.tensor(len(part.lengths))
            try:
                with counting(None):
                    state = self._many(state, self._block(part), taken, float(part.lengths[0]), part.noise)
                add_steps(self._cost_of_step * len(part.lengths))
                start += len(part.lengths)
            except Exception as error:  # if the step itself is at fault, it fails again below
                log.info("Compiling one step at a time, as torch cannot loop over it: %s", str(error).split("\n")[0])
                self._many = None
        for observation in self._observations(steps.part(start, stop)):
            state = self._step_alone(state, observation._replace(matrix=observation.matrix))
        return state

    def _step_alone(self, state: State, observation: Observation) -> State:
        if self._has_fixed_cost:
            add_steps(self._cost_of_step)
        with counting(None) if self._has_fixed_cost else counting_when_compiled():
            return self._one(state, observation)

    def _observations(self, steps: Steps) -> Iterator[Observation]:
        return observations(self._context, self._basis, steps, self._noise_shape)

    def _block(self, steps: Steps) -> list[Tensor | None]:
        """Gather the steps' tensors, always at full length, since another shape would be compiled anew."""
        block = Block(self._context, self._basis, steps, self._noise_shape)
        tensors = [block.positions, block.displacement, block.mask, block.matrix, *block.optional]
        if len(steps.lengths) == self._length:
            return tensors
        padded = torch.arange(self._length).clamp(max=len(steps.lengths) - 1)
        return [None if tensor is None else tensor[padded] for tensor in tensors]

    def _loop(self, state: State, block: list[Tensor | None], count: Tensor, dt: float, tracer_noise: float) -> State:
        def body(index: Tensor, *parts: Tensor) -> tuple[Tensor, ...]:
            one_step: list = [None if steps is None else steps.index_select(0, index[None])[0] for steps in block]
            positions, displacement, mask, matrix, *optional = one_step
            observation = Observation(positions, displacement, mask, matrix, dt, tracer_noise, *optional)
            return index + 1, *_contiguous_copies(self._step(_refill(state, parts), observation))

        first = torch.zeros_like(count), *(part for part in _parts(state) if part is not None)
        return _refill(state, torch.while_loop(lambda index, *_: index < count, body, first)[1:])
