"""The `compile` back end: a filter's `step` under `torch.compile`."""

import logging
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from lagtorch.filters.base import Context, Observation
from lagtorch.filters.observations import Block, block_length, observations, prepare
from lagtorch.flows.basis import Basis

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
    return torch.compile(call, dynamic=False, **arguments)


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
        self._step, self._context, self._basis, self._noise_shape = step, context, basis, noise_shape
        self._dt, self._tracer_noise = context.tracks.dt, context.tracks.noise
        self._length = min(8 * block_length(context, basis, noise_shape), _LONGEST_BLOCK)
        self._one = _compile(step, options=_options(_SHORT_LOOPS))
        self._many: Callable[..., Any] | None = _compile(self._loop, fullgraph=True, options=_options(_WITHOUT_PYTHON))

    def __call__(self, state: Any, start: int, stop: int) -> Any:
        if start == 0:  # the first step fills the caches that compiled ones only read
            state, start = self._step(state, next(self._observations(0, 1))), 1
        while start < stop and self._many and _can_loop(state):
            count = min(self._length, stop - start)
            block, parts = self._block(start, count), (None if part is None else part.contiguous() for part in state)
            try:
                state, start = self._many(state._make(parts), block, torch.tensor(count)), start + count
            except Exception as error:  # if the step itself is at fault, it fails again below
                log.info("Compiling one step at a time, as torch cannot loop over it: %s", str(error).split("\n")[0])
                self._many = None
        for observation in self._observations(start, stop):
            state = self._one(state, observation)
        return state

    def _observations(self, start: int, stop: int) -> Iterator[Observation]:
        return observations(self._context, self._basis, start, stop, self._noise_shape)

    def _block(self, start: int, count: int) -> Block:
        """Always of full length, since another shape would be compiled anew."""
        block = prepare(self._context, self._basis, start, start + count, self._noise_shape)
        if count == self._length:
            return block
        padded = torch.arange(self._length).clamp(max=count - 1)
        return Block._make(None if part is None else part[padded] for part in block)

    def _loop(self, state: Any, block: Block, count: Tensor) -> Any:
        present = [field for field, part in zip(state._fields, state, strict=True) if part is not None]

        def filled(parts: Sequence[Tensor]) -> Any:
            given = dict(zip(present, parts, strict=True))
            return type(state)(*(given.get(field) for field in state._fields))

        def body(index: Tensor, *parts: Tensor) -> tuple[Tensor, ...]:
            row: list[Any] = [None if steps is None else steps.index_select(0, index[None])[0] for steps in block]
            after = self._step(filled(parts), Observation._make([*row[:-1], self._dt, self._tracer_noise, row[-1]]))
            return index + 1, *(part.clone(memory_format=torch.contiguous_format) for part in after if part is not None)

        first = torch.zeros_like(count), *(part for part in state if part is not None)
        return filled(torch.while_loop(lambda index, *_: index < count, body, first)[1:])
