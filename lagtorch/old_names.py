"""Keeps the module names of release 0.1 importable, because users' YAML files and subclasses name them."""

import importlib
import sys
from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "lagtorch.benchmark.free_run": "lagtorch.experiments.free_run",
    "lagtorch.filters.climatology": "lagtorch.filters.baselines",
    "lagtorch.filters.diagonal": "lagtorch.filters.linear.diagonal",
    "lagtorch.filters.ekf": "lagtorch.filters.nonlinear.extended",
    "lagtorch.filters.enkbf": "lagtorch.filters.ensemble.enkbf",
    "lagtorch.filters.exact": "lagtorch.filters.linear.exact",
    "lagtorch.filters.particle": "lagtorch.filters.nonlinear.particle",
    "lagtorch.filters.random_subset": "lagtorch.filters.linear.random_subset",
    "lagtorch.filters.smoother": "lagtorch.filters.linear.smoother",
    "lagtorch.filters.tracer_mean": "lagtorch.filters.baselines",
    "lagtorch.learning.climate_lsm": "lagtorch.filters.learned.climate_lsm",
    "lagtorch.learning.likelihood.filter": "lagtorch.filters.learned.likelihood.filter",
    "lagtorch.learning.lsm": "lagtorch.filters.learned.lsm",
    "lagtorch.learning.swept.filter": "lagtorch.filters.learned.swept.filter",
}


def current_name(dotted: str) -> str:
    """Translate the name of a module, or of something in it, to today's. Any other name is returned as it is."""
    for old, new in MOVED.items():
        if f"{dotted}.".startswith(f"{old}."):
            return new + dotted.removeprefix(old)
    return dotted


class OldNames(MetaPathFinder, Loader):
    """Answers the import of an old name with the module that has taken its place."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        """Claim an old module, or a package above one."""
        if any(f"{old}.".startswith(f"{name}.") for old in MOVED):
            return ModuleSpec(name, self, is_package=name not in MOVED)
        return None

    def exec_module(self, module: ModuleType) -> None:
        """Put today's module in the place of the empty one that Python made."""
        if module.__name__ in MOVED:  # otherwise it is an empty package above an old module
            sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])
