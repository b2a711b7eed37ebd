import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import lagtorch
from lagtorch import LagtorchError, assimilate_tracks
from lagtorch.drifters.model.periodic import tracks as periodic_tracks
from lagtorch.drifters.model.periodic.field import NamedFlow
from lagtorch.drifters.model.steps import Paths, find_links
from lagtorch.drifters.settings import read_settings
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


class Wandering(lagtorch.Flow):
    def __init__(self, basis):
        self.basis = basis

    def init(self, noise):
        return noise

    def step(self, state, dt, noise):
        return 0.9 * state + 0.1 * noise


def laid_out(paths):
    named = NamedFlow(read_settings(SMALL)[1])
    return named.tracks(paths, find_links(paths), np.unique(paths.track))


def test_no_motion_is_invented_across_a_gap():
    time = np.array([0, 1, 2, 10, 11, 13.0])
    paths = Paths(np.zeros(6, int), np.array([0, 0, 0, 0, 0, 0]), time, np.column_stack([time / 10, 0 * time]))
    tracks = laid_out(paths)
    np.testing.assert_allclose(tracks.times, np.arange(14))
    _, moves, present = tracks.moves(0, 13)
    assert np.flatnonzero(present).tolist() == [0, 1, 10, 12]
    np.testing.assert_allclose(moves[present][:, 0], [0.1, 0.1, 0.1, 0.2])


@pytest.mark.parametrize("most_ticks", [16, 2])
def test_every_fix_is_used_and_a_new_tracer_is_not_joined_to_the_last(monkeypatch, most_ticks):
    monkeypatch.setattr(periodic_tracks, "_MOST_TICKS", most_ticks)
    track = np.repeat(np.arange(6), 5)
    time = np.tile(np.arange(5.0), 6) + np.array([0, 0.13, 0.29, 5.41, 5.57, 5.83])[track]
    tracks = laid_out(Paths(track, track, time, np.column_stack([time / 10 + track, 0 * time])))
    _, moves, spans, _ = tracks.displacements(0, tracks.steps)
    assert (tracks.tracers, tracks.unused, int((spans > 0).sum())) == (3, 0, 24)
    np.testing.assert_allclose(moves[spans > 0][:, 0] / spans[spans > 0], 0.1)
    assert np.isin(time, tracks.times).all() == (most_ticks == 16)


def test_an_export_holds_the_fixes_as_they_were_observed(tmp_path):
    observing = {"fix_interval": 0.05, "fix_error": 0.02, "fix_loss": 0.2, "lifetime": 2.0, "release": "cluster"}
    twin = lagtorch.simulate(lagtorch.make_flow("gb", max_wavenumber=2), 8, duration=8, dt=0.01, **observing)
    export_twin(twin, tmp_path)
    table, truth = pd.read_csv(tmp_path / "tracks.csv"), xr.load_dataset(tmp_path / "truth.nc")
    assert {key: truth.attrs[key] for key in observing} == observing
    assert len(table) == twin.tracks.positions[..., 0].isfinite().sum() < 0.85 * 8 * 161
    moves = table.groupby("id")[["x", "y"]].diff().dropna()
    _, given, present = twin.tracks.moves(0, twin.tracks.steps)
    np.testing.assert_allclose(np.sort(moves["x"]), np.sort(given[present][:, 0]), atol=1e-9)

    result = assimilate_tracks(table, estimate="filter", fix_error=0.02, max_gap=1, **SMALL)
    posterior = lagtorch.run_filter("exact", twin.tracks, twin.problem.flow, at=np.arange(3.0, 9.0))
    expected = lagtorch.score(posterior, twin).iloc[0]["rmse"]
    assert score_field(result.velocity, truth)["rmse"] == pytest.approx(expected, rel=1e-3)


def test_a_layered_flow_exports_and_scores_its_lower_layer():
    basis = lagtorch.Basis([[1, 0], [0, 1], [1, 1]], [[0, 1j], [-1j, 0], [-1j, 1j]], layers=[0, 0, 1])
    twin = lagtorch.simulate(Wandering(basis), 2, duration=6, dt=0.5)
    truth = truth_dataset(twin, "mine")
    lower = basis.modes(twin.states_at(twin.problem.snapshots))[0, :, 2].numpy()
    np.testing.assert_allclose(truth.v_lower[:, 0, 0], 2 * (1j * lower).real, atol=1e-12)
    estimate = truth.assign(u_lower=truth.u_lower + truth.u_lower.std("time"))
    assert score_field(estimate, truth) == pytest.approx({"rmse": 0, "corr": 1, "rmse_lower": 0.5})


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


@pytest.mark.slow
def test_on_a_layered_flow_the_smoother_allows_for_the_modes_that_the_filter_leaves_out():
    small = {"max_wavenumber": 5, "viscosity": 1e-5, "spin_up": 1}
    table = tracks_table(lagtorch.simulate(lagtorch.make_flow("qg", **small), 8, duration=4))
    settings = {"flow": "qg", "flow_options": small, "filter_options": {"max_wavenumber": 2, "rounds": 1}, "holdout": 0}
    filtered, smoothed = (
        assimilate_tracks(table, estimate=estimate, grid=4, time_step=1, **settings).velocity.isel(time=-1)
        for estimate in ("filter", "smoother")
    )
    xr.testing.assert_allclose(smoothed, filtered, rtol=1e-3, atol=1e-5)  # at the end, there are no later tracks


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


@pytest.mark.parametrize("version", [1, 2])
def test_scoring_a_table_against_a_stored_truth(tmp_path, version):
    path = FIXTURE.parents[1] / f"twin_v{version}" / "truth.nc"
    truth = xr.load_dataset(path)
    shifted = truth + truth.std("time") / 2
    shifted.to_dataframe().sample(frac=1, random_state=0).to_csv(tmp_path / "estimate.csv")
    assert score_field(tmp_path / "estimate.csv", path) == pytest.approx({"rmse": 0.5, "corr": 1}, rel=1e-4)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda field: field.isel(time=slice(1, None)), "lacks time = 3"),
        (lambda field: field.assign_coords(x=field.x + 0.05), "lacks x"),
        (lambda field: field.drop_vars("v"), "needs u and v"),
        (lambda field: field.assign(u_std=0.1, v_std=0.1), "u_std must lie over"),
        (lambda field: field.where(field.x > 0), "missing"),
    ],
)
def test_an_incomplete_estimate_gets_no_score(spoil, message):
    with pytest.raises(LagtorchError, match=message):
        score_field(spoil(xr.load_dataset(FIXTURE)), FIXTURE)


@pytest.mark.parametrize("name", ["exact", "enkbf"])
def test_vorticity_and_divergence_are_those_of_the_written_velocity(twin, name):
    tracks = tracks_table(twin).query("time <= 1")
    field = assimilate_tracks(tracks, filter=name, estimate="filter", **SMALL | {"grid": 8}).velocity.isel(time=1)
    wavenumbers = np.fft.fftfreq(8, 1 / 8)
    spectrum = np.fft.fft2(field.u + 1j * field.v)
    slopes = np.fft.ifft2((1j * wavenumbers + wavenumbers[:, None]) * spectrum)  # d/dx - i d/dy of u + i v
    np.testing.assert_allclose(field.divergence + 1j * field.vorticity, slopes, atol=1e-4)
    assert float(field.divergence_std.max()) < 1e-4 < 0.1 < float(field.vorticity_std.min())
