"""What the user sees while jobs run: log lines, with progress bars on a terminal and plain lines elsewhere."""

import logging
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

LOGGER = logging.getLogger("lagtorch")
_PLAIN_INTERVAL = 30.0  # seconds between two lines about the same piece of work


class Display(logging.Handler):
    """Plain lines. A record's traceback goes to the job's log file only."""

    def __init__(self) -> None:
        super().__init__(logging.INFO)
        self._warnings: set[str] = set()
        self._last_line: dict[str, float] = {}

    def emit(self, record: logging.LogRecord) -> None:
        self.line(record.getMessage(), is_warning=record.levelno >= logging.WARNING)

    def line(self, text: str, is_warning: bool = False) -> None:
        if text in self._warnings:  # every job that meets a damaged file names it
            return
        if is_warning:
            self._warnings.add(text)
        with suppress(OSError):  # a closed pipe or a full disk under the log must not stop the work
            self._write(text, is_warning)

    def update(self, label: str, fraction: float | None) -> None:
        """`fraction` of the work called `label` is done; None when it has ended. Any thread may call this."""
        now = time.monotonic()
        if fraction is None:
            self._last_line.pop(label, None)
        elif now - self._last_line.setdefault(label, now) >= _PLAIN_INTERVAL:
            self._last_line[label] = now
            self.line(f"{label}: {fraction:.0%}")

    @contextmanager
    def progress(self, label: str) -> Iterator[Callable[[float], None]]:
        self.update(label, 0.0)
        is_open = True
        try:
            # After Ctrl-C, a worker thread may still report.
            yield lambda fraction: self.update(label, fraction) if is_open else None
        finally:
            is_open = False
            self.update(label, None)

    @contextmanager
    def waiting(self, label: str) -> Iterator[None]:
        """For work whose progress is not known."""
        yield

    @contextmanager
    def attached(self) -> Iterator["Display"]:
        level, raises = LOGGER.level, logging.raiseExceptions
        LOGGER.setLevel(logging.INFO)
        LOGGER.addHandler(self)
        logging.raiseExceptions = False  # or a full disk prints a traceback for each line of the log file
        try:
            yield self
        finally:
            LOGGER.removeHandler(self)
            LOGGER.setLevel(level)
            logging.raiseExceptions = raises

    def _write(self, text: str, is_warning: bool) -> None:
        stream = sys.stderr if is_warning else sys.stdout
        encoding = stream.encoding or "utf-8"
        stream.write(text.encode(encoding, "replace").decode(encoding) + "\n")
        stream.flush()


class Bars(Display):
    """A bar for each piece of work under way, below the lines."""

    def __init__(self) -> None:
        from rich import progress  # only a terminal pays for this import

        super().__init__()
        self._tasks: dict[str, Any] = {}
        self._bars = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeElapsedColumn(),
            transient=True,
            refresh_per_second=4,
            redirect_stderr=sys.stderr.isatty(),
        )

    def update(self, label: str, fraction: float | None) -> None:
        with self.lock:  # type: ignore[union-attr]
            if fraction is not None:
                if label not in self._tasks:
                    self._tasks[label] = self._bars.add_task(label, total=1.0)
                    self._bars.start()
                self._bars.update(self._tasks[label], completed=fraction)
            elif label in self._tasks:
                self._bars.remove_task(self._tasks.pop(label))
                if not self._tasks:
                    self._bars.stop()

    @contextmanager
    def waiting(self, label: str) -> Iterator[None]:
        with self._bars.console.status(label):
            yield

    @contextmanager
    def attached(self) -> Iterator[Display]:
        try:
            with super().attached():
                yield self
        finally:
            self._bars.stop()

    def _write(self, text: str, is_warning: bool) -> None:
        if is_warning and not sys.stderr.isatty():
            super()._write(text, is_warning)
        else:
            style = "yellow" if is_warning else None
            self._bars.console.print(text, style=style, markup=False, highlight=False, emoji=False, soft_wrap=True)


def choose_display() -> Display:
    return Bars() if sys.stdout.isatty() and os.environ.get("TERM") != "dumb" else Display()


def attached_display() -> Display | None:
    return next((handler for handler in LOGGER.handlers if isinstance(handler, Display)), None)
