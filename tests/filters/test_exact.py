import numpy as np
import pytest
import scipy.integrate
import torch

import lagtorch
from lagtorch.filters.linear import smoother
from tests.models import block, condition_densely, continuous_form, ragged_tracks, small_model, velocity_matrix

BACKENDS = pytest.mark.parametrize("backend", ["torch", "fused"])
# Both of the torch update's spaces, each kind of mean flow, and both of the kernel's block sizes.
SHAPES = pytest.mark.parametrize(
    ("mean_axes", "modes", "tracers"), [((0, 1), 3, 2), ((0,), 2, 9), ((), 3, 3), ((1,), 35, 7)]
)


@BACKENDS
@SHAPES
def test_filter_and_likelihood_equal_dense_conditioning(backend, mean_axes, modes, tracers):
    model, tracks = small_model(mean_axes, modes), ragged_tracks(tracers=tracers)
    posterior = lagtorch.run_filter("exact", tracks, model, backend=backend)
    for step in range(tracks.steps + 1):
        mean, covariance, log_likelihood = condition_densely(model, tracks, step)
        np.testing.assert_allclose(posterior.mean[0, step], mean[step], atol=1e-9)
        np.testing.assert_allclose(posterior.covariance[0, step], block(covariance, step, model.basis.size), atol=1e-9)
        assert posterior.log_likelihood[0, step] == pytest.approx(log_likelihood, abs=1e-8)


@BACKENDS
@SHAPES
@pytest.mark.parametrize("steps", [range(7), [1, 6]])
def test_smoother_equals_dense_conditioning(backend, mean_axes, modes, tracers, steps):
    model, tracks = small_model(mean_axes, modes), ragged_tracks(tracers=tracers)
    posterior = lagtorch.smooth(model, tracks, at=tracks.times[list(steps)], backend=backend)
    mean, covariance, _ = condition_densely(model, tracks, tracks.steps)
    for index, step in enumerate(steps):
        np.testing.assert_allclose(posterior.mean[0, index], mean[step], atol=1e-8)
        np.testing.assert_allclose(posterior.covariance[0, index], block(covariance, step, model.basis.size), atol=1e-8)


def test_sampled_paths_have_the_joint_distribution_of_dense_conditioning():
    model, one, count = small_model((0, 1), 2), ragged_tracks(steps=5), 6000
    tracks = lagtorch.Tracks(one.times, one.positions.expand(count, -1, -1, -1), one.noise)
    paths = lagtorch.sample(model, tracks, backend="torch")[0].flatten(1).numpy()
    mean, covariance, _ = condition_densely(model, one, one.steps)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (paths - mean.ravel()).T)
    assert np.abs(white.mean(1)).max() < 4.5 / count**0.5
    assert np.abs(np.cov(white) - np.eye(len(white))).max() < 6 / count**0.5


@SHAPES
def test_fused_sampler_draws_the_same_paths_however_it_checkpoints(mean_axes, modes, tracers, monkeypatch):
    model, tracks = small_model(mean_axes, modes), ragged_tracks(30, tracers, batch=2)
    expected = lagtorch.sample(model, tracks, 2, backend="torch")
    monkeypatch.setattr(smoother, "_CHUNK_NUMBERS", 1)
    monkeypatch.setattr(smoother, "_LAST_CHUNK_NUMBERS", 5000)
    torch.testing.assert_close(lagtorch.sample(model, tracks, 2, backend="fused"), expected, rtol=1e-8, atol=1e-8)
    assert not torch.allclose(expected[0], expected[1])


def test_filter_converges_to_the_continuous_equations_at_first_order():
    model, noise = small_model((0,), 2), 0.5
    drift, forcing, diffusion = continuous_form(model)
    start, speed, n = np.array([[1.0, 2.0], [4.0, 0.5]]), np.array([[0.7, -0.2], [0.1, 0.9]]), model.basis.size

    def kalman_bucy(t, state):
        mean, covariance, rows = state[:n], state[n:].reshape(n, n), velocity_matrix(model.basis, start + speed * t)
        gain = covariance @ rows.T / noise**2
        riccati = drift @ covariance + covariance @ drift.T + diffusion - gain @ rows @ covariance
        return np.concatenate([forcing + drift @ mean + gain @ (speed.ravel() - rows @ mean), riccati.ravel()])

    first = np.concatenate([part.numpy().ravel() for part in model.equilibrium()])
    expected = scipy.integrate.solve_ivp(kalman_bucy, (0, 1), first, rtol=1e-9, atol=1e-11).y[:, -1]
    errors = []
    for steps in (200, 400, 800):
        times = np.linspace(0, 1, steps + 1)
        tracks = lagtorch.Tracks(times, start + speed * times[:, None, None], noise)
        posterior = lagtorch.run_filter("exact", tracks, model, at=1.0)
        found = np.concatenate([posterior.mean.ravel(), posterior.covariance.ravel()])
        errors.append(np.linalg.norm(found - expected))
    np.testing.assert_allclose(np.log2(errors[:-1]) - np.log2(errors[1:]), 1, atol=0.05)


@BACKENDS
def test_wrapped_positions_give_the_same_estimate(backend):
    model, tracks = small_model(), ragged_tracks(40, 6, dt=0.5)
    wrapped = lagtorch.Tracks(tracks.times, tracks.positions % (2 * np.pi), tracks.noise)
    assert (wrapped.positions.diff(dim=1).abs() > 4).any()
    a, b = (lagtorch.run_filter("exact", each, model, backend=backend).mean for each in (tracks, wrapped))
    torch.testing.assert_close(a, b)


def test_likelihood_gradient_equals_finite_differences():
    model, tracks = small_model(), ragged_tracks()

    def log_likelihood(damping, mean_drift):
        changed = model.replace(damping=damping, mean_drift=mean_drift)
        return lagtorch.run_filter("exact", tracks, changed, at=tracks.times[-1]).log_likelihood

    inputs = [value.clone().requires_grad_() for value in (model.damping, model.mean_drift)]
    assert torch.autograd.gradcheck(log_likelihood, inputs)
