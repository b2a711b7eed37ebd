import numpy as np
import pytest
import torch

import lagtorch
from tests.models import ragged_tracks, small_model


def test_diagonal_variance_settles_at_the_constant_filters_closed_form():
    flow, tracks = lagtorch.make_flow("gb"), lagtorch.simulate("gb", 12, duration=5, dt=0.0002).tracks
    d, sigma, p = flow.damping.numpy(), flow.sigma.numpy(), 12 * flow.basis.squared_speeds / 0.25**2
    fixed_point = np.repeat(sigma**2 / (d + np.sqrt(d**2 + p * sigma**2)) / 2, 2)
    constant, diagonal = (
        lagtorch.run_filter(name, tracks, flow, at=5).variance[0, 0] for name in ("constant", "diagonal")
    )
    np.testing.assert_allclose(constant, fixed_point)
    np.testing.assert_allclose(diagonal, fixed_point, rtol=0.005)


@pytest.mark.parametrize("name", ["constant", "diagonal", "random_rescaled"])
def test_approximate_filters_stay_bounded_when_all_tracers_are_in_one_place(name):
    one = lagtorch.simulate("shallow_water", 1, duration=5).tracks
    tracks = lagtorch.Tracks(one.times, one.positions.expand(-1, -1, 156, -1))
    assert lagtorch.run_filter(name, tracks, "shallow_water").mean.abs().max() < 20


def test_a_subset_of_all_tracers_is_the_exact_filter():
    model, tracks = small_model(), ragged_tracks(20)
    exact = lagtorch.run_filter("exact", tracks, model)
    subset = lagtorch.run_filter(lagtorch.make_filter("random_rescaled", subset=5), tracks, model)
    torch.testing.assert_close(subset.mean, exact.mean)
    torch.testing.assert_close(subset.covariance, exact.covariance)


def test_rescaling_multiplies_the_means_correction_and_leaves_the_covariance():
    tracks = lagtorch.simulate("gb", 12, duration=5, dt=0.0002).tracks
    plain, rescaled = (lagtorch.run_filter(name, tracks, "gb", at=0.0002) for name in ("random", "random_rescaled"))
    torch.testing.assert_close(rescaled.mean, 2 * plain.mean)
    torch.testing.assert_close(rescaled.covariance, plain.covariance)


def test_tracer_mean_is_the_mean_velocity_of_the_last_window():
    times = np.linspace(0, 1, 101)
    positions = np.array([[1.0, 2.0], [3.0, -4.0]]) * times[:, None, None] ** 2
    mean = lagtorch.run_filter("tracer_mean", lagtorch.Tracks(times, positions), at=[0, 1]).mean[0]
    np.testing.assert_allclose(mean, [[0, 0], [2 * 1.8, -1.8]])
