"""The error that users are meant to read, and the checks of settings that raise it."""

import math
from collections.abc import Collection
from numbers import Integral, Real


class LagtorchError(ValueError):
    """A mistake in a setting or a file. The message names the cause and, where there is one, the fix."""


def require_count(name: str, value: object, minimum: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise LagtorchError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")


def require_number(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise LagtorchError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def require_positive(name: str, value: object, *, or_zero: bool = False) -> None:
    number = require_number(name, value)
    if number < 0 or (number == 0 and not or_zero):
        raise LagtorchError(f"{name} must be {'zero or ' if or_zero else ''}positive, not {value!r}.")


def require_flag(name: str, value: object) -> None:
    if not isinstance(value, bool):
        raise LagtorchError(f"{name} must be true or false, not {value!r}.")


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise LagtorchError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")
