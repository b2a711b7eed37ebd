"""The parts of a forecast, against dense Gaussian conditioning and closed forms."""

from types import SimpleNamespace

import numpy as np
import pytest
import shapely

from lagtorch.drifters.forecast.areas import areas, centre, in_degrees
from lagtorch.drifters.forecast.draws import Draws, PriorDraws
from lagtorch.drifters.forecast.lattice import Lattice
from lagtorch.drifters.forecast.members import OwnMotion
from lagtorch.drifters.forecast.starts import Starts
from lagtorch.drifters.model.learned.field import LearnedField
from lagtorch.drifters.model.plane import LocalPlane
from tests.drifters.model.drifting import band_model, dense_covariance, flow_covariance, scattered_steps

SITES = np.array([[1, 1, 1, 0], [1.4, 1.3, 1.2, 0], [1.1, 0.6, 2.2, 0], [1.2, 1, 1.6, 1.5]], float)


def components(velocities):
    """Lay draws `[N, M]` out in the order u, v, u, v."""
    return np.stack([velocities.real, velocities.imag], axis=1).reshape(-1, velocities.shape[1])


def uncalibrated(model, steps):
    """What `Draws` needs of a field, with no calibration."""
    field = LearnedField(model, steps)
    ones = lambda sites, mean=None: (np.ones(len(sites)),) * 3  # noqa: E731
    parts = ("model", "steps", "extra_noise", "steering", "mean_given")
    return SimpleNamespace(std_factors=ones, **{name: getattr(field, name) for name in parts})


def test_the_prior_draws_have_the_models_covariance():
    model, random = band_model(), np.random.default_rng(0)
    draws = np.hstack([components(PriorDraws(model, 250, random)(SITES)) for _ in range(16)])
    np.testing.assert_allclose(np.cov(draws), flow_covariance(model, SITES, SITES), atol=0.12)


def test_the_draws_have_the_joint_posterior_of_dense_conditioning():
    field = uncalibrated(band_model(tracer_noise=0.2, position_error=0.1, slip=0.4), scattered_steps(12, 5))
    model, steps, random = field.model, field.steps, np.random.default_rng(0)
    cross = flow_covariance(model, SITES, steps.sites).numpy()
    gain = cross @ np.linalg.inv(dense_covariance(model, steps).numpy() + np.diag(field.extra_noise.repeat(2)))
    covariance = flow_covariance(model, SITES, SITES).numpy() - gain @ cross.T
    draws = np.hstack([components(Draws(field, 250, random)(SITES)) for _ in range(12)])
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), draws - (gain @ steps.velocity.ravel())[:, None])
    np.testing.assert_allclose(whitened @ whitened.T / draws.shape[1], np.eye(8), atol=0.15)


@pytest.mark.parametrize("count", [1, 7])
def test_a_members_own_motion_spreads_as_taylors_formula_says_for_any_step(count):
    field = uncalibrated(band_model(slip=0.5, slip_time=2.0, tracer_noise=0.3), scattered_steps(2, 3))
    random = np.random.default_rng(0)
    starts = Starts(["a"] * 200, np.zeros(200), np.zeros((200, 2)), np.full(200, -1))
    kick = OwnMotion(Draws(field, 100, random), starts, random)
    moved = sum(kick(-5 / count) for _ in range(count))
    of_slip = 2 * 0.5**2 * 2 * (5 - 2 * (1 - np.exp(-5 / 2)))
    assert moved.var() == pytest.approx(of_slip + 0.3**2 * 5 + 0.02**2, rel=0.04)


def test_a_drifter_that_has_slipped_goes_on_slipping():
    model = band_model(variance=[1e-6] * 3, slip=1.0, slip_time=50.0, tracer_noise=0.02)
    steps = scattered_steps(2, 6)
    steps.velocity[:] = np.where(steps.track[:, None] == 0, [1, -0.5], [0, 0.7])
    random = np.random.default_rng(0)
    starts = Starts(["own", "new"], steps.end[[5, 5]], steps.position[[5, 5]], np.array([0, -1]))
    own, new = OwnMotion(Draws(uncalibrated(model, steps), 1000, random), starts, random)(1.0)
    np.testing.assert_allclose([own.mean(axis=0), new.mean(axis=0)], [[1, -0.5], [0, 0]], atol=0.15)
    assert own.std(axis=0).max() < 0.3 < 0.8 < new.std(axis=0).min()


@pytest.mark.parametrize("width", [0.1, 30])
def test_the_lattice_is_exact_for_each_members_own_cubic(width):
    def cubic(x, y, time, member):
        return member * (x / width) ** 3 * time + 1j * x * (y / width) ** 2

    lattice = Lattice(lambda sites: cubic(*sites.T[:3, :, None], np.arange(20)), 0.1, 0.3, origin=0.2)
    random = np.random.default_rng(0)
    places, times = width * random.normal(size=(3, 20, 2)), random.normal(size=(3, 1)).repeat(20, axis=1)
    for shift in (0, 0.05, -0.4):
        is_wanted = random.random(times.shape) < 0.8
        exact = cubic(*np.moveaxis(places + shift, -1, 0), times + shift, np.arange(20))[is_wanted]
        np.testing.assert_allclose(lattice(places + shift, times + shift, is_wanted), exact, atol=1e-3, rtol=1e-4)


def test_the_areas_hold_a_new_member_as_often_as_they_say_in_a_curved_cloud():
    along, across = np.random.default_rng(0).normal(size=(2, 150, 240))
    clouds = np.stack([5 * along, along**2 + 0.3 * across], axis=-1)
    held = [shapely.contains_xy(np.array(areas(cloud[:40], 1e-6))[:, None], *cloud[40:].T) for cloud in clouds]
    np.testing.assert_allclose(np.mean(held, axis=(0, 2)), [0.5, 0.9], atol=0.03)


def test_members_on_one_spot_have_that_centre_and_a_small_area():
    cloud = np.tile([3.0, 4.0], (20, 1))
    assert all(area.contains(shapely.Point(3, 4)) and area.area < 1e-3 for area in areas(cloud, 1e-3))
    cloud[:5] += 100
    np.testing.assert_allclose(centre(cloud), [3, 4], atol=0.1)


@pytest.mark.parametrize("lon, lat", [(10, 50), (179.9, -20), (-180, 70), (40, 89.8), (170, -89.9), (0, 89.05)])
def test_an_area_keeps_its_places_across_the_date_line_and_around_a_pole(lon, lat):
    plane = LocalPlane(np.array([lon]), np.array([lat]))
    area = shapely.Point(0, 0).buffer(1e5) - shapely.Point(0, 1e4).buffer(3e4)
    in_the_file = in_degrees(area, plane)
    assert in_the_file.is_valid and shapely.box(-180, -90, 180, 90).covers(in_the_file)
    places = np.random.default_rng(0).uniform(-1.5e5, 1.5e5, (2000, 2))
    places = places[shapely.distance(area.boundary, shapely.points(places)) > 200]
    assert (shapely.contains_xy(in_the_file, *plane.unproject(places)) == shapely.contains_xy(area, *places.T)).all()
