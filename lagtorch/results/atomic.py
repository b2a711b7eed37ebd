"""Writing a file so that a reader sees the old content or the new, and never a part."""

import os
import secrets
import tempfile
import time
from contextlib import suppress
from pathlib import Path

from lagtorch.errors import NO_ROOM, LagtorchError

_SUFFIX = ".partial"
_ABANDONED_AFTER = 3600.0  # seconds; a younger file may belong to a job that is still writing


def write_atomically(path: str | os.PathLike[str], data: bytes) -> None:
    """Replace `path` by `data`, creating its folder. On OSError (a full disk) the old content stays."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{secrets.token_hex(8)}{_SUFFIX}")
    try:
        with partial.open("xb") as file:
            file.write(data)
            file.flush()
            # Without this, a power cut can leave the new name on an empty file.
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        with suppress(OSError):
            partial.unlink()


def require_writable(folder: str | os.PathLike[str], key: str) -> None:
    """Refuse a folder that cannot be written, without creating it. `key` is the setting that names it."""
    path = Path(folder).absolute()
    nearest = next(level for level in (path, *path.parents) if os.path.lexists(level))
    try:
        with tempfile.TemporaryFile(dir=nearest, buffering=0) as probe:
            probe.write(bytes(4096))
    except OSError as error:
        if error.errno in NO_ROOM:  # no mistake of the user's
            raise OSError(error.errno, error.strerror, str(folder)) from None
        cause = f"{nearest} is a file" if nearest.is_file() else error.strerror
        raise LagtorchError(f"Cannot write to {folder}: {cause}. Choose another folder with {key}=...") from None


def remove_abandoned(folder: Path) -> None:
    """Delete what writers that were killed have left below `folder`."""
    for partial in folder.rglob(f".*{_SUFFIX}"):
        with suppress(OSError):
            if time.time() - partial.stat().st_mtime > _ABANDONED_AFTER:
                partial.unlink()
