"""How a coast steers the flow."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.linalg import block_diag

from benchmarks.known_currents import score_shore
from lagtorch import assimilate_tracks
from lagtorch.drifters.model.derivatives import read_off, vorticity_and_divergence
from lagtorch.drifters.model.learned import coast as coasts
from lagtorch.drifters.model.learned.calibration import Calibration
from lagtorch.drifters.model.learned.coast import Waters
from lagtorch.drifters.model.learned.field import LearnedField
from lagtorch.drifters.model.learned.likelihood import learn_coast
from lagtorch.drifters.model.plane import Plane
from lagtorch.drifters.model.sites import Sites
from tests.drifters.model.drifting import band_model, dense_covariance, flow_covariance, scattered_steps

CORNERS = np.array([[-4.0, -4.0], [4.0, 4.0]])


@pytest.fixture(autouse=True)
def small_raster(monkeypatch, request):
    if not request.node.get_closest_marker("slow"):
        monkeypatch.setattr(coasts, "_CELLS", 15_000)


def island(places):
    return np.hypot(*places.T) < 1


def test_around_a_small_island_it_is_the_potential_flow():
    coast = Waters(island, 2 * CORNERS / 1.5, 0.01).coast(reach=30)
    places = np.outer([1.3, 1.7, 2.5], np.exp(1j * np.linspace(0, 6, 13))).ravel()
    matrices = coast.steering(np.column_stack([places.real, places.imag]))
    for column, current in enumerate([1, 1j]):
        expected = current - np.conj(current / places**2)
        np.testing.assert_allclose(matrices[:, :, column] @ [1, 1j], expected, atol=0.08)
    np.testing.assert_array_equal(coast.steering(np.array([[50.0, 0.0]]))[0], np.eye(2))


@pytest.mark.parametrize("angle", [0.0, 0.5])
def test_a_straight_shore_stops_the_flow_towards_it_and_keeps_that_along_it(angle):
    normal = np.array([np.cos(angle), np.sin(angle)])
    coast = Waters(lambda places: places @ normal < 0.02, CORNERS, 0.01).coast(reach=1.0)
    distances = np.array([0.0, 0.3, 1.0, 3.0])
    expected = np.eye(2) - np.exp(-distances)[:, None, None] * np.outer(normal, normal)
    np.testing.assert_allclose(coast.steering(np.outer(distances + 0.02, normal)), expected, atol=0.08)


@pytest.mark.parametrize("causal", [False, True])
def test_the_steered_field_is_gaussian_conditioning_and_keeps_its_coast(causal):
    model, steps = band_model(), scattered_steps(5, 6)
    coast = Waters(island, CORNERS, 0.01).coast(reach=2.0)
    field = LearnedField(model, steps, causal, coast=coast, calibration=Calibration())
    field = LearnedField.from_state(field.state())
    steps = field.steps
    places = np.array([[1.3, 0.4], [0.5, 1.2], [3.0, 2.0]])
    sites = Sites(
        np.empty((0, 4)), (places, np.array([9.0 if causal else 2.0])), vorticity_and_divergence(Plane(), places)
    )

    at_steps = block_diag(*coast.steering(steps.position))
    of_bands = flow_covariance(model, steps.sites, steps.sites).numpy()
    noise = dense_covariance(model, replace(steps, steering=None)).numpy() - of_bands
    covariance = at_steps @ of_bands @ at_steps.T + noise + np.diag(field.extra_noise.repeat(2))

    def cross(where):
        table = Sites(sites.scattered, (where, sites.times)).table()
        return coast.steering(where) @ (flow_covariance(model, table, steps.sites).numpy() @ at_steps.T).reshape(
            3, 2, -1
        )

    weights = np.linalg.solve(covariance, steps.velocity.ravel())
    found = field.predict(sites)
    np.testing.assert_allclose(found.mean, cross(places) @ weights, atol=1e-4)
    matrices = coast.steering(places)
    expected = 1.3 * matrices @ matrices.swapaxes(1, 2)
    expected -= cross(places) @ np.linalg.inv(covariance) @ cross(places).swapaxes(1, 2)
    np.testing.assert_allclose(found.covariance / field.std_factors(sites)[0][:, None, None] ** 2, expected, atol=1e-4)
    slopes = read_off(cross, places, sites.readouts, coast.cell) @ weights
    np.testing.assert_allclose(found.derivatives, slopes, atol=0.05 * np.abs(slopes).max())
    of_members = field.mean_given(steps.velocity[..., None])(Sites(sites.table()))
    np.testing.assert_allclose((matrices @ of_members)[..., 0], found.mean, atol=1e-4)


def test_the_reach_is_learned_and_a_shore_that_drifters_cross_is_given_up():
    model, steps = band_model(length=[1.0, 1.0, 1.0], tracer_noise=0.02, position_error=1e-3), scattered_steps(16, 8)
    steps = replace(steps, position=steps.position ** [3, 1] / [16, 1])  # many are near the shore
    waters = Waters(lambda places: places[:, 0] < 0, steps.position, 0.01)

    def drawn(steering):
        factor = torch.linalg.cholesky(dense_covariance(model, replace(steps, steering=steering))).numpy()
        return replace(steps, velocity=(factor @ np.random.default_rng(0).normal(size=len(factor))).reshape(-1, 2))

    true = waters.coast(5 * waters.cell)  # the prior alone would choose 30 cells
    assert learn_coast(model, drawn(true.steering(steps.position)), waters).reach <= 12 * waters.cell
    assert learn_coast(model, drawn(None), waters) is None
    assert learn_coast(model, steps, Waters(lambda places: places[:, 0] < -99, steps.position, 0.01)) is None


@pytest.mark.slow
def test_the_real_shore_steers_the_flow_unless_that_is_turned_off():
    pytest.importorskip("roaring_landmask")
    # Drifters head east, far enough off the Dutch coast not to feel it. The first point is on the beach at Zandvoort.
    hours, number = np.indices((10, 4)).reshape(2, -1)
    times = pd.Timestamp("2021-03-01") + pd.to_timedelta(hours, "h")
    tracks = pd.DataFrame({"id": number, "time": times, "lon": 4.0 + 0.016 * hours, "lat": 52.2 + 0.4 * number})
    points = pd.DataFrame({"time": times[20], "lon": [4.523], "lat": [52.375]})
    seaward = np.array([-np.cos(np.radians(24)), np.sin(np.radians(24))])
    steered, plain = (assimilate_tracks(tracks, points=points, grid=2, holdout=0, coast=on) for on in (True, False))
    assert plain.summary["model"]["coast_reach"] is None
    assert steered.summary["model"]["coast_reach"] > 0
    assert plain.points[["u", "v"]].to_numpy() @ seaward < -0.2
    assert abs(steered.points[["u", "v"]].to_numpy() @ seaward) < 0.08


@pytest.mark.slow
def test_in_a_bay_the_coast_stops_the_flow_across_the_shore_and_lowers_the_error():
    plain, steered = score_shore(seed=0)
    assert steered["across"] < 0.25 * plain["across"]
    assert steered["error near"] < plain["error near"]
    assert 0.85 <= steered["covered"] <= 0.95
