from dataclasses import replace

import numpy as np
import pytest
import torch

from lagtorch.drifters.model import conditioning, learned
from lagtorch.drifters.model.conditioning import Conditioned
from lagtorch.drifters.model.learned import LearnedField
from lagtorch.drifters.model.model import Lags, StepPairs, as_points
from lagtorch.drifters.model.neighbours import Cells
from tests.drifters.model.drifting import band_model, eddies, scattered_steps

PLACES, TIMES = np.array([[1.0, 2.0], [3.5, 0.2], [2.0, 2.0]]), np.array([1.2, 2.0, 3.1])


def in_eddies(steps):
    return replace(steps, velocity=np.stack(eddies(*steps.position.T, steps.time), axis=1))


def dense_posterior(model, steps, place, time):
    lags = Lags.between(as_points(place[None], np.array([time]))[:, None], as_points(steps.position, steps.time))
    cross = model.field_covariance(lags).numpy()
    gain = cross @ np.linalg.inv(model.step_covariance(StepPairs.of(steps)).numpy())
    return gain @ steps.velocity.ravel(), float(model.total_variance) * np.eye(2) - gain @ cross.T


@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize("noise", [0.1, 0.001])
def test_without_outliers_it_is_gaussian_conditioning(monkeypatch, causal, noise):
    monkeypatch.setattr(conditioning, "_BELIEVABLE", np.inf)
    model, steps = band_model(tracer_noise=noise, position_error=noise / 5, slip=noise), scattered_steps(5, 8)
    prediction = Conditioned(model, steps, causal).predict(PLACES, TIMES, TIMES)
    for place, time, mean, covariance, level in zip(PLACES, TIMES, *prediction, strict=True):
        expected = dense_posterior(model, steps.select((steps.end <= time) | (not causal)), place, time)
        np.testing.assert_allclose(mean, expected[0], atol=1e-4)
        np.testing.assert_allclose(covariance / level, expected[1], atol=1e-5)


def test_a_wild_step_hardly_moves_the_estimate():
    model, steps = band_model(), in_eddies(scattered_steps(20, 6))
    spoiled = replace(steps, velocity=steps.velocity + 30 * (np.arange(len(steps)) == 50)[:, None])
    place, time = steps.position[50:51] + 0.05, steps.time[50:51]
    clean, robust = (Conditioned(model, s, False).predict(place, time, time).mean for s in (steps, spoiled))
    assert np.abs(dense_posterior(model, spoiled, place[0], time[0])[0] - clean).max() > 10
    assert np.abs(robust - clean).max() < 1


def test_far_from_all_steps_it_is_the_prior():
    model, later = band_model(), TIMES + 1000
    prediction = Conditioned(model, scattered_steps(5, 8), False).predict(PLACES, later, later)
    np.testing.assert_allclose(prediction.mean, 0, atol=1e-9)
    np.testing.assert_allclose(prediction.covariance, np.tile(1.3 * np.eye(2), (3, 1, 1)), atol=1e-9)


@pytest.fixture
def uncalibrated(monkeypatch):
    monkeypatch.setattr(learned, "_MOST_TRIALS", 0)


def test_the_filter_ignores_later_velocities(uncalibrated):
    steps = in_eddies(scattered_steps(12, 20))
    changed = replace(steps, velocity=np.where(steps.end[:, None] > 3.1, -steps.velocity, steps.velocity))
    first, second = (LearnedField(band_model(), s, causal=True).predict(PLACES, TIMES) for s in (steps, changed))
    for before, after in zip(first, second, strict=True):
        np.testing.assert_allclose(before, after, atol=1e-6)
    smoothed = [LearnedField(band_model(), s).predict(PLACES, TIMES).mean for s in (steps, changed)]
    assert np.abs(smoothed[0] - smoothed[1]).max() > 0.05


def test_local_conditioning_is_close_to_using_all_steps(uncalibrated):
    model, steps = band_model(), in_eddies(scattered_steps(15, 30))
    prediction = LearnedField(model, steps, threads=2).predict(PLACES, TIMES + 5)
    whole = Conditioned(model, steps, False).predict(PLACES, TIMES + 5, TIMES + 5)
    np.testing.assert_allclose(prediction.mean, whole.mean, atol=0.03)


def test_cells_share_out_every_point_without_seams():
    steps = scattered_steps(300, 1)
    cells = Cells(replace(steps, start=np.zeros(300), end=np.ones(300)), capacity=40)
    assert sorted(np.concatenate(cells.members)) == list(range(300))
    assert max(map(len, cells.members)) <= 40
    line = np.linspace([-1, -1], [5, 5], 3000)
    weights = np.zeros((len(cells.members), len(line)))
    for cell, inside, share in cells.locate(line, np.full(len(line), 0.5)):
        weights[cell, inside] = share
    np.testing.assert_allclose(weights.sum(axis=0), 1)
    assert np.abs(np.diff(weights)).max() < 0.05


def test_work_per_cell_does_not_grow_with_the_record(uncalibrated, monkeypatch):
    sizes = []

    def counting(model, steps, causal):
        sizes.append(len(steps))
        return Conditioned(model, steps, causal)

    monkeypatch.setattr(learned, "Conditioned", counting)
    for count in (100, 5000):
        LearnedField(band_model(), scattered_steps(10, count)).predict(PLACES[:1], np.array([20.0]))
    assert sizes == [192, 192]


def test_threads_are_left_as_they_were(uncalibrated):
    before = torch.get_num_threads()
    LearnedField(band_model(), scattered_steps(5, 40), threads=3).predict(PLACES, TIMES * 5)
    assert torch.get_num_threads() == before
