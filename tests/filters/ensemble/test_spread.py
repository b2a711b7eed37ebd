"""Localisation, inflation, relaxation, rotation and the allowance for shear."""

import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from lagtorch import Basis, Measurements
from lagtorch.filters.ensemble.anchors import Errors
from lagtorch.filters.ensemble.fixes import FixesAtTime
from lagtorch.filters.ensemble.inflation import adapt_inflation, inflate, random_rotation, relax
from lagtorch.filters.ensemble.localisation import Localisation
from lagtorch.filters.ensemble.shear import Shear, decorrelate
from lagtorch.filters.ensemble.taper import gaspari_cohn, periodic_taper

DOUBLE = torch.zeros(0, dtype=torch.float64)


def normal(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def two_layers(size):
    side = np.arange(size) * math.tau / size
    return np.tile(np.stack(np.meshgrid(side, side), -1).reshape(-1, 2), (2, 1))


def test_the_taper_is_gaspari_and_cohns():
    # Their equation 4.10 at 0, 1/2, 1, 3/2, 2 and 3 half-widths.
    found = gaspari_cohn(torch.tensor([0, 0.5, 1, 1.5, 2, 3], dtype=torch.float64) * 0.8, 1.6)
    assert found.tolist() == pytest.approx([1, 263 / 384, 5 / 24, 19 / 1152, 0, 0], abs=1e-14)
    assert gaspari_cohn(torch.tensor([0.0, 5.0]), math.inf).tolist() == [1, 1]


def test_tapers_use_the_distance_round_the_square():
    grid = two_layers(6)
    tracers = 9 * normal(2, 5, 2)
    localisation = Localisation((2, 6, 6), 2.5, 6, DOUBLE)
    observations = tracers.repeat_interleave(2, 1)

    def expected(places):
        offsets = places[..., :, None, :] - observations[:, None]
        return gaspari_cohn(torch.polar(torch.ones_like(offsets), offsets).angle().norm(dim=-1), 2.5)

    assert_close(localisation.state_taper(tracers), expected(torch.from_numpy(grid)))
    assert_close(localisation.site_taper(tracers), expected(torch.from_numpy(grid[:36]))[..., ::2])
    assert_close(localisation.taper(tracers), expected(observations))


@pytest.mark.parametrize(("weight_grid", "tolerance"), [(22, 1e-14), (16, 0.04), (8, 0.15)])
def test_what_the_sites_do_is_interpolated_to_second_order(weight_grid, tolerance):
    grid = two_layers(22)
    localisation = Localisation((2, 22, 22), 1.0, weight_grid, DOUBLE)
    x, y = torch.from_numpy(two_layers(weight_grid)).chunk(2)[0].T
    weights = x.sin() + y.cos()
    values = normal(1, 3, len(grid)).sign()
    blended = localisation.sites.blend(localisation.sites.gather(values) * weights[:, None, None])
    assert_close(blended, values * torch.from_numpy(np.sin(grid[:, 0]) + np.cos(grid[:, 1])), rtol=0, atol=tolerance)


def test_inflation_and_relaxation_set_the_spread_and_keep_the_mean():
    forecast = normal(2, 9, 4)
    analysis = 0.3 * normal(2, 9, 4, seed=1) + 1
    analysis[..., 0] = forecast[..., 0] = 0
    inflated = inflate(analysis, torch.tensor([1.1, 1.5], dtype=torch.float64)[:, None, None])
    relaxed = relax(analysis, forecast, 0.25)
    assert_close(inflated.std(1), analysis.std(1) * torch.tensor([[1.1], [1.5]], dtype=torch.float64))
    assert_close(relaxed.std(1), 0.75 * analysis.std(1) + 0.25 * forecast.std(1))
    assert_close(inflated.mean(1), analysis.mean(1))
    assert_close(relaxed.mean(1), analysis.mean(1))


def test_adaptive_inflation_finds_the_factor_that_explains_the_innovations():
    needed = torch.tensor([[1.4], [0.5], [0.0]], dtype=torch.float64)
    present = torch.tensor([1.0, 1.0, 0.0], dtype=torch.float64)[:, None, None]
    predicted = normal(1, 30, 200)
    predicted = present * 2 * (predicted - predicted.mean(1)) / predicted.std(1)
    variance = torch.full((3, 200), 0.5, dtype=torch.float64)
    factor = torch.full((3, 1, 1), 1.1, dtype=torch.float64)
    for observed in normal(400, 3, 200) * (4 * needed**2 + variance).sqrt() * present[:, 0]:
        factor = adapt_inflation(factor, Measurements(predicted, observed, variance), 200 * present)
    assert factor.flatten().tolist() == pytest.approx([1.4, 1, 1.1], abs=0.04)


def test_a_rotation_keeps_the_moments_and_favours_no_member():
    ensemble = normal(1, 5, 3).expand(4000, -1, -1)
    rotated = random_rotation(normal(4000, 5, 4)) @ ensemble
    assert_close(rotated.mean(1), ensemble.mean(1))
    assert_close(rotated.mT @ rotated, ensemble.mT @ ensemble)
    assert_close(rotated.mean(0), ensemble[0].mean(0).expand(5, -1), rtol=0, atol=0.06)


def test_the_sheared_covariance_is_that_of_noisy_tracers():
    """Near the origin each of these two flows is a plain shear, for which the formula is exact."""
    basis = Basis([(1, 0), (0, 1)], [(0, 0.5j), (-1j, 0)])
    span, noise, error = 0.5, 0.03, 0.01
    for state in ([2.0, 0, 0, 0], [0, 0, 1.5, 0]):
        state = torch.tensor(state, dtype=torch.float64)
        kicks = normal(22, 10_000, 2)
        places = error * kicks[0]
        for kick in kicks[2:] * noise * math.sqrt(span / 20):
            places = places + span / 20 * basis.velocity(state, places + kick / 2) + kick
        misses = places + error * kicks[1]

        nowhere = torch.zeros(1, 1, 2, dtype=torch.float64)
        fixes = FixesAtTime._make([None] * len(FixesAtTime._fields))._replace(
            positions=nowhere, spans=nowhere[0] + span
        )
        variances = (error**2, noise**2 * span, noise**2 * span + 2 * error**2)
        errors = Errors._make(nowhere[0] + variance for variance in variances)
        covariance = Shear(basis).covariance(state.expand(1, 3, -1), fixes, errors)
        assert_close(covariance[0, 0], misses.T.cov(), rtol=0.05, atol=0)
        independent, variance = decorrelate(misses[None], covariance)
        assert_close(independent[0].T.cov(), variance[0].diag(), rtol=0.05, atol=2e-5)


@pytest.mark.parametrize("radius", [1, math.pi, 3.5, 4.5, 6, 8, 12, 100, math.inf])
def test_the_taper_is_a_correlation_at_any_radius(radius):
    x, y = torch.from_numpy(two_layers(16)[:256]).T
    taper = periodic_taper(x[:, None] - x, y[:, None] - y, radius)
    assert torch.linalg.eigvalsh(taper).min() > -1e-12
    assert_close(taper.diagonal(), torch.ones_like(x))
    if radius < 13:
        turns = math.tau * torch.arange(-3, 4, dtype=torch.float64)
        images = gaspari_cohn(torch.hypot(x[:, None, None] + turns[:, None], y[:, None, None] + turns), radius)
        assert_close(taper[0], images.sum((1, 2)) / images[0].sum())
