from dataclasses import replace

import numpy as np
import pytest
import torch

from lagtorch.drifters.model.learned import field as learned
from lagtorch.drifters.model.learned.blocks import draw_blocks
from lagtorch.drifters.model.learned.calibration import INTERVAL, Calibration, Errors
from lagtorch.drifters.model.learned.cells import blend, make_cells
from lagtorch.drifters.model.learned.conditioning import Posterior
from lagtorch.drifters.model.learned.field import LearnedField
from lagtorch.drifters.model.learned.merging import merge_steps
from lagtorch.drifters.model.learned.screening import path_thirds, screen
from lagtorch.drifters.model.learned.selection import Selector
from lagtorch.drifters.model.sites import Sites
from lagtorch.drifters.model.steps import Paths, join_fixes
from lagtorch.parallel import silent
from tests.drifters.model.drifting import band_model, dense_covariance, drift, eddies, flow_covariance, scattered_steps

PLACES = np.array([[1.0, 2.0], [3.5, 0.2], [2.0, 2.0]])
TIMES = np.array([1.2, 2.0, 3.1])


def instants(places, times):
    return Sites(np.column_stack([places, times, np.zeros(len(times))]))


def in_eddies(steps):
    return replace(steps, velocity=np.stack(eddies(*steps.position.T, steps.time), axis=1))


def steps_of(table, span=0.0):
    table = table.sort_values(["id", "time"])
    track = table["id"].factorize()[0]
    paths = Paths(track, track, table["time"].to_numpy(), table[["x", "y"]].to_numpy())
    return join_fixes(paths, np.diff(track) == 0, span)


def dense_posterior(model, steps, site):
    cross = flow_covariance(model, site[None], steps.sites).numpy()
    gain = cross @ np.linalg.inv(dense_covariance(model, steps).numpy())
    return gain @ steps.velocity.ravel(), float(model.variance.sum()) * np.eye(2) - gain @ cross.T


@pytest.fixture
def uncalibrated(monkeypatch):
    monkeypatch.setattr(LearnedField, "_calibrate", lambda self: Calibration())


@pytest.fixture
def small_cells(monkeypatch, uncalibrated):
    """Make a few hundred steps into a long record."""
    for name, value in {
        "EXACT_STEPS": 200,
        "_MEAN_CELL": 64,
        "_MEAN_NEIGHBOURS": 192,
        "_VARIANCE_CANDIDATES": 96,
    }.items():
        monkeypatch.setattr(learned, name, value)


@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize("noise", [0.1, 0.001])
def test_grid_and_scattered_sites_get_gaussian_conditioning(causal, noise):
    model = band_model(tracer_noise=noise, position_error=noise / 5, slip=noise)
    steps = scattered_steps(5, 15)
    steps = steps.select(np.argsort(steps.end, kind="stable"))
    sites = Sites(instants(PLACES, TIMES[::-1]).scattered, (PLACES, TIMES[:2]))
    posterior = Posterior(model, steps, np.zeros(len(steps)), causal)
    covariances = posterior.spread(sites, np.ones(len(steps))).covariance
    np.testing.assert_allclose(posterior.variance(sites.table()), covariances.diagonal(0, 1, 2), atol=1e-5)
    for site, mean, covariance in zip(sites.table(), posterior.mean(sites), covariances, strict=True):
        expected = dense_posterior(model, steps.select((steps.end <= site[2]) | (not causal)), site)
        np.testing.assert_allclose(mean, expected[0], atol=1e-4 if noise == 0.1 else 1e-7)  # single or double
        np.testing.assert_allclose(covariance, expected[1], atol=1e-5)


@pytest.mark.parametrize("causal", [False, True])
def test_a_field_that_is_rebuilt_from_its_state_predicts_the_same(causal):
    field = LearnedField(band_model(), in_eddies(scattered_steps(8, 8)), causal, least_error=0.01)
    assert all(values.dtype.kind in "bif" for values in field.state().values())
    rebuilt = LearnedField.from_state(field.state())
    np.testing.assert_equal(*(tuple(each.predict(instants(PLACES, TIMES))) for each in (field, rebuilt)))
    assert rebuilt.describe() == field.describe()


def test_other_velocities_are_conditioned_on_like_the_observed_ones(small_cells):
    field = LearnedField(band_model(), in_eddies(scattered_steps(12, 20)))
    sites = Sites(instants(PLACES, TIMES).scattered, (PLACES, TIMES))
    means = field.mean_given(field.steps.velocity[..., None] * [1, -2])(sites)
    np.testing.assert_allclose(means, field.predict(sites).mean[..., None] * [1, -2], atol=1e-3)


