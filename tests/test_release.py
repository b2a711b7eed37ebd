"""What was written against release 0.1, or stored by it, keeps working."""

import importlib
import shutil
from pathlib import Path

import pytest

import lagtorch
from lagtorch import catalog
from lagtorch.cli.main import main
from lagtorch.old_names import current_name
from lagtorch.results.fingerprint import Sources
from lagtorch.results.load import load_leaderboard
from lagtorch.results.store import Store

RESULTS = Path(__file__).parent / "fixtures" / "results_v1"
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


@pytest.fixture
def released(tmp_path):
    """The results folder of a small run of release 0.1."""
    return shutil.copytree(RESULTS, tmp_path / "results", ignore=shutil.ignore_patterns("leaderboards"))


def scores_in(folder):
    return {row.key: row.values("rmse") for row in load_leaderboard(folder).rows}


def test_a_released_store_gives_all_its_rows_even_after_a_run_has_retired_them(released):
    published = scores_in(RESULTS / "leaderboards")
    assert main(["leaderboard", "build", str(released), "--no-figures"]) == 0
    assert scores_in(released / "leaderboards") == published and len(published) == 2

    run = "+experiment=gb flow.max_wavenumber=1 duration=5 dt=0.01 tracers=3 seeds=2 filters=exact figures=false"
    assert main([*run.split(), f"results_dir={released}"]) == 0
    ((key, errors),) = scores_in(released / "leaderboards").items()
    assert errors == pytest.approx(published[key], rel=1e-8)

    assert main(["leaderboard", "build", str(released), "--retired"]) == 0
    assert scores_in(released / "retired") == published
    assert main(["leaderboard", "compare", str(released / "retired"), str(released / "leaderboards")]) == 0


def test_a_released_model_gives_its_released_score():
    (model,) = RESULTS.glob("models/gb/*.json")
    (record,) = [record for record in Store(RESULTS).records() if (record.filter, record.seed) == ("lsm", 0)]
    flow = lagtorch.make_flow("gb", max_wavenumber=1)
    table = lagtorch.run_benchmark(
        flow, lagtorch.make_filter("lsm", model=model), tracers=3, seeds=1, duration=5, dt=0.01
    )
    assert (table.truth[0], table.rmse[0]) == (record.truth, pytest.approx(record.scores["rmse"], rel=1e-8))


@pytest.mark.slow
def test_a_released_store_gives_a_report(released):
    assert main(["leaderboard", "build", str(released)]) == 0
    assert len(list(released.glob("figures/gb/*.png"))) > 3
