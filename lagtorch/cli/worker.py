"""A second process to compute in, so that code which crashes or exits cannot take the command with it.

The worker stays for the next job, as starting it costs an import of torch. Its log and its progress come back through
a pipe.
"""

import faulthandler
import logging
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from multiprocessing.connection import Connection
from pathlib import Path
from typing import TypeVar

import psutil
from hydra.core.hydra_config import HydraConfig
from omegaconf import OmegaConf

from lagtorch.cli.terminal.relay import Relay
from lagtorch.errors import LagtorchError
from lagtorch.experiments.progress import Display

IS_POSSIBLE = os.name == "posix"

Result = TypeVar("Result")


class Crash(Exception):
    """The worker ended without an answer. `doing` is the label of the work that was under way, if any."""

    def __init__(self, status: int, doing: str | None) -> None:
        cause = f"got the signal {signal.strsignal(-status)!r}" if status < 0 else f"exited with status {status}"
        hint = ", perhaps for lack of memory" if status == -signal.SIGKILL else ""
        super().__init__(f"its process {cause}{hint}")
        self.doing = doing


def call(function: Callable[[Display], Result], display: Display, in_worker: bool) -> Result:
    """Call `function(display)`, here or in the worker. For the worker it must be possible to pickle it."""
    if not (in_worker and IS_POSSIBLE):
        return function(display)
    process, connection = _start()
    hydra = HydraConfig.instance().cfg  # a plug-in may ask it for the job's folder
    doing = None
    try:
        connection.send((function, dict(os.environ), Path.cwd(), hydra and OmegaConf.to_yaml(hydra)))
        while True:
            match connection.recv():
                case "log", fields:
                    logging.getLogger(fields["name"]).handle(logging.makeLogRecord(fields))
                case "update", label, fraction:
                    doing = None if fraction is None else label
                    display.update(display.prefix + label, fraction)
                case "refusal", message:
                    raise LagtorchError(message)
                case "result", result:
                    return result
    except (EOFError, ConnectionError):
        status = process.wait()
        stop()
        raise Crash(status, doing) from None
    except BaseException:  # Ctrl-C, say
        stop()
        raise
    finally:
        if doing:
            display.update(display.prefix + doing, None)


def stop() -> None:
    """End this process's worker, if it has one."""
    if _start.cache_info().currsize:
        process, connection = _start()
        _start.cache_clear()
        process.kill()
        process.wait()
        connection.close()


@cache
def follow(parent: int) -> None:
    """Leave Ctrl-C to an ancestor process, which then ends this one, and do not compute on after it was killed."""

    def watch() -> None:
        while any(process.pid == parent for process in psutil.Process().parents()):
            time.sleep(1.0)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


@cache
def _start() -> tuple[subprocess.Popen[bytes], Connection]:
    ours, theirs = multiprocessing.Pipe()
    # Ctrl-C is ignored before anything slow is imported, so that it never prints a traceback here.
    code = (
        f"import signal, sys; signal.signal(signal.SIGINT, signal.SIG_IGN); sys.path[:] = {sys.path!r}\n"
        f"from lagtorch.cli.worker import _serve; _serve({theirs.fileno()}, {os.getpid()})"
    )
    with theirs:
        return subprocess.Popen([sys.executable, "-u", "-c", code], pass_fds=[theirs.fileno()]), ours


class _Messenger(Relay):
    """The worker's end of the pipe. It is the root logger's handler, so a plug-in's own log reaches the job's file."""

    def emit(self, record: logging.LogRecord) -> None:
        self.format(record)
        fields = {key: vars(record)[key] for key in ("name", "levelno", "levelname", "exc_text")}
        self.send("log", fields | {"msg": record.getMessage()})


def _serve(descriptor: int, parent: int) -> None:
    follow(parent)
    faulthandler.enable()  # a crash then names its line
    signal.signal(signal.SIGUSR2, signal.SIG_IGN)  # Slurm's warning of a time limit is for the parent to answer
    os.set_inheritable(descriptor, False)
    connection = Connection(descriptor)
    os.register_at_fork(after_in_child=connection.close)  # or a plug-in's own processes would hide a crash
    messenger = _Messenger(connection.send)
    logging.basicConfig(level=logging.INFO, handlers=[messenger])
    with suppress(EOFError, ConnectionError):
        while True:
            function, environment, folder, hydra = connection.recv()
            HydraConfig.instance().cfg = hydra and OmegaConf.create(hydra)
            os.environ.update(environment)
            os.chdir(folder)
            try:
                messenger.send("result", function(messenger))
            except LagtorchError as error:
                messenger.send("refusal", str(error))
