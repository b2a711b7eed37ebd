"""Builds the object that a `_target_` names."""

import inspect
from collections.abc import Iterator, Mapping
from functools import partial

from hydra.errors import InstantiationException
from hydra.utils import instantiate

from lagtorch.errors import LagtorchError, describe, nearest_hint

# The key under which settings hold an object that was made in Python, and so needs no building.
OBJECT = "_object_"
_HYDRA_KEYS = ("_target_", "_args_", "_convert_", "_recursive_", "_partial_")


def build(name: str, settings: Mapping[str, object]) -> object:
    """Call a `_target_` with its options, as `hydra.utils.instantiate` does.

    Lists and dicts arrive as plain ones unless `_convert_` asks otherwise.

    Args:
        name: What to call the object in a message.
        settings: The `_target_`, its options, and any other key that `instantiate` knows.
    """
    if OBJECT in settings:
        return settings[OBJECT]
    target = settings.get("_target_")
    if not isinstance(target, str) or "." not in target:
        raise LagtorchError(f"{name} needs a `_target_` such as my_module.MyClass, not {target!r}.")
    # Other values pass Hydra by, which would copy a tensor and take a dataclass apart.
    recipe = {key: value for key, value in settings.items() if key in _HYDRA_KEYS or isinstance(value, dict | list)}
    options = {key: value for key, value in settings.items() if key not in recipe}
    try:
        factory = instantiate({"_convert_": "all", **recipe, "_partial_": True})
    except InstantiationException as error:
        raise LagtorchError(f"{name}: cannot load {target}: {describe(_first_cause(error))}") from error
    if settings.get("_partial_"):
        return partial(factory, **options)
    _check_options(name, factory, options)
    try:
        return factory(**options)
    except LagtorchError as error:
        raise LagtorchError(f"{name}: {error}") from None


def leaves(settings: object, key: str = "") -> Iterator[tuple[str, object]]:
    """Yield each single value of nested settings, with its dotted key. The key of a list's entry is its number."""
    if isinstance(settings, Mapping | list):
        for name, entry in settings.items() if isinstance(settings, Mapping) else enumerate(settings):
            yield from leaves(entry, f"{key}.{name}" if key else str(name))
    else:
        yield key, settings


def _first_cause(error: BaseException) -> BaseException:
    return error if error.__cause__ is None else _first_cause(error.__cause__)


def _check_options(name: str, factory: partial[object], options: Mapping[str, object]) -> None:
    try:
        signature = inspect.signature(factory.func)
    except ValueError:  # compiled code may have none
        return
    try:
        signature.bind(*factory.args, **factory.keywords, **options)
    except TypeError as error:
        known = list(signature.parameters)
        unknown = [key for key in (*factory.keywords, *options) if key not in known]
        problem = f"there is no option {unknown[0]!r}.{nearest_hint(unknown[0], known)}" if unknown else f"{error}."
        raise LagtorchError(f"{name}: {problem} Its options are: {', '.join(known) or 'none'}.") from None
