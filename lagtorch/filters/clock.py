"""Clocks that stand still while code is compiled, so that a first run is timed like any other."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch

from lagtorch.kernels.jit import working_clock

_paused = threading.local()


@contextmanager
def compiling() -> Iterator[None]:
    """Leave the time spent inside out of this thread's elapsed time."""
    before = _elapsed()
    try:
        yield
    finally:
        _paused.seconds = getattr(_paused, "seconds", 0.0) + _elapsed() - before


def _elapsed() -> float:
    compiling_kernels = time.thread_time() - working_clock()
    return time.perf_counter() - compiling_kernels - getattr(_paused, "seconds", 0.0)


def clock_for(backend: str, device: torch.device) -> Callable[[], float]:
    """Choose the clock, in seconds: a kernel's own thread's processor time, and otherwise the elapsed time."""

    def when_idle() -> float:
        # A call to CUDA returns as soon as its work is queued.
        torch.cuda.synchronize(device)
        return _elapsed()

    if device.type == "cuda":
        return when_idle
    return working_clock if backend == "fused" else _elapsed
