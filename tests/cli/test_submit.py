"""Estimates as files: `save_estimates` writes ours, and `submit` scores anyone's."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import lagtorch
from lagtorch.cli.main import main
from lagtorch.results.store import Store

FIXTURES = Path(__file__).parents[1] / "fixtures"
SAMPLE = ["+experiment=far_fixes", "duration=8", "seeds=1", f"records={FIXTURES / 'records_v1'}"]
SMALL_QG = ["+experiment=qg", "flow.max_wavenumber=4", "flow.viscosity=1e-4", "flow.spin_up=0.5", "duration=3.4"]


def submit(folder, results, *words):
    own = [f"estimates={folder}", "name=mine", "knows=modes", f"results_dir={results}", "figures=false"]
    return main(["submit", *own, *words])


def by_filter(results):
    return {record.filter: record for record in Store(results).records()}


@pytest.fixture
def estimate():
    return xr.load_dataset(FIXTURES / "estimate_v1" / "seed0.nc")


@pytest.mark.parametrize(
    ("run", "filter", "scores"),
    [
        (SAMPLE, ["filters=enkf"], ["rmse_large", "rmse_u"]),
        pytest.param(
            [*SMALL_QG, "seeds=1", "tracers=8"],
            ["filters=denkf", "filters.denkf.members=4"],
            ["rmse_lower", "rmse_psi"],
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_saved_estimate_gets_the_scores_of_its_filter(tmp_path, run, filter, scores):
    assert main([*run, *filter, "save_estimates=true", "figures=false", f"results_dir={tmp_path}"]) == 0
    (file,) = tmp_path.glob("estimates/*/*/seed0.nc")
    assert submit(file.parent, tmp_path, *run, "model_runs=500", "trained_on=my truths") == 0
    records = by_filter(tmp_path)
    mine = records.pop("mine")
    (ours,) = records.values()
    for score in ["rmse", "corr", "spread_skill", *scores]:
        assert mine.scores[score] == pytest.approx(ours.scores[score], rel=1e-9), score
    assert (mine.truth, mine.row[:3], mine.budget) == (ours.truth, ours.row[:3], ours.budget)
    assert (mine.submitted, mine.knows, mine.model_runs, mine.trained_on) == (True, "modes", 500, "my truths")
    assert not ours.submitted


@pytest.mark.slow
def test_an_estimate_is_saved_though_its_result_was_stored(tmp_path):
    def run(**settings):
        lagtorch.run_benchmark("far_fixes", "climatology", seeds=1, results_dir=tmp_path, **settings)
        return by_filter(tmp_path)["climatology"].created

    first = run()
    second = run(save_estimates=True)
    assert (tmp_path / "estimates" / "far_fixes" / "climatology" / "seed0.nc").is_file()
    assert first != second == run(save_estimates=True)


def test_a_constant_offset_scores_its_closed_form_in_any_layout(tmp_path):
    assert main(["export", *SAMPLE, f"out={tmp_path / 'given'}"]) == 0
    truth = xr.load_dataset(tmp_path / "given" / "seed0" / "truth.nc")
    shifted = (truth + 0.1).transpose("x", "time", "y").isel(y=slice(None, None, -1))
    table = shifted.to_dataframe().reset_index().rename(columns=str.upper)
    table.to_csv(tmp_path / "seed0.csv", sep=";", decimal=",", index=False)
    assert submit(tmp_path, tmp_path / "results", *SAMPLE, "causal=false") == 0
    mine = by_filter(tmp_path / "results")["mine"]
    assert mine.scores["rmse"] == pytest.approx(float((0.1 / truth.std("time")).to_array().mean()))
    assert (mine.causal, mine.looks_ahead) == (False, True)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda data: data.isel(time=[0, 2]), "lacks time = 6"),
        (lambda data: data.isel(x=slice(None, None, 2)), "lacks x = 0.196"),
        (lambda data: data.isel(time=[0, 1, 1, 2]), "a value of time twice"),
        (lambda data: data.assign(v=data.v.where(data.time != 6)), "v is NaN, infinite or missing at 1,024 of 3,072"),
        (lambda data: data.assign(u=data.u.where(data.x > 0, 9.97e36)), "the first at time = 4, y = 0, x = 0"),
        (lambda data: data.assign(u_std=abs(data.u)), "only one of u_std and v_std"),
        (lambda data: data.assign(u_std=abs(data.u), v_std=-abs(data.u)), "is negative"),
        (lambda data: data.drop_vars("v"), "needs u and v"),
        (lambda data: data.assign_attrs(truth="t123"), "an estimate of the truth t123"),
    ],
)
def test_a_faulty_estimate_is_refused_with_its_cause(tmp_path, capsys, estimate, change, cause):
    change(estimate).to_netcdf(tmp_path / "seed0.nc")
    assert submit(tmp_path, tmp_path / "results", *SAMPLE) == 2
    message = capsys.readouterr().err
    assert cause in message
    assert "seed0.nc" in message
    assert not by_filter(tmp_path / "results")


@pytest.mark.parametrize(
    ("words", "cause"),
    [([], "lacks seed1.nc, seed2.nc"), (["seeds=1"], "needs all its 8 seeds"), (["name=enkf"], "a filter called enkf")],
)
def test_a_part_of_a_challenge_or_a_borrowed_name_is_refused(tmp_path, capsys, words, cause):
    assert submit(FIXTURES / "estimate_v1", tmp_path, "+experiment=far_fixes", *words) == 2
    assert cause in capsys.readouterr().err


@pytest.mark.slow
def test_no_seed_is_stored_if_a_later_one_is_refused(tmp_path, capsys, estimate):
    estimate.drop_attrs().to_netcdf(tmp_path / "seed0.nc")
    (np.nan * estimate.drop_attrs()).to_netcdf(tmp_path / "seed1.nc")
    assert submit(tmp_path, tmp_path / "results", "+experiment=far_fixes", "duration=8", "seeds=2") == 2
    assert "seed1.nc: u is NaN" in capsys.readouterr().err
    assert not by_filter(tmp_path / "results")


def test_an_estimate_of_version_1_is_scored_and_then_replaced_by_a_later_one(tmp_path, estimate):
    folder = shutil.copytree(FIXTURES / "estimate_v1", tmp_path / "mine")
    assert submit(folder, tmp_path, *SAMPLE) == 0
    assert by_filter(tmp_path)["mine"].scores["rmse"] == pytest.approx(1.58050988)
    (1e6 * estimate).to_netcdf(folder / "seed0.nc")
    assert submit(folder, tmp_path, *SAMPLE) == 0
    assert [record.status for record in Store(tmp_path).records()] == ["diverged"]
