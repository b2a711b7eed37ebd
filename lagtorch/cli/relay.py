"""Carries lines and progress from jobs in other processes, or on other machines, to the user's terminal.

Each job appends JSON lines to a file of its own, and the command that launched it reads them as they come.
"""

import json
import shutil
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from lagtorch.cli.display import Display

_INTERVAL = 0.5  # seconds


class Relay(Display):
    """The job's end."""

    def __init__(self, folder: Path, job_number: int) -> None:
        super().__init__()
        self._path = folder / f"{job_number}.jsonl"
        self._last_update = 0.0

    def update(self, label: str, fraction: float | None) -> None:
        if not fraction or time.monotonic() - self._last_update >= _INTERVAL:
            self._last_update = time.monotonic()
            self._send({"label": label, "fraction": fraction and float(fraction)})

    def _write(self, text: str, is_warning: bool) -> None:
        self._send({"text": text, "is_warning": is_warning})

    def _send(self, event: dict[str, Any]) -> None:
        with suppress(OSError), self._path.open("a") as file:
            file.write(json.dumps(event) + "\n")


class _Reader:
    def __init__(self, folder: Path, display: Display) -> None:
        self._folder = folder
        self._display = display
        self._offsets: dict[Path, int] = {}
        self._labels: set[str] = set()

    def read(self) -> None:
        for path in sorted(self._folder.glob("*.jsonl")):
            with suppress(OSError), path.open("rb") as file:
                file.seek(self._offsets.get(path, 0))
                while (line := file.readline()).endswith(b"\n"):
                    self._offsets[path] = file.tell()
                    with suppress(ValueError):  # torn by a full disk
                        self._show(json.loads(line))

    def end_bars(self) -> None:
        for label in self._labels:
            self._display.update(label, None)

    def _show(self, event: dict[str, Any]) -> None:
        if "text" in event:
            self._display.line(event["text"], event["is_warning"])
        else:
            self._labels.add(event["label"])
            self._display.update(event["label"], event["fraction"])


@contextmanager
def following(folder: Path, display: Display) -> Iterator[None]:
    """The user's end: show on `display` what the jobs relay to `folder`."""
    folder.mkdir(parents=True, exist_ok=True)
    reader, stop = _Reader(folder, display), threading.Event()

    def follow() -> None:
        while not stop.wait(_INTERVAL):
            reader.read()

    thread = threading.Thread(target=follow, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
        reader.read()
        reader.end_bars()
        shutil.rmtree(folder, ignore_errors=True)
