"""Benchmarks for Lagrangian data assimilation.

The names in `__all__` are the public Python API; the submodules are not. Each loads on first use, so that the
leaderboard commands start without torch.
"""

import importlib
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NoReturn

from lagtorch.errors import missing_extra, nearest_hint
from lagtorch.old_names import OldNames

if TYPE_CHECKING:
    from lagtorch.api import learn, run_benchmark, run_filter, sample, score, simulate, smooth
    from lagtorch.catalog import make_filter, make_flow
    from lagtorch.drifters.assimilate import assimilate_tracks
    from lagtorch.drifters.report.page import write_drifter_chart, write_drifter_report
    from lagtorch.drifters.twin_files import export_twin, score_field
    from lagtorch.errors import LagtorchError
    from lagtorch.experiments.twin import Twin
    from lagtorch.filters.base import Filter
    from lagtorch.filters.context import Context
    from lagtorch.filters.ensemble.base import EnsembleFilter
    from lagtorch.filters.ensemble.measurements import Measurements
    from lagtorch.filters.estimates import Ensemble, Estimate
    from lagtorch.filters.observations import Observation
    from lagtorch.filters.posterior import Posterior
    from lagtorch.flows.base import Flow
    from lagtorch.flows.basis import Basis, Part
    from lagtorch.flows.linear import LinearModel
    from lagtorch.flows.model_file import load_model, save_model
    from lagtorch.tracers.tracks import Tracks

__all__ = [
    "Basis",
    "Context",
    "Ensemble",
    "EnsembleFilter",
    "Estimate",
    "Filter",
    "Flow",
    "LagtorchError",
    "LinearModel",
    "Measurements",
    "Observation",
    "Part",
    "Posterior",
    "Tracks",
    "Twin",
    "assimilate_tracks",
    "export_twin",
    "learn",
    "load_model",
    "make_filter",
    "make_flow",
    "run_benchmark",
    "run_filter",
    "sample",
    "save_model",
    "score",
    "score_field",
    "simulate",
    "smooth",
    "write_drifter_chart",
    "write_drifter_report",
]

_HOMES = {
    "api": ("learn", "run_benchmark", "run_filter", "sample", "score", "simulate", "smooth"),
    "experiments.twin": ("Twin",),
    "catalog": ("make_filter", "make_flow"),
    "errors": ("LagtorchError",),
    "drifters.assimilate": ("assimilate_tracks",),
    "drifters.twin_files": ("export_twin", "score_field"),
    "drifters.report.page": ("write_drifter_chart", "write_drifter_report"),
    "filters.base": ("Filter",),
    "filters.context": ("Context",),
    "filters.ensemble.base": ("EnsembleFilter",),
    "filters.ensemble.measurements": ("Measurements",),
    "filters.estimates": ("Ensemble", "Estimate"),
    "filters.observations": ("Observation",),
    "flows.base": ("Flow",),
    "filters.posterior": ("Posterior",),
    "flows.basis": ("Basis", "Part"),
    "flows.linear": ("LinearModel",),
    "flows.model_file": ("load_model", "save_model"),
    "tracers.tracks": ("Tracks",),
}

sys.meta_path.append(OldNames())


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            try:
                return getattr(importlib.import_module(f"lagtorch.{module}"), name)
            except ModuleNotFoundError as error:
                return _unavailable(name, missing_extra(error))
    raise AttributeError(f"module 'lagtorch' has no attribute {name!r}.{nearest_hint(name, __all__)}")


def _unavailable(name: str, error: Exception) -> Callable[..., NoReturn]:
    """Stand in for a function that needs an extra, so that `help(lagtorch)` and `import *` work without it."""

    def function(*arguments: object, **keywords: object) -> NoReturn:
        raise error

    function.__name__ = name
    function.__doc__ = str(error)
    return function


def __dir__() -> list[str]:
    return __all__
