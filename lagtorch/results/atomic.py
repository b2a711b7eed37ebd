"""Writing a file so that a reader sees the old content or the new, and never a part."""

import logging
import os
import secrets
import time
from contextlib import suppress
from pathlib import Path

from lagtorch.errors import NO_ROOM, LagtorchError

_SUFFIX = ".partial"
_ABANDONED_AFTER = 3600.0  # seconds; a younger file may belong to a job that is still writing
_LOCKS_OPEN_FILES = os.name == "nt"
_PAUSES = (0.05, 0.1, 0.25, 0.5, 1.0)  # seconds; a virus scanner or another job lets go of a file in this time

log = logging.getLogger(__name__)


def write_atomically(path: str | os.PathLike[str], data: bytes, or_beside: bool = True) -> None:
    """Replace `path` by `data`, creating its folder. On OSError (a full disk) the old content stays.

    Windows cannot replace a file that another program holds open. With `or_beside`, the data then go to the same name
    with ".new" added, and a warning says so.
    """
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = _new_name(path.parent)
    try:
        with partial.open("xb") as file:
            file.write(data)
            file.flush()
            # Without this, a power cut can leave the new name on an empty file.
            os.fsync(file.fileno())
        _put_in_place(partial, path, or_beside)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        with suppress(OSError):
            partial.unlink()


def _put_in_place(partial: Path, path: Path, or_beside: bool) -> None:
    if not _LOCKS_OPEN_FILES:
        partial.replace(path)
        return
    spare = path.with_name(f"{path.name}.new")
    for pause in _PAUSES:
        with suppress(PermissionError):
            partial.replace(path)
            break
        time.sleep(pause)
    else:
        partial.replace(spare if or_beside else path)
        if or_beside:
            log.warning("%s is open in another program, so it keeps its old content. The new is in %s.", path, spare)
        return
    with suppress(OSError):
        spare.unlink()


def require_writable(folder: str | os.PathLike[str], key: str) -> None:
    """Refuse a folder that cannot be written, without creating it. `key` is the setting that names it."""
    path = Path(folder).absolute()
    nearest = next(level for level in (path, *path.parents) if os.path.lexists(level))
    # On Windows, `tempfile` would go on trying other names in a folder that cannot be written.
    probe = _new_name(nearest)
    try:
        probe.write_bytes(bytes(4096))
    except OSError as error:
        if error.errno in NO_ROOM:  # no mistake of the user's
            raise OSError(error.errno, error.strerror, str(folder)) from None
        cause = f"{nearest} is a file" if nearest.is_file() else error.strerror
        raise LagtorchError(f"Cannot write to {folder}: {cause}. Choose another folder with {key}=...") from None
    finally:
        with suppress(OSError):
            probe.unlink()


def _new_name(folder: Path) -> Path:
    return folder / f".{secrets.token_hex(8)}{_SUFFIX}"


def remove_abandoned(folder: Path) -> None:
    """Delete what writers that were killed have left below `folder`."""
    for partial in folder.rglob(f".*{_SUFFIX}"):
        with suppress(OSError):
            if time.time() - partial.stat().st_mtime > _ABANDONED_AFTER:
                partial.unlink()
