"""The named flows, filters and experiments of conf/, without Hydra."""

import difflib
import importlib
import inspect
from collections.abc import Mapping, Sequence
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from lagtorch.errors import LagtorchError

_PACKAGE = Path(__file__).resolve().parent
CONF_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"

# A flow's file holds these beside the arguments of its `_target_`.
PROTOCOL_KEYS = ("dt", "duration", "tracer_noise")
_FLOW_DEFAULTS = (*PROTOCOL_KEYS, "fix_interval", "fix_error")
_NOUNS = {"flow": "flow", "filters": "filter", "experiment": "experiment"}


class Experiment(NamedTuple):
    flow: str
    filters: list[str]
    tracers: int


def names(group: str) -> list[str]:
    """The entries of `group`: "flow", "filters" or "experiment"."""
    return sorted(path.stem for path in (CONF_DIR / group).glob("*.yaml"))


def unknown_name(noun: str, name: str, known: list[str]) -> LagtorchError:
    close = difflib.get_close_matches(name, known, n=1)
    hint = f" Did you mean {close[0]}?" if close else ""
    return LagtorchError(f"There is no {noun} {name!r}.{hint} Choose from: {', '.join(known) or 'none'}.")


def _read(group: str, name: str) -> dict[str, Any]:
    if name not in names(group):
        raise unknown_name(_NOUNS[group], name, names(group))
    return yaml.safe_load((CONF_DIR / group / f"{name}.yaml").read_text(encoding="utf-8"))


def describe(group: str, name: str, folders: Sequence[str] = ()) -> str:
    """Give the one-sentence description of a flow, filter or experiment: the first comment line of its YAML file.

    Args:
        group: "flow", "filters" or "experiment".
        name: The entry's name, such as "enkbf".
        folders: Users' folders, as given to `--config-dir`, to search as well.

    Returns:
        The sentence, or "" if there is no such file or it does not begin with a comment.
    """
    for folder in (str(CONF_DIR), *folders):
        path = Path(folder, group, f"{name}.yaml")
        if path.is_file():
            lines = path.read_text(encoding="utf-8", errors="replace").splitlines()
            comments = takewhile(lambda line: line.startswith("#"), lines)
            return next((line.lstrip("# ") for line in comments if "@package" not in line), "")
    return ""


def flow_settings(name: str) -> dict[str, Any]:
    return _read("flow", name)


def filter_settings(name: str) -> dict[str, Any]:
    return _read("filters", name)[name]


def experiment(name: str) -> Experiment:
    settings = _read("experiment", name)
    chosen = {key: value for entry in settings["defaults"] for key, value in entry.items()}
    return Experiment(chosen["override /flow"], chosen["override /filters"], settings["tracers"])


def build(name: str, settings: Mapping[str, Any]) -> Any:
    """Call the `_target_` of `settings` with its other entries. `name` is for messages."""
    arguments = dict(settings)
    target = arguments.pop("_target_", None)
    if not isinstance(target, str) or "." not in target:
        raise LagtorchError(f"{name} needs a `_target_` such as my_module.MyClass, not {target!r}.")
    module, _, attribute = target.rpartition(".")
    try:
        factory = getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError, SyntaxError) as error:
        raise LagtorchError(f"{name}: cannot load {target}: {error}.") from error
    signature = inspect.signature(factory)
    try:
        signature.bind(**arguments)
    except TypeError as error:
        raise LagtorchError(f"{name}: {error}. Its options are: {', '.join(signature.parameters) or 'none'}.") from None
    try:
        return factory(**arguments)
    except LagtorchError as error:
        raise LagtorchError(f"{name}: {error}") from None


def build_flow(name: str, settings: Mapping[str, Any]) -> Any:
    from lagtorch.flows.plugins import with_protocol

    flow = build(name, {key: value for key, value in settings.items() if key not in _FLOW_DEFAULTS})
    return with_protocol(flow, **{key: settings.get(key) for key in _FLOW_DEFAULTS})


def make_flow(name: str, **options: Any) -> Any:
    """The flow of that name, such as `make_flow("gb", max_wavenumber=4)`."""
    return build_flow(name, flow_settings(name) | options)


def make_filter(name: str, **options: Any) -> Any:
    """The filter of that name, such as `make_filter("enkbf", members=100)`."""
    return build(name, filter_settings(name) | options)
