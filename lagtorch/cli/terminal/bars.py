"""Progress bars for a terminal."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

from lagtorch.experiments.progress import Display


class Bars(Display):
    """Shows a bar for each piece of work under way, below the lines."""

    def __init__(self) -> None:
        from rich import progress  # only a terminal pays for this import

        super().__init__()
        self._tasks: dict[str, progress.TaskID] = {}
        self._bars = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeElapsedColumn(),
            transient=True,
            refresh_per_second=4,
            redirect_stderr=sys.stderr.isatty(),
        )

    def write(self, text: str, is_warning: bool) -> None:
        """Put a line above the bars."""
        if is_warning and not sys.stderr.isatty():
            super().write(text, is_warning)
        else:
            style = "yellow" if is_warning else None
            self._bars.console.print(text, style=style, markup=False, highlight=False, emoji=False, soft_wrap=True)

    def update(self, label: str, fraction: float | None) -> None:
        """Add, move or remove a bar."""
        with self.lock:  # type: ignore[union-attr]
            if fraction is not None:
                if label not in self._tasks:
                    self._tasks[label] = self._bars.add_task(label, total=None)  # it pulses until it has moved
                    self._bars.start()
                self._bars.update(self._tasks[label], completed=fraction, total=1.0 if fraction else None)
            elif label in self._tasks:
                self._bars.remove_task(self._tasks.pop(label))
                if not self._tasks:
                    self._bars.stop()

    @contextmanager
    def attached(self) -> Iterator[Self]:
        """Show the log until the block ends, and then give the cursor back."""
        try:
            with super().attached():
                yield self
        finally:
            self._bars.stop()


def choose_display() -> Display:
    """Choose bars for a terminal, and plain lines for a pipe or a file."""
    return Bars() if sys.stdout.isatty() and os.environ.get("TERM") != "dumb" else Display()
