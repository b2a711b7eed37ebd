"""Counts the work of stepping a flow, in a unit that no machine changes: one step of one state."""

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar, cast

import torch
from torch import Tensor

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

# An adjoint step does about twice the arithmetic of a forward one.
BACKWARD_COST = 2


class StepCount:
    """How many single states were stepped while this count was open, on any flow and in this thread.

    Args:
        left_out: The classes of flow whose steps do not count.
    """

    def __init__(self, left_out: tuple[type, ...] = ()) -> None:
        self.total = 0.0
        self.left_out = left_out


class _Compilation(threading.local):
    """Compiled code counts nothing, unless it leaves its graph through `call_eagerly` to step a flow."""

    call_eagerly: Callable[..., Any] | None = None


_open_count: ContextVar[StepCount | None] = ContextVar("open_count", default=None)
_compilation = _Compilation()


@contextmanager
def counting(count: StepCount | None) -> Iterator[None]:
    """Add the steps that are taken inside to `count`. With None they are left out, as those of a spin-up are."""
    token = _open_count.set(count)
    try:
        yield
    finally:
        _open_count.reset(token)


@contextmanager
def counting_when_compiled() -> Iterator[None]:
    """Keep a flow's steps out of the graphs that `torch.compile` makes inside, so that they count themselves."""
    before = _compilation.call_eagerly
    _compilation.call_eagerly = _eager_caller()
    try:
        yield
    finally:
        _compilation.call_eagerly = before


@functools.cache  # made only when needed, since it imports torch's compiler
def _eager_caller() -> Callable[..., Any]:
    return torch.compiler.disable(lambda method, arguments, keywords: method(*arguments, **keywords))


def steps_so_far() -> float:
    """Read the open count. It is 0 if there is none."""
    count = _open_count.get()
    return 0.0 if count is None else count.total


def add_steps(steps: float) -> None:
    """Count the steps of single states that were taken without `Flow.step` or `Flow.carry`."""
    if not torch.compiler.is_compiling() and (count := _open_count.get()) is not None:
        count.total += steps


def counted(method: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Make a flow's `step`, `carry` or `linearise` count its work, and that of any gradient later taken through it."""

    @functools.wraps(method)
    def counting_method(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        is_compiling = torch.compiler.is_compiling()
        if is_compiling and _compilation.call_eagerly is not None:
            return cast(_Result, _compilation.call_eagerly(counting_method, arguments, keywords))
        count = None if is_compiling else _open_count.get()
        if count is None or isinstance(arguments[0], count.left_out):
            return method(*arguments, **keywords)
        with counting(None):  # what the method calls in turn is the same work
            result = method(*arguments, **keywords)
        if isinstance(result, Tensor):
            _count(count, [result], 1)
        elif isinstance(result, tuple) and method.__name__ == "linearise":  # a Jacobian steps n more states
            _count(count, [result[0]], 1 + result[0].shape[-1])
        elif isinstance(result, tuple):  # the states and the places of carry(self, states, places, dt, steps)
            _count(count, list(result), keywords["steps"] if "steps" in keywords else arguments[4])  # type: ignore[arg-type]
        return result

    # torch stops compiling a code object that it has seen with too many arguments, so each method gets its own.
    counting_method.__code__ = counting_method.__code__.replace()  # type: ignore[attr-defined]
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
