"""An exception in one line, and the check that results can be written."""

import errno
import os
import secrets
import traceback
from contextlib import suppress
from pathlib import Path

from lagtorch.errors import LagtorchError
from lagtorch.results.atomic import write_atomically

_PACKAGE = str(Path(__file__).resolve().parents[1])
_STANDARD_LIBRARY = str(Path(os.__file__).parent)


def describe(error: BaseException) -> str:
    """The error and, if it came from a user's file, the line."""
    if isinstance(error, LagtorchError):
        return str(error)
    lines = str(error).strip().splitlines()
    text = type(error).__name__ + (f": {lines[0]}" if lines else "")
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if _is_users(frame.filename)]
    return f"{text} ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else text


def _is_users(filename: str) -> bool:
    return not filename.startswith((_PACKAGE + os.sep, _STANDARD_LIBRARY, "<")) and "-packages" not in filename


def describe_write_error(error: OSError, results_dir: str) -> str:
    where = f"Cannot write {error.filename or f'to {results_dir}'}: {error.strerror or error}."
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return f"{where} What had finished is kept: make room and run the same command again."
    return f"{where} Choose another folder with results_dir=..."


def require_writable(results_dir: str) -> None:
    """Find out now, and not after the first filter has run."""
    for name in ("store", "leaderboards", "logs"):
        probe = Path(results_dir, name, f".{secrets.token_hex(8)}.partial")
        try:
            write_atomically(probe, bytes(4096))
        except OSError as error:
            cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
            about = OSError(error.errno, cause, f"to {probe.parent if probe.parent.exists() else results_dir}")
            raise LagtorchError(describe_write_error(about, results_dir)) from None
        with suppress(OSError):
            probe.unlink()
