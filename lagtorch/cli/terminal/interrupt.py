"""Makes Ctrl-C work within seconds, even while a thread compiles a kernel or a user's filter never looks up."""

import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn

from lagtorch.cli.status import INTERRUPTED

_PATIENCE = 1.0  # seconds


@contextmanager
def insistent_interrupts() -> Iterator[None]:
    """Repeat a Ctrl-C until the block is left: it may wait for its threads, or have swallowed the first."""
    is_ours = threading.current_thread() is threading.main_thread() and hasattr(signal, "setitimer")
    if not is_ours or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return

    def interrupt(*_: object) -> NoReturn:
        signal.signal(signal.SIGALRM, interrupt)
        signal.setitimer(signal.ITIMER_REAL, _PATIENCE)
        raise KeyboardInterrupt

    on_alarm = signal.getsignal(signal.SIGALRM)
    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        if signal.getsignal(signal.SIGALRM) is interrupt:
            signal.setitimer(signal.ITIMER_REAL, 0)
            signal.signal(signal.SIGALRM, on_alarm)
        signal.signal(signal.SIGINT, signal.default_int_handler)


def leave(code: int) -> NoReturn:
    """Exit, without waiting for threads that Ctrl-C has left behind."""
    others = [thread for thread in threading.enumerate() if thread is not threading.main_thread()]
    if code == INTERRUPTED and not all(thread.daemon for thread in others):
        with suppress(OSError):
            sys.stdout.flush()
        os._exit(code)
    sys.exit(code)
