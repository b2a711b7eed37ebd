import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import lagtorch
from lagtorch import LagtorchError, assimilate_tracks
from lagtorch.drifters.model.periodic import common_clock, tracks_on_clock
from lagtorch.drifters.model.steps import Paths, find_links
from lagtorch.drifters.twin_files import export_twin, score_field, tracks_table, truth_dataset

FIXTURE = Path(__file__).parents[2] / "fixtures" / "twin_v1" / "truth.nc"
SMALL = {"flow": "gb", "flow_options": {"max_wavenumber": 2}, "grid": 32, "time_step": 1, "holdout": 0}


@pytest.fixture(scope="module")
def twin():
    return lagtorch.simulate(lagtorch.make_flow("gb", max_wavenumber=2), 8, duration=8, dt=0.01, tracer_noise=0.25)


@pytest.mark.parametrize(("estimate", "name", "wrap"), [("filter", "exact", True), ("smoother", "smoother", False)])
def test_the_round_trip_through_files_scores_as_the_benchmark_does(twin, tmp_path, estimate, name, wrap):
    export_twin(twin, tmp_path, wrap=wrap)
    assimilate_tracks(tmp_path / "tracks.csv", estimate=estimate, **SMALL).save(tmp_path / "flow")
    scores = score_field(tmp_path / "flow" / "velocity.nc", tmp_path / "truth.nc")
    posterior = lagtorch.run_filter(name, twin.tracks, twin.problem.flow, at=np.arange(3.0, 9.0))
    expected = lagtorch.score(posterior, twin).iloc[0]
    assert scores == pytest.approx({key: expected[key] for key in ("rmse", "corr", "crps", "spread_skill")}, rel=1e-4)


def test_the_truth_file_has_x_and_y_the_right_way_round(twin):
    point = truth_dataset(twin, "gb").isel(time=0, x=3, y=11)
    place = torch.tensor([[float(point.x), float(point.y)]], dtype=torch.float64)
    expected = twin.basis.velocity(twin.states_at(np.array([300]))[0, 0], place)[0]
    np.testing.assert_allclose([point.u, point.v], expected)


def test_tracks_without_a_shared_clock_do_nearly_as_well(twin):
    table, truth = tracks_table(twin), truth_dataset(twin, "gb")
    table["time"] += (table["id"] * 1e-3).where(table["time"].between(0.005, 7.995), 0)
    ragged = table[(table.index % 3 == table["id"] % 3) | (table["time"] == 8) | (table["time"] == 0)]
    full, thin = (score_field(assimilate_tracks(t, **SMALL).velocity, truth) for t in (tracks_table(twin), ragged))
    assert thin["rmse"] == pytest.approx(full["rmse"], rel=0.1)


def test_no_motion_is_invented_across_a_gap():
    time = np.array([0, 1, 2, 10, 11, 13.0])
    paths = Paths(np.zeros(6, int), np.array([0, 0, 0, 0, 0, 0]), time, np.column_stack([time / 10, 0 * time]))
    links = find_links(paths)
    clock = common_clock(paths, links)
    np.testing.assert_allclose(clock, np.arange(14))
    _, moves, present = tracks_on_clock(paths, links, clock, np.array([0]), 0.25).moves(0, 13)
    assert np.flatnonzero(present).tolist() == [0, 1, 10, 11, 12]
    np.testing.assert_allclose(moves[present][:, 0], 0.1)


def test_skill_and_points_with_a_named_flow(twin):
    points = pd.DataFrame({"time": [4, 4, -1, 9], "x": [1, 1 + math.tau, 1, 1], "y": 2})
    result = assimilate_tracks(tracks_table(twin), points=points, **SMALL | {"holdout": 0.25})
    assert result.points["u"][0] == pytest.approx(result.points["u"][1])
    assert result.points["u"][2:].isna().all()
    skill = result.summary["skill"]
    assert skill["rmse"]["model"] < skill["rmse"]["inverse_distance"]
    assert 0.85 < skill["coverage_90"] < 0.95


@pytest.mark.parametrize(
    ("name", "options", "estimate"),
    [
        ("enkbf", {"members": 30}, "filter"),
        ("diagonal", {}, "filter"),
        ("lsm", {"rounds": 1}, "smoother"),
        ("lsm_ml", {"rounds": 2}, "smoother"),
    ],
)
def test_other_filters_recover_the_flow(twin, name, options, estimate):
    result = assimilate_tracks(tracks_table(twin), filter=name, filter_options=options, estimate=estimate, **SMALL)
    scores = score_field(result.velocity, truth_dataset(twin, "gb"))
    assert scores["corr"] > 0.6
    assert "crps" in scores


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"flow": "regime2", "filter": "enkbf"}, "estimate=filter"),
        ({"flow": "regime2", "filter": "exact"}, "linear flow"),
        ({"flow": "gb", "filter": "smoother", "estimate": "filter"}, "later tracks"),
        ({"flow": "gb", "filter": "free_run"}, "truth"),
        ({"flow": "gb", "time_unit": "days"}, "model units"),
        ({"flow": "regime3"}, "no flow"),
        ({"flow": lagtorch.make_flow("gb")}, "tracer_noise"),
    ],
)
def test_what_cannot_run_is_refused(twin, options, message):
    with pytest.raises(LagtorchError, match=message):
        assimilate_tracks(tracks_table(twin, every=50), **options)


def test_scoring_a_table_against_a_version_1_truth(tmp_path):
    truth = xr.load_dataset(FIXTURE)
    shifted = truth + truth.std("time") / 2
    shifted.to_dataframe().sample(frac=1, random_state=0).to_csv(tmp_path / "estimate.csv")
    assert score_field(tmp_path / "estimate.csv", FIXTURE) == pytest.approx({"rmse": 0.5, "corr": 1}, rel=1e-4)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda field: field.isel(time=slice(1, None)), "lacks time = 3"),
        (lambda field: field.assign_coords(x=field.x + 0.05), "lacks x"),
        (lambda field: field.drop_vars("v"), "needs u and v"),
        (lambda field: field.where(field.x > 0), "missing"),
    ],
)
def test_an_incomplete_estimate_gets_no_score(spoil, message):
    with pytest.raises(LagtorchError, match=message):
        score_field(spoil(xr.load_dataset(FIXTURE)), FIXTURE)
