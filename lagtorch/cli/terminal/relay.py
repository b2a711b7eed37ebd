"""Carries lines and progress from jobs in other processes, or on other machines, to the user's terminal.

Each job appends JSON lines to a file of its own, and the command that launched it reads them as they come.
"""

import json
import shutil
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from lagtorch.experiments.progress import Display

_INTERVAL = 0.5  # seconds


class Relay(Display):
    """A display that hands each line and each report of progress to `send`, as a tuple of plain values."""

    def __init__(self, send: Callable[[tuple[object, ...]], None]) -> None:
        super().__init__()
        self._send = send
        self._last_update = 0.0

    def write(self, text: str, is_warning: bool) -> None:
        """Send a line."""
        self.send("line", text, is_warning)

    def update(self, label: str, fraction: float | None) -> None:
        """Send the start and the end of a piece of work, and now and then its progress."""
        if not fraction or time.monotonic() - self._last_update >= _INTERVAL:
            self._last_update = time.monotonic()
            self.send("update", label, fraction and float(fraction))

    def send(self, *message: object) -> None:
        """Send a message. Any thread may."""
        with self.lock:  # type: ignore[union-attr]
            self._send(message)


def to_file(folder: Path, job_number: int) -> Relay:
    """Make a job's display, which appends to the job's file in the folder that the command is `following`."""

    def append(message: object) -> None:
        with suppress(OSError), (folder / f"{job_number}.jsonl").open("a") as file:
            file.write(json.dumps(message) + "\n")

    return Relay(append)


@contextmanager
def following(folder: Path, display: Display) -> Iterator[None]:
    """Show on `display` what the jobs relay to `folder`, until the block ends."""
    folder.mkdir(parents=True, exist_ok=True)
    offsets: dict[Path, int] = defaultdict(int)
    labels = set()
    stop = threading.Event()

    def show_news() -> None:
        for line in _new_lines(folder, offsets):
            with suppress(ValueError):  # torn by a full disk
                kind, text, value = json.loads(line)
                if kind == "line":
                    display.line(text, value)
                else:
                    labels.add(text)
                    display.update(text, value)

    def follow() -> None:
        while not stop.wait(_INTERVAL):
            show_news()

    thread = threading.Thread(target=follow, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
        show_news()
        for label in labels:
            display.update(label, None)
        shutil.rmtree(folder, ignore_errors=True)


def _new_lines(folder: Path, offsets: dict[Path, int]) -> Iterator[bytes]:
    for path in sorted(folder.glob("*.jsonl")):
        with suppress(OSError), path.open("rb") as file:
            file.seek(offsets[path])
            while (line := file.readline()).endswith(b"\n"):
                offsets[path] = file.tell()
                yield line