def test_a_wild_step_hardly_moves_the_estimate(uncalibrated):
    model, steps = band_model(), steps_of(drift(tracers=20, fixes=7))
    spoiled = replace(steps, velocity=steps.velocity + 30 * (np.arange(len(steps)) == 50)[:, None])
    sites = instants(steps.position[50:51] + 0.05, steps.time[50:51])
    clean, robust = (LearnedField(model, given).predict(sites).mean for given in (steps, spoiled))
    assert np.abs(dense_posterior(model, spoiled, sites.table()[0])[0] - clean).max() > 5
    assert np.abs(robust - clean).max() < 0.5


def test_far_from_all_steps_it_is_the_prior(uncalibrated):
    prediction = LearnedField(band_model(), scattered_steps(5, 8)).predict(instants(PLACES, TIMES + 1000))
    np.testing.assert_allclose(prediction.mean, 0, atol=1e-6)  # sites are evaluated in single precision
    np.testing.assert_allclose(prediction.covariance, np.tile(1.3 * np.eye(2), (3, 1, 1)), atol=1e-6)
    np.testing.assert_allclose(prediction.unexplained, 1, atol=1e-6)


def test_the_filter_ignores_later_velocities(small_cells):
    steps = in_eddies(scattered_steps(12, 20))
    changed = replace(steps, velocity=np.where(steps.end[:, None] > 3.1, -steps.velocity, steps.velocity))
    sites = instants(PLACES, TIMES)
    first, second = (LearnedField(band_model(), given, causal=True).predict(sites) for given in (steps, changed))
    for before, after in zip(first, second, strict=True):
        np.testing.assert_allclose(before, after, atol=1e-6)


def test_cells_come_within_five_percent_of_using_all_steps(small_cells, monkeypatch):
    model = band_model(variance=[0.3, 0.2, 1e-4], length=[1, 9, 9], time_scale=[4, 50, 3], divergent_share=[0, 0, 0.5])
    steps = steps_of(drift(tracers=20, fixes=21, interval=0.5, noise=0.1))
    random = np.random.default_rng(0)
    places, times = random.uniform(0, 4, (150, 2)), random.uniform(0, 10, 150)
    before = torch.get_num_threads()
    errors = []
    for exact_steps in (len(steps) - 1, len(steps)):
        monkeypatch.setattr(learned, "EXACT_STEPS", exact_steps)
        mean = LearnedField(model, steps, threads=2).predict(instants(places, times)).mean
        errors.append(np.linalg.norm(mean - np.transpose(eddies(*places.T, times))))
    assert errors[1] != errors[0] < 1.05 * errors[1]
    assert torch.get_num_threads() == before


@pytest.mark.parametrize("direction", [(1, 1, 0), (0, 0, 1)])
def test_cells_blend_without_seams_in_space_and_time(direction):
    points = np.random.default_rng(0).uniform(0, 4, (600, 3))
    cells = make_cells(points, capacity=40, speed=1.0)
    assert sorted(np.concatenate([cell.steps for cell in cells])) == list(range(600))
    assert max(len(cell.steps) for cell in cells) <= 40
    line = 1.7 + np.linspace(-3, 3, 6000)[:, None] * direction

    def own_value(cell, inside):
        return np.full((len(inside), 1), np.average(cell.low, weights=direction) / 2)  # it rises along the line

    values = blend(cells, instants(line[:, :2], line[:, 2]), own_value, 1, 1, silent)[:, 0]
    assert np.ptp(values) > 0.5
    assert np.abs(np.diff(values)).max() < 0.01


def test_work_for_a_site_does_not_grow_with_the_record(small_cells, monkeypatch):
    sizes = []

    def counting(model, steps, *others):
        sizes.append(len(steps))
        return Posterior(model, steps, *others)

    monkeypatch.setattr(learned, "Posterior", counting)
    for count in (30, 100):
        LearnedField(band_model(), scattered_steps(10, count)).predict(instants(PLACES[:1], [7.0]))
        assert max(sizes) == 192
        assert len(sizes) <= 8
        sizes.clear()


def test_merged_steps_are_those_of_their_outer_fixes():
    table = drift(tracers=3, fixes=9, interval=0.01)
    merged = merge_steps(band_model(), steps_of(table), enough=6)
    expected = steps_of(table, span=0.04)
    np.testing.assert_allclose(merged.sites, expected.sites)
    np.testing.assert_allclose(merged.velocity, expected.velocity)
    far_apart = steps_of(drift(tracers=3, fixes=9, interval=1.0))
    assert len(merge_steps(band_model(), far_apart, enough=6)) == len(far_apart)


def test_the_path_bias_of_a_long_step_is_taken_out():
    steps = steps_of(drift(tracers=30, fixes=6, interval=0.6, noise=0))
    quiet = {"tracer_noise": 0.01, "position_error": 0.001, "slip": 0.001, "smoothing": 10.0}
    model = band_model(length=[1.5, 5, 5], time_scale=[5, 50, 50], divergent_share=[0, 0, 0.5], **quiet)
    error = steps.velocity - in_eddies(steps).velocity
    path_bias = screen(model, steps, np.arange(len(steps)), path_thirds(steps)).path_bias
    assert np.linalg.norm(error - path_bias) < 0.4 * np.linalg.norm(error)


