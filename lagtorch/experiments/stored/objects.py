"""Turns settings into plain values for the store. An object that was made in Python is known by a digest."""

import hashlib
import inspect
import io
import os
import pickle
import secrets
import sys
from collections.abc import Iterator, Mapping
from functools import cached_property
from numbers import Integral, Real
from types import CodeType, FunctionType, MappingProxyType, ModuleType
from typing import Any

from lagtorch.experiments.stored.files import is_library

_LARGEST_EXACT = 1e15
# Python's own notes on a class, which do not change what it does.
_BOOKKEEPING = ("__dict__", "__weakref__", "__doc__", "__slotnames__", "__firstlineno__", "_abc_impl")


def plain(value: object, modules: set[str] | None = None) -> Any:
    """Convert a setting to what JSON can hold. Whole numbers become integers, so that 40 and 40.0 are one setting.

    Args:
        value: Any setting, or nested settings.
        modules: Gains the names of the modules of lagtorch and of the user that objects among the settings use.
    """
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, Mapping):
        return {str(key): plain(entry, modules) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry, modules) for entry in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Real):
        number = float(value)
        return int(number) if number.is_integer() and abs(number) < _LARGEST_EXACT else number
    return f"{type(value).__name__}-{digest(value, modules)}"


def digest(value: object, modules: set[str] | None = None) -> str:
    """Digest an object's state, and the user's code behind it as this process holds it, even that of a notebook."""
    buffer = io.BytesIO()
    try:
        _Describer(buffer, set() if modules is None else modules).dump(value)
    except Exception:  # it holds an open file, say, so nothing shows that it equals an earlier one
        return secrets.token_hex(6)
    return hashlib.sha256(buffer.getvalue()).hexdigest()[:12]


class _Describer(pickle.Pickler):
    """Writes a pickle that is never loaded, with the content of what a usual pickle would only name."""

    def __init__(self, file: io.BytesIO, modules: set[str]) -> None:
        super().__init__(file, protocol=4)  # the default depends on the version of Python
        self._modules = modules

    def persistent_id(self, value: object) -> bytes | None:
        # A pickle would tell equal texts apart by whether they are one object.
        return value.encode(errors="replace") if isinstance(value, str) else None

    def reducer_override(self, value: object) -> Any:
        from torch import Tensor  # the command plans its jobs without torch

        content: object
        if isinstance(value, Tensor):
            content = [str(value.dtype), value.shape, value.numpy(force=True).tobytes()]
        elif isinstance(value, ModuleType):
            self._is_users(value.__name__)
            content = value.__name__
        elif isinstance(value, type) and self._is_users(value.__module__):
            content = [value.__bases__, {key: vars(value)[key] for key in vars(value) if key not in _BOOKKEEPING}]
        elif isinstance(value, FunctionType) and (self._is_users(value.__module__) or "<" in value.__qualname__):
            used = {name: value.__globals__[name] for name in _names(value.__code__) if name in value.__globals__}
            enclosed = [cell.cell_contents for cell in value.__closure__ or ()]
            content = [value.__code__, value.__defaults__, value.__kwdefaults__, enclosed, used]
        elif isinstance(value, CodeType):
            content = [value.co_code, value.co_consts, value.co_names]
        elif isinstance(value, property):
            content = value.fget
        elif isinstance(value, staticmethod | classmethod):
            content = value.__func__
        elif isinstance(value, MappingProxyType):
            content = dict(value)
        elif type(value).__module__.startswith("lagtorch.") and not isinstance(value, tuple):
            content = [type(value), {key: entry for key, entry in vars(value).items() if not _is_cache(value, key)}]
        else:
            return NotImplemented
        return object, (), [content]  # as a state, it may refer back to the value

    def _is_users(self, module: str) -> bool:
        """Tell a user's module from lagtorch and the libraries, and note it unless it is a library."""
        file = vars(sys.modules.get(module, sys)).get("__file__")
        is_ours = module.partition(".")[0] == "lagtorch"
        is_users = module == "__main__" or bool(file and not is_ours and not is_library(file))
        if (is_ours or is_users) and module != "__main__":
            self._modules.add(module)
        return is_users


def _is_cache(owner: object, name: str) -> bool:
    """Tell what one of lagtorch's own objects fills in as it is used: its private containers and cached properties."""
    is_private_container = name.startswith("_") and isinstance(vars(owner)[name], dict | list)
    return is_private_container or isinstance(inspect.getattr_static(type(owner), name, None), cached_property)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
