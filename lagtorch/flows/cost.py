"""Counts the work of stepping a flow, in a unit that no machine changes: one step of one state."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

# An adjoint step does about twice the arithmetic of a forward one.
BACKWARD_COST = 2


class StepCount:
    """How many single states were stepped while this count was open, on any flow and in this thread."""

    def __init__(self) -> None:
        self.total = 0.0


_open_count: ContextVar[StepCount | None] = ContextVar("open_count", default=None)


@contextmanager
def counting(count: StepCount | None) -> Iterator[None]:
    """Add the steps of a block to `count`. With None they are left out, as those of a spin-up are."""
    token = _open_count.set(count)
    try:
        yield
    finally:
        _open_count.reset(token)


def add_steps(steps: float) -> None:
    """Count the steps of single states that a kernel has taken without `Flow.step` or `Flow.carry`."""
    if (count := _open_count.get()) is not None:
        count.total += steps


def counted(method: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Make a flow's `step` or `carry` count its work, and that of any gradient that is later taken through it."""

    @functools.wraps(method)
    def counting_method(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        count = None if torch.compiler.is_compiling() else _open_count.get()
        if count is None:
            return method(*arguments, **keywords)
        with counting(None):  # what the method calls in turn is the same work
            result = method(*arguments, **keywords)
        if isinstance(result, Tensor):
            _count(count, [result], 1)
        elif isinstance(result, tuple):  # the states and the places of carry(self, states, places, dt, steps)
            _count(count, list(result), keywords["steps"] if "steps" in keywords else arguments[4])  # type: ignore[arg-type]
        return result

    counting_method.is_counted = True  # type: ignore[attr-defined]
    return counting_method


def _count(count: StepCount, results: list[Tensor], steps: int) -> None:
    states = _entries(results[0]) / results[0].shape[-1]
    count.total += states * steps

    def count_backward(grad: Tensor) -> None:
        # A Jacobian takes many gradients back at once.
        at_once = max(_entries(grad) / max(_entries(each), 1) for each in results if each.shape == grad.shape)
        count.total += BACKWARD_COST * states * steps * max(at_once, 1)

    if differentiable := [result for result in results if result.requires_grad]:
        torch.autograd.graph.register_multi_grad_hook(differentiable, count_backward, mode="any")


def _entries(tensor: Tensor) -> int:
    """Count a tensor's entries, with those on the axes that `torch.vmap` hides."""
    while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return tensor.numel()
