"""What the user sees while an experiment runs: lines of the log, and the progress of each piece of work."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Self

if TYPE_CHECKING:
    from lagtorch.parallel import Progress

_LOGGER = logging.getLogger("lagtorch")
_PLAIN_INTERVAL = 30.0  # seconds between two lines about the same piece of work
_REDRAW_INTERVAL = 0.25
_BAR_LENGTH = 30


def plural(count: int, noun: str) -> str:
    """Write a count with its noun, as in "2 seeds"."""
    return f"{count} {noun}{'' if count == 1 else 's'}"


class Display(logging.Handler):
    """Shows plain lines, which suit a pipe or a file. A traceback goes to the job's log file only.

    Attributes:
        prefix: Begins each line and label, to tell the jobs of a sweep apart.
    """

    def __init__(self) -> None:
        super().__init__(logging.INFO)
        self.prefix = ""
        self._warnings: set[str] = set()
        self._last_line: dict[str, float] = {}

    def emit(self, record: logging.LogRecord) -> None:
        """Show a record of the log. A warning is seldom about one job, so it gets no prefix."""
        prefix = "" if record.levelno == logging.WARNING else self.prefix
        self.line(prefix + record.getMessage(), is_warning=record.levelno >= logging.WARNING)

    def line(self, text: str, is_warning: bool = False) -> None:
        """Show a line. A warning is shown once, though every job that meets a damaged file names it."""
        if text in self._warnings:
            return
        if is_warning:
            self._warnings.add(text)
        with suppress(OSError):  # a closed pipe or a full disk must not stop the work
            self.write(text, is_warning)

    def write(self, text: str, is_warning: bool) -> None:
        """Put a line on the screen."""
        stream = sys.stderr if is_warning else sys.stdout
        encoding = stream.encoding or "utf-8"
        stream.write(text.encode(encoding, "replace").decode(encoding) + "\n")
        stream.flush()

    def update(self, label: str, fraction: float | None) -> None:
        """Note that `fraction` of the work called `label` is done, or with None that it has ended. Any thread may."""
        now = time.monotonic()
        if fraction is None:
            self._last_line.pop(label, None)
        elif now - self._last_line.setdefault(label, now) >= _PLAIN_INTERVAL:
            self._last_line[label] = now
            self.line(f"{label}: {fraction:.0%}")

    @contextmanager
    def progress(self, label: str) -> Iterator["Progress"]:
        """Give a piece of work the function that it reports its progress to."""
        label = self.prefix + label
        self.update(label, 0.0)
        is_open = True
        try:
            # After Ctrl-C, a thread may still report.
            yield lambda fraction: self.update(label, fraction) if is_open else None
        finally:
            is_open = False
            self.update(label, None)

    @contextmanager
    def attached(self) -> Iterator[Self]:
        """Show lagtorch's log here until the block ends."""
        level = _LOGGER.level
        raises = logging.raiseExceptions
        _LOGGER.setLevel(logging.INFO)
        _LOGGER.addHandler(self)
        logging.raiseExceptions = False  # or a full disk prints a traceback for each line of the log file
        try:
            yield self
        finally:
            _LOGGER.removeHandler(self)
            _LOGGER.setLevel(level)
            logging.raiseExceptions = raises


class Quiet(Display):
    """Shows warnings only."""

    def write(self, text: str, is_warning: bool) -> None:
        """Put a warning on the screen."""
        if is_warning:
            super().write(text, is_warning)


class Notebook(Display):
    """Keeps one output of a notebook's cell up to date with the lines so far and a bar. It needs no widgets."""

    def __init__(self) -> None:
        from IPython.display import display

        super().__init__()
        self._output = display({"text/plain": ""}, raw=True, display_id=True)
        self._lines: list[str] = []
        self._bar: list[str] = []
        self._drawn = 0.0

    def write(self, text: str, is_warning: bool) -> None:
        """Add a line above the bar."""
        self._lines.append(text)
        self._draw()

    def update(self, label: str, fraction: float | None) -> None:
        """Move the bar."""
        if not fraction or time.monotonic() - self._drawn >= _REDRAW_INTERVAL:
            done = "█" * round(_BAR_LENGTH * (fraction or 0))
            self._bar = [] if fraction is None else [f"{label} {done:░<{_BAR_LENGTH}} {fraction:.0%}"]
            self._draw()

    def _draw(self) -> None:
        self._drawn = time.monotonic()
        self._output.update({"text/plain": "\n".join([*self._lines, *self._bar])}, raw=True)


def attached_display() -> Display | None:
    """Find the display that shows this process's log, if there is one."""
    return next((handler for handler in _LOGGER.handlers if isinstance(handler, Display)), None)