def test_a_crowded_cell_is_sampled_evenly_and_a_smaller_sample_is_part_of_a_larger():
    steps = scattered_steps(10, 100)
    (cell,) = make_cells(steps.sites[:, :3], len(steps), 1.0)
    selector = Selector(band_model(), steps)
    few, many = (selector.sample(cell, count, np.ones(len(steps), bool)) for count in (200, 500))
    assert few.tolist() == many[:200].tolist()
    assert len(set(steps.track[few])) == 10
    assert np.mean(steps.time[few] < np.median(steps.time)) == pytest.approx(0.5, abs=0.15)


def test_rounding_does_not_choose_among_steps_that_say_the_same():
    steps = scattered_steps(6, 10)
    twice = steps.select(np.tile(np.arange(60), 2))
    nudged = replace(twice, position=twice.position + 1e-14 * np.random.default_rng(0).normal(size=(120, 2)))
    targets = instants(PLACES, TIMES).table()
    exact, rounded = (Selector(band_model(), each).choose(np.arange(120), targets, 20) for each in (twice, nudged))
    assert exact.tolist() == rounded.tolist()
    assert draw_blocks(twice).tolist() == draw_blocks(nudged).tolist()


@pytest.mark.parametrize("seed", range(3))
def test_error_bars_are_those_of_all_the_steps_that_the_mean_uses(monkeypatch, seed):
    monkeypatch.setattr(learned, "_VARIANCE_CANDIDATES", 40)
    monkeypatch.setattr(learned, "_VALIDATION_PAIRS", 1)
    model = band_model(length=[2, 9, 9], time_scale=[50, 50, 50], slip=0.001)
    steps = in_eddies(scattered_steps(20, 20, seed))
    field = LearnedField(model, steps)
    random = np.random.default_rng(1)
    sites = instants(random.uniform(0, 4, (100, 2)), random.uniform(1, 9, 100))
    exact = Posterior(model, steps, np.zeros(len(steps)), False).variance(sites.table()).sum(axis=1)

    def ratio(std_ratio):
        field.calibration = Calibration(std_ratio=std_ratio)
        local_scale = field._variances(sites, np.ones(len(steps), bool)).local_scale
        return np.median(np.trace(field.predict(sites).covariance, axis1=1, axis2=2) / local_scale / exact) ** 0.5

    # They stay a little wide, as the std_ratio is measured with a fifth of the tracks hidden. Over 12 records the two
    # ratios are 1.14 ± 0.04 and 1.97 ± 0.06.
    assert 1 < ratio(field.calibration.std_ratio) < 1.35
    assert ratio(1.0) > 1.7


@pytest.mark.parametrize(("near", "std_ratio"), [(0.5, 0.6), (1.0, 0.8), (1.4, 1.0)])
def test_calibration_finds_the_factors_and_gives_up_the_std_ratio_before_it_blames_the_noise(near, std_ratio):
    random = np.random.default_rng(0)
    unexplained = random.uniform(0, 0.5, 50_000)
    true = Calibration(near, 1.5, std_ratio=std_ratio)
    spread = np.hypot(2 * true.flow_factor(unexplained), true.factor(unexplained))[:, None]
    ones = np.ones((50_000, 2))
    absolute = np.abs(random.normal(size=ones.shape)) * spread
    errors = Errors(absolute, 4 * ones, ones[:, :1], unexplained, ones[:, 0], ones, ones[:, 0])
    found = Calibration.fit([errors], prior_errors=np.full((10, 2), 1.5 * INTERVAL), least_std_ratio=0.6)
    assert (found.near, found.far, found.std_ratio) == pytest.approx((near, 1.5, std_ratio), rel=0.05)


def test_intervals_widen_in_fast_water_and_then_hold_as_often_as_they_say():
    random = np.random.default_rng(0)
    unexplained, estimate = random.uniform(0, 0.5, 50_000), random.normal(size=(50_000, 2))
    true = Calibration(middle=0.5, usual_energy=1.4)
    absolute = np.abs(random.normal(size=estimate.shape)) * true.energy_factor(estimate, unexplained)[:, None]
    ones = np.ones_like(estimate)
    errors = Errors(absolute, ones, 0 * ones[:, :1], unexplained, ones[:, 0], estimate, np.hypot(*estimate.T))
    found = Calibration().following_energy([errors], usual_energy=1.4)
    factor = found.energy_factor(estimate, unexplained)
    assert np.mean(absolute <= INTERVAL * factor[:, None]) == pytest.approx(0.9, abs=0.01)
    assert factor[errors.speed > 2.5].mean() > 2 * factor[errors.speed < 0.1].mean()
