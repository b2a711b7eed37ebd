"""What was written against a release, or stored by one, keeps working."""

import importlib
import shutil
from dataclasses import replace
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core.codegen import get_host_cpu_features

import lagtorch
from lagtorch import catalog, versions
from lagtorch.cli.main import main
from lagtorch.old_names import current_name
from lagtorch.results.load import load_leaderboard
from lagtorch.results.store import Store

RESULTS = Path(__file__).parent / "fixtures" / "results_v1"
RESULTS_0_2 = RESULTS.with_name("results_v2")
SMALL_RUN = [
    "+experiment=gb",
    "flow.max_wavenumber=1",
    "duration=5",
    "dt=0.01",
    "tracers=3",
    "seeds=2",
    "figures=false",
]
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
# The fixtures come from an x86 processor with fused multiply-adds. Without them, normals differ in their seventh digit.
FEATURES = get_host_cpu_features() if numba.config.CPU_FEATURES is None else numba.config.CPU_FEATURES
DRAWS_AS_THE_FIXTURES = "+fma" in FEATURES.split(",")
TOLERANCE = 1e-8 if DRAWS_AS_THE_FIXTURES else 1e-4


@pytest.mark.parametrize("target", RELEASED_TARGETS)
def test_a_released_target_is_what_a_file_of_conf_names_today(target):
    module, _, name = target.rpartition(".")
    found = getattr(importlib.import_module(module), name)
    today = [catalog.filter_settings(name)["_target_"] for name in catalog.names("filters")]
    today += [catalog.flow_settings(name)["_target_"] for name in catalog.names("flow")]
    assert f"{found.__module__}.{found.__name__}" == current_name(target)
    assert current_name(target) in today


@pytest.fixture
def released(tmp_path):
    """The results folder of a small run of release 0.1."""
    return shutil.copytree(RESULTS, tmp_path / "results", ignore=shutil.ignore_patterns("leaderboards"))


def scores_in(folder):
    return {row.key: row.values("rmse") for row in load_leaderboard(folder).rows}


def test_a_store_of_release_0_1_gives_all_its_rows_and_is_reused(released, capsys):
    published = scores_in(RESULTS / "leaderboards")
    assert main(["leaderboard", "build", str(released), "--no-figures"]) == 0
    assert scores_in(released / "leaderboards") == published and len(published) == 2

    assert main([*SMALL_RUN, "filters=exact", f"results_dir={released}"]) == 0
    assert "2 already stored, 0 to compute" in capsys.readouterr().out
    assert scores_in(released / "leaderboards") == published
    assert {record.filter: record.looks_ahead for record in Store(released).records()} == {"exact": False, "lsm": True}

    assert main([*SMALL_RUN, "filters=exact", "rerun=true", f"results_dir={released}"]) == 0
    for key, errors in scores_in(released / "leaderboards").items():
        assert errors == pytest.approx(published[key], rel=TOLERANCE)


@pytest.fixture
def second_release(tmp_path):
    """The results folder of a small run of release 0.2, with exact, smoother, lsm and enkbf."""
    return shutil.copytree(RESULTS_0_2, tmp_path / "second")


def test_a_store_of_release_0_2_keeps_what_is_right_and_retires_the_ensembles(second_release, capsys):
    published = scores_in(RESULTS_0_2 / "leaderboards")
    run = [*SMALL_RUN, "filters=[exact,smoother,lsm]", "filters.lsm.rounds=1", f"results_dir={second_release}"]
    assert main(run) == 0
    printed = capsys.readouterr().out
    assert "6 already stored, 0 to compute" in printed and "of enkbf have changed: 1 old row" in printed
    assert main(["leaderboard", "build", str(second_release), "--retired"]) == 0
    retired = scores_in(second_release / "retired")
    assert [key.filter for key in retired] == ["enkbf"]
    assert scores_in(second_release / "leaderboards") | retired == published
    assert load_leaderboard(second_release / "retired").rows[0].outdated_scores == ["crps", "spread_skill", "nees"]


def test_the_series_of_a_released_smoother_run_forwards(second_release):
    def series():
        store = Store(second_release)
        (record,) = [record for record in store.records() if (record.filter, record.seed) == ("smoother", 0)]
        return np.stack([store.arrays(record)[name] for name in ("error_by_time", "spread_by_time")])

    as_read = series()
    run = [*SMALL_RUN, "filters=smoother", f"results_dir={second_release}"]
    assert main(run) == 0
    as_migrated = series()
    assert main([*run, "rerun=true"]) == 0
    assert as_read == pytest.approx(series(), rel=1e-5) and np.array_equal(as_read, as_migrated)


def test_a_raised_version_retires_a_released_result(second_release, monkeypatch, capsys):
    monkeypatch.setitem(versions.FLOWS_AND_FILTERS, catalog.filter_settings("exact")["_target_"], 99)
    assert main([*SMALL_RUN, "filters=[exact,smoother]", f"results_dir={second_release}"]) == 0
    assert "2 already stored, 2 to compute" in capsys.readouterr().out


def test_a_result_outlives_an_option_that_was_added_after_it(tmp_path, capsys):
    run = [*SMALL_RUN, "filters=tracer_mean", f"results_dir={tmp_path}"]
    assert main(run) == 0
    store = Store(tmp_path)
    for record in store.records():
        without_window = {"_target_": record.settings["filter"]["_target_"]}
        assert store.move(record, replace(record, settings=record.settings | {"filter": without_window}))
    capsys.readouterr()
    assert main(run) == 0
    assert "2 already stored, 0 to compute" in capsys.readouterr().out and not store.retired()


def test_a_released_model_gives_its_released_score():
    (model,) = RESULTS.glob("models/gb/*.json")
    (record,) = [record for record in Store(RESULTS).records() if (record.filter, record.seed) == ("lsm", 0)]
    flow = lagtorch.make_flow("gb", max_wavenumber=1)
    table = lagtorch.run_benchmark(
        flow, lagtorch.make_filter("lsm", model=model), tracers=3, seeds=1, duration=5, dt=0.01
    )
    assert table.rmse[0] == pytest.approx(record.scores["rmse"], rel=TOLERANCE)
    assert table.truth[0] == record.truth or not DRAWS_AS_THE_FIXTURES


@pytest.mark.slow
def test_a_released_store_gives_a_report(released):
    assert main(["leaderboard", "build", str(released)]) == 0
    assert len(list(released.glob("figures/gb/*.png"))) > 3
