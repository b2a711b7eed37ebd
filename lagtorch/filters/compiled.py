"""The `compile` back end: a filter's `step` under `torch.compile`."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from itertools import count
from typing import Any

import torch
from torch import Tensor

from lagtorch.filters.clock import compiling
from lagtorch.filters.context import Context
from lagtorch.filters.observations import Block, Observation, block_length, observations
from lagtorch.flows.basis import Basis
from lagtorch.tracers.steps import Steps

log = logging.getLogger(__name__)

# The loops are a dozen numbers long, and a masked last vector takes as long as all the others.
_SHORT_LOOPS: dict[str, Any] = {"cpp.enable_loop_tail_vec": False, "size_asserts": False}
_WITHOUT_PYTHON = _SHORT_LOOPS | {"cpp_wrapper": True, "assert_indirect_indexing": False}
_LONGEST_BLOCK = 250


def _compile(function: Callable[..., Any], **arguments: Any) -> Callable[..., Any]:
    def call(*given: Any) -> Any:
        return function(*given)

    # torch stops compiling a code object that it has seen with too many shapes, so each run gets its own.
    call.__code__ = call.__code__.replace()
    compiled = torch.compile(call, dynamic=False, **arguments)
    calls = count()

    def timed(*given: Any) -> Any:
        # torch compiles in the first call, and again in the second if the state's layout has changed.
        with compiling() if next(calls) < 2 else nullcontext():
            return compiled(*given)

    return timed


def _options(options: dict[str, Any]) -> dict[str, Any]:
    """Such short loops fill no AVX-512 vector."""
    return options | ({"cpp.simdlen": 256} if torch.backends.cpu.get_cpu_capability() == "AVX512" else {})


def _can_loop(state: Any) -> bool:
    """Whether the state is a named tuple of plain tensors on the CPU."""
    return hasattr(state, "_make") and all(
        part is None or (isinstance(part, Tensor) and part.is_cpu and not part.requires_grad) for part in state
    )


class CompiledSteps:
    """Advances a state over steps of equal length.

    Calling compiled code costs as much as a small step does, so the loop over a block of steps is compiled too. A step
    that torch cannot loop over, such as one that changes its filter, is compiled alone.
    """

    def __init__(
        self, step: Callable[[Any, Observation], Any], context: Context, basis: Basis, noise_shape: Sequence[int] | None
    ) -> None:
        self._step = step
        self._context = context
        self._basis = basis
        self._noise_shape = noise_shape
        self._length = min(8 * block_length(context, basis, noise_shape), _LONGEST_BLOCK)
        self._one = _compile(step, options=_options(_SHORT_LOOPS))
        self._many: Callable[..., Any] | None = _compile(self._loop, fullgraph=True, options=_options(_WITHOUT_PYTHON))

    def __call__(self, state: Any, steps: Steps, context: Context) -> Any:
        start = 0
        stop = len(steps.lengths)
        if steps.first == 0:  # the first step fills the caches that compiled ones only read
            state = self._step(state, next(self._observations(steps.part(0, 1))))
            start = 1
        while start < stop and self._many and _can_loop(state):
            part = steps.part(start, start + self._length)
            state = state._make(None if tensor is None else tensor.contiguous() for tensor in state)
            taken = torch.tensor(len(part.lengths))
            try:
                state = self._many(state, self._block(part), taken, float(part.lengths[0]), part.noise)
                start += len(part.lengths)
            except Exception as error:  # if the step itself is at fault, it fails again below
                log.info("Compiling one step at a time, as torch cannot loop over it: %s", str(error).split("\n")[0])
                self._many = None
        for observation in self._observations(steps.part(start, stop)):
            state = self._one(state, observation._replace(matrix=observation.matrix))
        return state

    def _observations(self, steps: Steps) -> Iterator[Observation]:
        return observations(self._context, self._basis, steps, self._noise_shape)

    def _block(self, steps: Steps) -> list[Tensor | None]:
        """Always of full length, since another shape would be compiled anew."""
        block = Block(self._context, self._basis, steps, self._noise_shape)
        tensors = [block.positions, block.displacement, block.mask, block.matrix]
        optional = [block.noise, block.weight, block.log_jacobian]
        if len(steps.lengths) == self._length:
            return [*tensors, *optional]
        padded = torch.arange(self._length).clamp(max=len(steps.lengths) - 1)
        return [None if tensor is None else tensor[padded] for tensor in (*tensors, *optional)]

    def _loop(self, state: Any, block: list[Tensor | None], count: Tensor, dt: float, tracer_noise: float) -> Any:
        present = [field for field, part in zip(state._fields, state, strict=True) if part is not None]

        def filled(parts: Sequence[Tensor]) -> Any:
            given = dict(zip(present, parts, strict=True))
            return type(state)(*(given.get(field) for field in state._fields))

        def body(index: Tensor, *parts: Tensor) -> tuple[Tensor, ...]:
            row: list[Any] = [None if steps is None else steps.index_select(0, index[None])[0] for steps in block]
            after = self._step(filled(parts), Observation(*row[:4], dt, tracer_noise, *row[4:]))  # type: ignore[call-arg]
            return index + 1, *(part.clone(memory_format=torch.contiguous_format) for part in after if part is not None)

        first = torch.zeros_like(count), *(part for part in state if part is not None)
        return filled(torch.while_loop(lambda index, *_: index < count, body, first)[1:])
