import numpy as np
import pytest
import torch

from lagtorch import catalog
from lagtorch.figures.flow.modes import Modes, cell_centres


@pytest.fixture(scope="module", params=["regime2", "shallow_water"])
def flow(request):
    basis = catalog.make_flow(request.param).basis
    return basis, Modes.of(basis.to_arrays()), np.random.default_rng(0).normal(size=basis.size)


def velocity_at(basis, state, x, y):
    points = np.stack(np.broadcast_arrays(x, y), axis=-1)
    return np.moveaxis(basis.velocity(torch.from_numpy(state), torch.from_numpy(points)).numpy(), -1, 0)


def test_the_velocity_is_the_one_that_moves_the_tracers(flow):
    basis, modes, state = flow
    axis = cell_centres(5)
    np.testing.assert_allclose(modes.velocity(state, axis), velocity_at(basis, state, axis, axis[:, None]), atol=1e-11)
    np.testing.assert_allclose(modes.cross_flow(state[None], axis)[0], velocity_at(basis, state, axis, 0.0)[1])


def test_the_vorticity_is_the_curl_by_finite_differences(flow):
    basis, modes, state = flow
    x, y, step = cell_centres(5), cell_centres(5)[:, None], 1e-5
    along_x = velocity_at(basis, state, x + step, y) - velocity_at(basis, state, x - step, y)
    along_y = velocity_at(basis, state, x, y + step) - velocity_at(basis, state, x, y - step)
    np.testing.assert_allclose(modes.vorticity(state, x), (along_x[1] - along_y[0]) / (2 * step), atol=1e-6)


def test_the_plane_of_a_gravity_wave_is_its_dispersion_relation():
    flow = catalog.make_flow("shallow_water")
    k = np.arange(-3.0, 4.0)
    expected = -np.sqrt(k**2 + k[:, None] ** 2 + 1)
    expected[3, 3] = np.nan
    plane = Modes.of(flow.basis.to_arrays()).plane(flow.frequency.numpy(), "gravity+", 3, odd=True)
    np.testing.assert_allclose(plane, expected)


def test_the_plane_has_kx_across_and_ky_up():
    modes = Modes(np.array([[2, 1]]), np.ones((1, 2)), np.array(["balanced"]), np.zeros(0, int), np.zeros(1, int))
    assert np.argwhere(modes.plane(np.array([5.0]), "balanced", 2) == 5).tolist() == [[1, 0], [3, 4]]
