"""Runs seeds side by side. Kernels release the GIL, so threads are enough and share the tracks' memory."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache, partial
from typing import TypeVar

import torch
from threadpoolctl import ThreadpoolController

Progress = Callable[[float], None]
Item = TypeVar("Item")
Result = TypeVar("Result")


class _Cancelled(BaseException):
    """Unwinds a worker whose result is not wanted any more."""


def silent(fraction: float) -> None:
    """Take a report of progress, and do nothing with it."""


def portion(progress: Progress, start: float, stop: float) -> Progress:
    """Make the report for a part of the work, which runs from the share `start` of the whole to `stop`."""
    return lambda fraction: progress(start + (stop - start) * fraction)


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def limited_threads(count: int) -> Iterator[None]:
    """Hold torch and BLAS to `count` threads until the block ends."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        with _libraries().limit(limits=count, user_api="blas"):
            yield
    finally:
        torch.set_num_threads(before)


def map_in_threads(
    work: Callable[[Item, Progress], Result], items: Sequence[Item], threads: int, progress: Progress | None = None
) -> list[Result]:
    """Call `work(item, report)` for each item. After an error or Ctrl-C, the others stop at their next report.

    Args:
        work: Does one item, and now and then calls `report` with the share of it that is done.
        items: What to do.
        threads: The cores to use. Those left over when each item has one go to torch and BLAS.
        progress: Is told the share of all the work that is done.

    Returns:
        The results, in the order of the items.
    """
    progress = progress or silent
    done = [0.0] * len(items)
    cancelled = threading.Event()

    def report(index: int, fraction: float) -> None:
        if cancelled.is_set():
            raise _Cancelled
        done[index] = fraction
        progress(sum(done) / len(done))

    workers = min(threads, len(items))
    with limited_threads(threads // workers):
        if workers == 1:
            return [work(item, partial(report, index)) for index, item in enumerate(items)]
        with ThreadPoolExecutor(workers) as pool:
            try:
                futures = [pool.submit(work, item, partial(report, index)) for index, item in enumerate(items)]
                for future in wait(futures, return_when=FIRST_EXCEPTION).done:
                    future.result()
                return [future.result() for future in futures]
            finally:
                cancelled.set()
                pool.shutdown(cancel_futures=True)
