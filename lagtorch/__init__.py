"""Benchmarks for Lagrangian data assimilation.

The names in `__all__` are the public Python API; the submodules are not. Each loads on first use, so that the
leaderboard commands start without torch.
"""

import sys
from typing import TYPE_CHECKING

from lagtorch.lazy import load
from lagtorch.old_names import OldNames

# `load` reads these imports, and carries one out when its name is first used.
if TYPE_CHECKING:
    from lagtorch.api import learn, run_filter, sample, score, simulate, smooth
    from lagtorch.catalog import make_filter, make_flow
    from lagtorch.drifters.assimilate import assimilate_tracks
    from lagtorch.drifters.deployment.twin import export_field
    from lagtorch.drifters.fit_file import load_fit
    from lagtorch.drifters.report.page import write_drifter_chart, write_drifter_report
    from lagtorch.drifters.twin_files import export_twin, score_field
    from lagtorch.errors import LagtorchError
    from lagtorch.experiments.benchmark import run_benchmark
    from lagtorch.experiments.twin import Twin
    from lagtorch.filters.base import Filter
    from lagtorch.filters.context import Context
    from lagtorch.filters.ensemble.base import EnsembleFilter
    from lagtorch.filters.ensemble.measurements import Measurements
    from lagtorch.filters.estimates import Ensemble, Estimate
    from lagtorch.filters.observations import Observation
    from lagtorch.filters.posterior import Posterior
    from lagtorch.filters.weights import load_weights
    from lagtorch.flows.base import Flow
    from lagtorch.flows.basis import Basis, Part
    from lagtorch.flows.linear import LinearModel
    from lagtorch.flows.model_file import load_model, save_model
    from lagtorch.tracers.tracks import Tracks
    from lagtorch.training.dataset import TwinDataset
    from lagtorch.training.loop import train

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
    "TwinDataset",
    "assimilate_tracks",
    "export_field",
    "export_twin",
    "learn",
    "load_fit",
    "load_model",
    "load_weights",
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
    "train",
    "write_drifter_chart",
    "write_drifter_report",
]

sys.meta_path.append(OldNames())


def __getattr__(name: str) -> object:
    return load(name, __all__)


def __dir__() -> list[str]:
    return __all__
