"""Imports each public name when it is first used, from the module that `lagtorch/__init__.py` gives for it."""

import ast
import pkgutil
from collections.abc import Callable, Collection
from functools import cache
from pathlib import Path
from typing import NoReturn

from lagtorch.errors import missing_extra, nearest_hint

_PACKAGE_SOURCE = Path(__file__).with_name("__init__.py").read_bytes()


@cache
def imported_names(source: bytes) -> dict[str, str]:
    """Map each name that a module's `from ... import` statements bind to its full dotted name."""
    imports = [node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.ImportFrom)]
    return {alias.asname or alias.name: f"{node.module}.{alias.name}" for node in imports for alias in node.names}


def load(name: str, public: Collection[str]) -> object:
    """Import one of the `public` names of the package."""
    if name not in public:
        raise AttributeError(f"module 'lagtorch' has no attribute {name!r}.{nearest_hint(name, public)}")
    module = imported_names(_PACKAGE_SOURCE)[name].rpartition(".")[0]
    try:
        return pkgutil.resolve_name(f"{module}:{name}")
    except ModuleNotFoundError as error:
        return _unavailable(name, missing_extra(error))


def _unavailable(name: str, error: Exception) -> Callable[..., NoReturn]:
    """Stand in for a function that needs an extra, so that `help(lagtorch)` and `import *` work without it."""

    def function(*arguments: object, **keywords: object) -> NoReturn:
        raise error

    function.__name__ = name
    function.__doc__ = str(error)
    return function
