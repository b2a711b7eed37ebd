"""Costly truths on disk, so that the jobs of a sweep make each one once."""

import hashlib
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from filelock import FileLock, Timeout

from lagtorch.kernels.jit import working_clock
from lagtorch.parallel import Progress, silent
from lagtorch.results.atomic import write_atomically
from lagtorch.results.store import Arrays, pack_arrays

_VERSION = 1  # part of each file's name, so files of another version are never read
_FEWEST_SECONDS = 2.0
_MOST_BYTES_FOR_A_SECOND = 10e6
_SECONDS_BETWEEN_TRIES = 0.2


class TruthCache:
    """A folder of simulated records, which several processes may use at once. It may be deleted at any time.

    A record that is quick to make for its size is not kept, and those of the small flows never are.

    Args:
        folder: Where the files go.
        identity: Any text that changes whenever the true flow's options or its version do.
    """

    def __init__(self, folder: str | Path, identity: str) -> None:
        self.folder = Path(folder)
        self.identity = identity

    def fetch(self, name: str, make: Callable[[], Arrays], waiting: Progress = silent) -> Arrays:
        """Read a record, or make it and keep it. While one process makes it, the others wait.

        Args:
            name: Tells the record from the others of this flow.
            make: Simulates the record.
            waiting: Is called with zero while another process works, so that the wait can be interrupted.

        Returns:
            What `make` gives.
        """
        digest = hashlib.sha256(f"{self.identity}\n{name}".encode()).hexdigest()[:24]
        path = self.folder / f"v{_VERSION}-{digest}.npz"
        with _only_one(path.with_suffix(".lock"), waiting):
            # A missing or damaged file is made again.
            with suppress(OSError, ValueError, EOFError, zipfile.BadZipFile), path.open("rb") as file:
                return dict(np.load(file))
            started = working_clock()
            arrays = make()
            size = sum(array.nbytes for array in arrays.values())
            if working_clock() - started >= max(_FEWEST_SECONDS, size / _MOST_BYTES_FOR_A_SECOND):
                with suppress(OSError):  # a full disk costs only the time of making the record again
                    write_atomically(path, pack_arrays(arrays))
            return arrays


@contextmanager
def _only_one(path: Path, waiting: Progress) -> Iterator[None]:
    """Hold a lock, which the system frees if its holder is killed. Where none can be had, work is merely repeated."""
    lock = FileLock(path)
    with suppress(OSError, NotImplementedError):
        while not lock.is_locked:
            try:
                lock.acquire(timeout=_SECONDS_BETWEEN_TRIES)
            except Timeout:
                waiting(0.0)
    try:
        yield
    finally:
        lock.release()
