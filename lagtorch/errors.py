"""The error that users are meant to read, the checks of settings that raise it, and other errors in one line."""

import difflib
import errno
import inspect
import math
import os
import traceback
from collections.abc import Callable, Collection
from functools import wraps
from numbers import Integral, Real
from pathlib import Path
from typing import ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)

_DRIFTERS_EXTRA = ("xarray", "netCDF4", "pyproj", "zarr", "pyarrow", "openpyxl", "shapely")
_NOT_THE_USERS = (f"{Path(__file__).resolve().parent}{os.sep}", str(Path(os.__file__).parent), "<")


class LagtorchError(ValueError):
    """A mistake in a setting or a file. The message names the cause and, where there is one, the fix."""


def require_count(name: str, value: object, minimum: int = 1) -> None:
    """Refuse a setting that is not a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise LagtorchError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")


def require_number(name: str, value: object) -> float:
    """Refuse a setting that is not a finite number, and return it as a float."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise LagtorchError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def require_positive(name: str, value: object, *, or_zero: bool = False) -> None:
    """Refuse a setting that is not a positive number."""
    number = require_number(name, value)
    if number < 0 or (number == 0 and not or_zero):
        raise LagtorchError(f"{name} must be {'zero or ' if or_zero else ''}positive, not {value!r}.")


def require_flag(name: str, value: object) -> None:
    """Refuse a setting that is not true or false."""
    if not isinstance(value, bool):
        raise LagtorchError(f"{name} must be true or false, not {value!r}.")


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Refuse a setting that is not one of the choices."""
    if not isinstance(value, str) or value not in choices:
        raise LagtorchError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")


def nearest_hint(name: str, known: Collection[str]) -> str:
    """Suggest the known name that is nearest to a misspelt one, if any is near."""
    close = difflib.get_close_matches(name, list(known), n=1)
    return f" Did you mean {close[0]}?" if close else ""


def unknown_name(noun: str, name: str, known: Collection[str]) -> LagtorchError:
    """Make the error for a name that is not among the known ones."""
    choices = ", ".join(known) or "none"
    return LagtorchError(f"There is no {noun} {name!r}.{nearest_hint(name, known)} Choose from: {choices}.")


def checks_keywords(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Make a function refuse a misspelt keyword with its nearest match among those of its signature."""
    parameters = inspect.signature(function).parameters.values()
    known = [parameter.name for parameter in parameters if parameter.kind != parameter.VAR_KEYWORD]

    @wraps(function)
    def checked(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        for name in keywords:
            if name not in known:
                raise unknown_name("keyword", name, known)
        return function(*arguments, **keywords)

    return checked


def missing_extra(error: ModuleNotFoundError) -> LagtorchError:
    """Make the error that says which extra brings a missing library. Any other missing module is raised again."""
    if error.name not in _DRIFTERS_EXTRA:
        raise error
    return LagtorchError(f"This needs {error.name}, which is part of an extra: pip install 'lagtorch[drifters]'")


def describe(error: BaseException) -> str:
    """Put an exception in one line, which names the line of a user's file if it came from one."""
    if isinstance(error, LagtorchError):
        return str(error)
    if isinstance(error, OSError) and error.errno in NO_ROOM:
        target = f" {error.filename}" if error.filename else ""
        return f"Cannot write{target}: {error.strerror}. What had finished is kept: make room and run it again."
    lines = str(error).strip().splitlines()
    text = type(error).__name__ + (f": {lines[0]}" if lines else "")
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if not frame.filename.startswith(_NOT_THE_USERS) and "-packages" not in frame.filename:
            return f"{text} ({Path(frame.filename).name}, line {frame.lineno})"
    return text
