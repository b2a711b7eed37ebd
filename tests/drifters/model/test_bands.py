import numpy as np
import pytest
import torch
from scipy.linalg import expm
from scipy.stats import multivariate_t

from lagtorch.drifters.model.learned.bands import band_spectrum
from lagtorch.drifters.model.learned.likelihood import learn_model, student_loss
from lagtorch.drifters.model.steps import DrifterSteps
from tests.drifters.model.drifting import band_model, dense_covariance, flow_covariance, scattered_steps


def sum_over_modes(model, lag):
    """The covariance of independent rotational and divergent Ornstein-Uhlenbeck modes, by quadrature."""
    size, angle = (np.arange(3000) + 0.5) * 0.005, np.arange(96) * 2 * np.pi / 96
    along, across = np.stack([np.cos(angle), np.sin(angle)]), np.stack([-np.sin(angle), np.cos(angle)])
    total = np.zeros((2, 2))
    for band in model.bands():
        energy = band_spectrum(size, band["length"], band["std"]) * 0.005
        weights = 2 * energy @ np.cos(np.outer(size, lag[:2] @ along)) / len(angle)
        share = band["divergent_share"]
        spatial = share * (along * weights) @ along.T + (1 - share) * (across * weights) @ across.T
        turn = np.array([[0, -1], [1, 0]]) * band["frequency"] * lag[2]
        total += expm(turn) @ spatial * np.exp(-abs(lag[2]) / band["time_scale"])
    return total


@pytest.mark.parametrize("lag", [(0, 0, 0), (0.7, -0.4, 0), (0.3, 1.1, 0.8), (-1.5, 0.2, -2.0)])
def test_covariance_is_that_of_the_sum_over_modes(lag):
    model, lag = band_model(smoothing=1e-9), np.array(lag, float)
    closed = flow_covariance(model, np.append(lag, 0)[None], np.zeros((1, 4)))
    np.testing.assert_allclose(closed, sum_over_modes(model, lag), atol=1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_places_that_are_very_far_apart_are_independent(dtype):
    here, there = torch.tensor([[0, 0, 0, 0], [1e6, 0, 0, 0]], dtype=dtype)[:, None]
    assert not torch.stack(band_model().flow_covariance(here, there)).any()


def test_a_step_sees_the_mean_of_a_turning_band_over_its_span():
    model = band_model(variance=[0, 0, 1.0], time_scale=[1e9] * 3, frequency=[-2.5])
    instants = np.column_stack([np.zeros((200, 2)), (np.arange(200) + 0.5) / 200 - 0.5, np.zeros(200)])
    other = np.array([[0.3, 0.2, 0.7, 0.0]])
    averaged = flow_covariance(model, instants, other).view(200, 2, 2).mean(dim=0)
    np.testing.assert_allclose(flow_covariance(model, np.array([[0, 0, 0, 1.0]]), other), averaged, atol=1e-5)


def test_tracer_noise_is_that_of_differenced_fixes():
    steps, model = scattered_steps(2, 4), band_model(slip=0.0)
    own = (dense_covariance(model, steps) - flow_covariance(model, steps.sites, steps.sites)).numpy()
    times = np.append(steps.start[:4], steps.end[3])
    of_fixes = 0.1**2 * np.minimum.outer(times, times) + 0.02**2 * np.eye(5)
    difference = np.diff(np.eye(5), axis=0) / np.diff(times)[:, None]
    np.testing.assert_allclose(own[:8, :8], np.kron(difference @ of_fixes @ difference.T, np.eye(2)), atol=1e-7)
    np.testing.assert_allclose(own[:8, 8:], 0, atol=1e-12)
    np.testing.assert_allclose(own.diagonal()[::2], model.noise_variance(torch.tensor(steps.span)))


@pytest.mark.parametrize("smoothing", [1e-3, 1.0, 50.0])
def test_field_covariance_is_positive(smoothing):
    sites = scattered_steps(6, 15).sites
    covariance = flow_covariance(band_model(smoothing=smoothing), sites, sites)
    torch.testing.assert_close(covariance, covariance.T)
    assert torch.linalg.eigvalsh(covariance).min() > -1e-10


def test_the_loss_is_a_student_density_with_its_gradient():
    steps = scattered_steps(2, 3)
    values, scale = steps.velocity.ravel(), dense_covariance(band_model(), steps)
    change = 1e-6 * dense_covariance(band_model(frequency=[2.0]), steps)
    (before, gradient), (after, _) = (
        student_loss(s[None], torch.tensor(values)[None]) for s in (scale, scale + change)
    )
    exact = [-multivariate_t(shape=s.numpy(), df=4).logpdf(values) for s in (scale, scale + change)]
    assert after - before == pytest.approx(exact[1] - exact[0], rel=1e-6)
    assert float((gradient * change).sum()) == pytest.approx(after - before, rel=1e-3)


def test_learning_recovers_the_noise_and_the_kind_of_flow():
    truth = band_model(variance=[1.0, 1e-9, 1e-9], length=[1.0] * 3, divergent_share=[0, 0, 0.5], slip=0.0)
    half = torch.tensor(0.5)
    found = []
    for seed in range(4):  # one record gives the time scale only to about a quarter
        steps = scattered_steps(25, 16, seed)
        factor = torch.linalg.cholesky(dense_covariance(truth, steps)).numpy()
        velocity = (factor @ np.random.default_rng(seed + 1).normal(size=len(factor))).reshape(-1, 2)
        model = learn_model(DrifterSteps(steps.track, steps.start, steps.end, steps.position, velocity))
        strongest = max(model.bands(), key=lambda band: band["std"])
        assert strongest["divergent_share"] < 0.1
        noise = float(model.noise_variance(half) / truth.noise_variance(half)) ** 0.5
        found.append([strongest["length"], strongest["time_scale"], noise])
    length, time_scale, noise = np.exp(np.log(found).mean(axis=0))
    assert length == pytest.approx(1.0, rel=0.2)
    assert time_scale == pytest.approx(1.5, rel=0.4)
    assert noise == pytest.approx(1, abs=0.3)
