"""What was written against release 0.1, or stored by it, keeps working."""

import importlib

import pytest

import lagtorch
from lagtorch import catalog
from lagtorch.old_names import current_name
from lagtorch.results.fingerprint import Sources

RELEASED_TARGETS = [
    "lagtorch.benchmark.free_run.FreeRun",
    "lagtorch.filters.climatology.Climatology",
    "lagtorch.filters.diagonal.ConstantFilter",
    "lagtorch.filters.diagonal.DiagonalFilter",
    "lagtorch.filters.ekf.ExtendedFilter",
    "lagtorch.filters.enkbf.EnKBF",
    "lagtorch.filters.exact.ExactFilter",
    "lagtorch.filters.particle.ParticleFilter",
    "lagtorch.filters.random_subset.RandomSubsetFilter",
    "lagtorch.filters.smoother.Smoother",
    "lagtorch.filters.tracer_mean.TracerMean",
    "lagtorch.flows.presets.balanced_flow",
    "lagtorch.flows.presets.shallow_water_flow",
    "lagtorch.flows.topographic.TopographicModel",
    "lagtorch.learning.climate_lsm.ClimateLSM",
    "lagtorch.learning.likelihood.filter.LikelihoodLSM",
    "lagtorch.learning.lsm.DataDrivenLSM",
    "lagtorch.learning.lsm.LearnedLSM",
    "lagtorch.learning.swept.filter.SweptLSM",
]


@pytest.mark.parametrize("target", RELEASED_TARGETS)
def test_a_released_target_is_what_a_file_of_conf_names_today(target):
    module, _, name = target.rpartition(".")
    found = getattr(importlib.import_module(module), name)
    today = [catalog.filter_settings(name)["_target_"] for name in catalog.names("filters")]
    today += [catalog.flow_settings(name)["_target_"] for name in catalog.names("flow")]
    assert f"{found.__module__}.{found.__name__}" == current_name(target)
    assert current_name(target) in today


def test_a_subclass_by_an_old_name_depends_on_the_code_that_it_inherits(tmp_path):
    (tmp_path / "heir.py").write_text("from lagtorch.learning.lsm import LearnedLSM\nclass Heir(LearnedLSM): ...")
    inherited = type(lagtorch.make_filter("lsm")).__module__
    assert inherited in Sources([str(tmp_path)]).modules(["heir.Heir"])
