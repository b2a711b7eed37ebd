"""How kernels are compiled and where the machine code is cached."""

import functools
import hashlib
import math
import os
import re
import secrets
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from filelock import FileLock
from numba.core import event
from numba.core.caching import FunctionCache
from numpy.typing import DTypeLike

Room = TypeVar("Room")

_FOLDER = Path(__file__).parent
_LOCK_PATIENCE = 60.0  # seconds
_CONFIG: Any = numba.config  # its names are made at run time
# Kernels allocate nothing, so they need no reference counting, whose atomic operations would cost more than the
# arithmetic of a small step. "nnan" is left out of fastmath because NaN marks a missing tracer.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}
_INNER_OPTIONS: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


@functools.cache
def _source_digest(module: str) -> str:
    """Digest a kernel module and those that it imports. Numba itself notices changes to the first only."""
    source = (_FOLDER / f"{module.replace('.', '/')}.py").read_text(encoding="utf-8")
    imported = re.findall(r"^from lagtorch\.kernels\.([\w.]+) import", source, flags=re.MULTILINE)
    return hashlib.sha256("".join([source, *map(_source_digest, imported)]).encode()).hexdigest()[:16]


@functools.cache
def _cache_root() -> Path | None:
    """Find the first folder that can be written, if there is one."""
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111 (never raises)
    chosen = [Path(_CONFIG.CACHE_DIR) / "lagtorch"] if _CONFIG.CACHE_DIR else []
    for folder in [*chosen, _FOLDER / "__pycache__", user_cache / "lagtorch"]:
        probe = folder / f".{secrets.token_hex(8)}"  # on Windows, `tempfile` would not give up on a forbidden folder
        try:
            folder.mkdir(parents=True, exist_ok=True)
            probe.touch()
            probe.unlink()
        except OSError:
            continue
        return folder
    return None


class _SharedCache(FunctionCache):
    """Numba's cache with a lock.

    Numba numbers a kernel's files as it saves them. Two processes that save different signatures at once take the same
    number, and the index then leads to the wrong machine code.
    """

    def save_overload(self, signature: object, compiled: object) -> None:
        # Without room or locks the kernel still runs, and the next process compiles it again.
        with suppress(OSError), FileLock(Path(self.cache_path, ".lock"), timeout=_LOCK_PATIENCE):
            super().save_overload(signature, compiled)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a loop that Python calls, and cache it on disk."""
    root = _cache_root()
    if root is None:
        return numba.njit(**_OPTIONS)(function)
    users_choice = _CONFIG.CACHE_DIR
    _CONFIG.CACHE_DIR = str(root / _source_digest(function.__module__.removeprefix("lagtorch.kernels.")))
    try:
        dispatcher = numba.njit(**_OPTIONS)(function)
        dispatcher._cache = _SharedCache(function)  # what `cache=True` does, with a cache of our own
    finally:
        _CONFIG.CACHE_DIR = users_choice
    return dispatcher


def piece(function: Callable[..., Any]) -> Any:
    """Compile a part that only other kernels call. It is inlined into them and cached with them."""
    return numba.njit(forceinline=True, **_INNER_OPTIONS)(function)


def subroutine(function: Callable[..., Any]) -> Any:
    """Compile a `piece` that is called and not inlined, as it is used so often that the copies would be slow."""
    return numba.njit(forceinline=False, **_INNER_OPTIONS)(function)


class _CompileTimer(event.Listener):
    """Adds up the processor time that each thread spends compiling kernels or loading them."""

    def __init__(self) -> None:
        self.of_thread = threading.local()

    @property
    def seconds(self) -> float:
        return getattr(self.of_thread, "seconds", 0.0)

    def _nest(self, change: int) -> None:
        depth = getattr(self.of_thread, "depth", 0)
        self.of_thread.depth = depth + change
        if 0 in (depth, depth + change):
            self.of_thread.seconds = self.seconds - change * time.thread_time()

    def on_start(self, _: object) -> None:
        self._nest(1)

    def on_end(self, _: object) -> None:
        self._nest(-1)


_COMPILING = _CompileTimer()
event.register("numba:compiler_lock", _COMPILING)


def working_clock() -> float:
    """Read this thread's processor time in seconds, less compilation. Other work on the machine hardly moves it."""
    return time.thread_time() - _COMPILING.seconds


def round_up(size: int, multiple: int) -> int:
    """Round a size up to the next multiple."""
    return -(-size // multiple) * multiple


def workspace(*shape: int, dtype: DTypeLike = np.float64, zeroed: bool = True) -> np.ndarray:
    """Make an array, of zeros by default, that starts on a cache line, so that no vector straddles two lines."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = (np.zeros if zeroed else np.empty)(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def per_thread(make: Callable[..., Room]) -> Callable[..., Room]:
    """Keep the room that `make` gave for each thread's last few arguments. Making it costs more than a short run."""
    threads = threading.local()

    def kept(*arguments: object) -> Room:
        if not hasattr(threads, "make"):
            threads.make = functools.lru_cache(4)(make)
        return threads.make(*arguments)

    return kept
