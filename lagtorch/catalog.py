"""The built-in flows, filters and experiments, by name."""

import weakref
from collections.abc import Callable, Sequence
from functools import cache
from itertools import takewhile
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from lagtorch.config.composer import CONF_DIR, Composer, Values
from lagtorch.config.settings import PROTOCOL_KEYS
from lagtorch.config.targets import build

if TYPE_CHECKING:
    from lagtorch.flows.base import Flow


class Outline(NamedTuple):
    """The names of an experiment's flow and filters, and its number of tracers."""

    flow: str
    filters: list[str]
    tracers: int


class Origin(NamedTuple):
    """The name and the settings that a flow or a filter was made from."""

    name: str
    settings: Values
    builder: Callable[[str, Values], object]

    def make(self) -> object:
        """Make a new one."""
        return self.builder(self.name, self.settings)


_origins: dict[int, Origin] = {}


@cache
def built_in() -> Composer:
    """Give the composer of conf/ alone. It is shared, so that each file is composed once."""
    return Composer()


def names(group: str) -> list[str]:
    """List the entries of `group`: "flow", "filters" or "experiment"."""
    return sorted(path.stem for path in (CONF_DIR / group).glob("*.yaml"))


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


def flow_settings(name: str) -> Values:
    """Give a flow's `_target_`, options and protocol."""
    return built_in().entry("flow", name)


def filter_settings(name: str) -> Values:
    """Give a filter's `_target_` and options."""
    return built_in().entry("filters", name)


def experiment(name: str) -> Outline:
    """Give the outline of an experiment."""
    _, flow, values = built_in().choose(name)
    return Outline(str(flow), built_in().selected(values["filters"]), values["tracers"])


def without_protocol(flow: Values) -> Values:
    """Leave out the keys of a flow's file that are no options of its `_target_`."""
    return {key: value for key, value in flow.items() if key not in PROTOCOL_KEYS}


def build_flow(name: str, settings: Values) -> "Flow":
    """Build a flow from the settings of its file, and give it their protocol. `name` is for messages."""
    from lagtorch.flows.plugins import with_protocol  # it imports torch

    flow = build(name, without_protocol(settings))
    return with_protocol(flow, **{key: settings.get(key) for key in PROTOCOL_KEYS})


def make_flow(name: str, **options: object) -> Any:
    """Make a built-in flow, as in `make_flow("gb", max_wavenumber=4)`.

    Args:
        name: One of the flows that `lagtorch list` shows.
        **options: Values that replace those of the flow's YAML file.

    Returns:
        The flow.
    """
    return _make(Origin(name, flow_settings(name) | options, build_flow))


def make_filter(name: str, **options: object) -> Any:
    """Make a built-in filter, as in `make_filter("enkbf", members=100)`.

    Args:
        name: One of the filters that `lagtorch list` shows.
        **options: Values that replace those of the filter's YAML file.

    Returns:
        The filter, which `run_filter` and `run_benchmark` take.
    """
    return _make(Origin(name, filter_settings(name) | options, build))


def origin_of(made: object) -> Origin | None:
    """Say how `make_flow` or `make_filter` made an object, so that its results can be labelled as the command's are."""
    return _origins.get(id(made))


def _make(origin: Origin) -> Any:
    made = origin.make()
    _origins[id(made)] = origin
    weakref.finalize(made, _origins.pop, id(made))
    return made
