"""Small models and tracks, and the dense Gaussian oracle that filters are tested against."""

import math

import numpy as np
import scipy.linalg
import scipy.stats
import torch

from lagtorch import Basis, LinearModel, Tracks


def small_model(mean_axes=(0, 1), modes=3, seed=0):
    """Every parameter is different and none is zero."""
    rng, m = np.random.default_rng(seed), len(mean_axes)
    wavenumbers = [(1, 0), (-1, 2), (2, -1), (0, 1), (1, 1), (3, 2)] * 7
    basis = Basis(wavenumbers[:modes], rng.normal(size=(modes, 2, 2)) @ [0.5, 0.5j], mean_axes=mean_axes)
    return LinearModel(
        basis,
        damping=rng.uniform(0.3, 2, modes),
        sigma=rng.uniform(0.5, 1.5, modes),
        frequency=rng.normal(size=modes) * 2,
        forcing=rng.normal(size=(modes, 2)) @ [1, 1j],
        mean_drift=np.array([[-0.7, 0.9], [-0.4, -1.2]])[:m, :m],
        mean_forcing=rng.normal(size=m),
        mean_sigma=np.array([[0.8, 0.2], [-0.3, 0.6]])[:m, :m],
    )


def ragged_tracks(steps=6, tracers=3, batch=1, dt=0.05, seed=0):
    """Random walks with uneven steps, missing positions and one time at which nobody is there."""
    rng = np.random.default_rng(seed)
    times = np.concatenate([[0], rng.uniform(0.3 * dt, 1.7 * dt, steps).cumsum()])
    walks = (0.3 * math.sqrt(dt) * rng.normal(size=(batch, steps + 1, tracers, 2))).cumsum(1)
    mask = rng.uniform(size=walks.shape[:-1]) > 0.15
    mask[:, 3] = False
    return Tracks(times, rng.uniform(0, math.tau, (batch, 1, tracers, 2)) + walks, 0.3, mask)


def continuous_form(model):
    """The drift matrix, forcing and diffusion of the real state, straight from the complex equations."""
    p = {name: value.numpy() for name, value in model.parameters().items()}
    blocks = [[[-d, -w], [w, -d]] for d, w in zip(p["damping"], p["frequency"], strict=True)]
    noise = np.diag(np.repeat(p["sigma"] ** 2 / 2, 2))
    drift = scipy.linalg.block_diag(p["mean_drift"], *blocks)
    diffusion = scipy.linalg.block_diag(p["mean_sigma"] @ p["mean_sigma"].T, noise)
    return drift, np.concatenate([p["mean_forcing"], p["forcing"].copy().view(float)]), diffusion


def velocity_matrix(basis, positions):
    """A(X) from the definition of the velocity, one unit state at a time."""
    m, columns = len(basis.mean_axes), []
    for state in np.eye(basis.size):
        z = state[m::2] + 1j * state[m + 1 :: 2]
        velocity = 2 * ((np.exp(1j * positions @ basis.wavenumbers.T) * z) @ basis.vectors).real
        velocity[:, list(basis.mean_axes)] += state[:m]
        columns.append(velocity.ravel())
    return np.array(columns).T


def condition_densely(model, tracks, steps):
    """All states [N + 1, n], their covariance and the log-likelihood, given the first `steps` steps of run 0."""
    drift, forcing, diffusion = continuous_form(model)
    times, positions, n = tracks.times.numpy(), tracks.positions[0].numpy(), len(drift)
    stationary = scipy.linalg.solve_continuous_lyapunov(drift, -diffusion)

    def between(s, t):
        return scipy.linalg.expm(drift * (s - t)) @ stationary if s >= t else between(t, s).T

    mean = np.tile(-np.linalg.solve(drift, forcing), len(times))
    covariance = np.block([[between(s, t) for t in times] for s in times])
    rows, values, noise = [], [], []
    for step, tracer in np.ndindex(steps, tracks.tracers):
        # A displacement over lost fixes measures the velocity at its midpoint, in the step before it ends.
        earlier = np.flatnonzero(np.isfinite(positions[: step + 1, tracer, 0]))
        if not len(earlier) or np.isnan(positions[step + 1, tracer, 0]):
            continue
        span, origin = times[step + 1] - times[earlier[-1]], positions[earlier[-1], tracer]
        move = positions[step + 1, tracer] - origin
        place = origin if earlier[-1] == step else origin + move / 2
        for row, value in zip(velocity_matrix(model.basis, place[None]), move, strict=True):
            rows.append(np.pad(row * span, (step * n, len(mean) - (step + 1) * n)))
            values.append(value)
            noise.append(tracks.noise**2 * span + 2 * tracks.error**2)
    if not rows:
        return mean.reshape(-1, n), covariance, 0.0
    rows = np.array(rows)
    predicted = rows @ covariance @ rows.T + np.diag(noise)
    gain = np.linalg.solve(predicted, rows @ covariance).T
    log_likelihood = scipy.stats.multivariate_normal(rows @ mean, predicted).logpdf(values)
    return (mean + gain @ (values - rows @ mean)).reshape(-1, n), covariance - gain @ rows @ covariance, log_likelihood


def block(covariance, step, n):
    return covariance[step * n : (step + 1) * n, step * n : (step + 1) * n]


def assert_same_posterior(a, b, tolerance=1e-8):
    for name in ("mean", "covariance", "variance", "log_likelihood"):
        torch.testing.assert_close(getattr(a, name), getattr(b, name), rtol=tolerance, atol=tolerance)
