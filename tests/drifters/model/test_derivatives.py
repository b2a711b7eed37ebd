"""Vorticity and divergence, against closed forms and dense Gaussian conditioning."""

import numpy as np
import pytest

from lagtorch.drifters.model.derivatives import read_off, vorticity_and_divergence
from lagtorch.drifters.model.learned.conditioning import Posterior
from lagtorch.drifters.model.plane import LocalPlane
from lagtorch.drifters.model.sites import Sites
from tests.drifters.model.drifting import band_model, dense_covariance, flow_covariance, scattered_steps

RADIUS = 6.371e6


@pytest.mark.parametrize("latitude", [-40.0, 20.0, 75.0])
def test_a_turning_globe_and_a_flow_to_the_pole_have_their_closed_forms(latitude):
    lon, lat = np.array([170.0, 182.0, 176.0, 171.0]), latitude + np.array([-9.0, 9.0, 0.0, 8.0])
    plane = LocalPlane(lon, lat)
    places = plane.project(lon, lat)

    def velocity(where):
        """On the ground, u = cos(latitude) and v = 2 cos(latitude)."""
        lon, lat = plane.unproject(where)
        north = plane.north(lon, lat)
        return np.cos(np.radians(lat))[:, None] * (north[:, ::-1] * [1, -1] + 2 * north)

    found = read_off(velocity, places, vorticity_and_divergence(plane, places), 5e3)
    # The tolerance is the difference between a sphere and the ellipsoid.
    np.testing.assert_allclose(found, np.outer(np.sin(np.radians(lat)), [2, -4]) / RADIUS, rtol=0.008)


@pytest.mark.parametrize("causal", [False, True])
def test_any_readout_gets_gaussian_conditioning(causal):
    model, steps = band_model(), scattered_steps(5, 8)
    steps = steps.select(np.argsort(steps.end, kind="stable"))
    places, times = np.array([[1.0, 2.0], [3.5, 0.2], [2.0, 2.0]]), np.array([1.2, 2.0])
    readouts = np.random.default_rng(0).normal(size=(3, 2, 3, 2))
    sites = Sites(np.ones((1, 4)), (places, times), readouts)
    posterior = Posterior(model, steps, np.zeros(len(steps)), causal)
    means, variances = posterior.mean(sites)[:, 2:], posterior.spread(sites, np.ones(len(steps))).derivative_variance
    assert np.isnan([means[-1], variances[-1]]).all()

    shifts = 1e-3 * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])
    stencil = np.array([[1, 0, 0, 0, 0], [0, 500, -500, 0, 0], [0, 0, 0, 500, -500]])
    for row, site in enumerate(sites.table()[:-1]):
        around = site + np.pad(shifts, [(0, 0), (0, 2)])
        weights = np.einsum("fdi,dk->fki", readouts[row % 3], stencil).reshape(2, -1)
        known = steps.select((steps.end <= site[2]) | (not causal))
        cross = weights @ flow_covariance(model, around, known.sites).numpy()
        gain = cross @ np.linalg.inv(dense_covariance(model, known).numpy())
        prior = weights @ flow_covariance(model, around, around).numpy() @ weights.T
        np.testing.assert_allclose(means[row], gain @ known.velocity.ravel(), atol=1e-3)
        np.testing.assert_allclose(variances[row], np.diag(prior - gain @ cross.T), rtol=1e-3)
