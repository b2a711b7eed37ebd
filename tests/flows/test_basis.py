import numpy as np
import pytest
import torch

import lagtorch
from lagtorch.flows.basis import Basis
from lagtorch.flows.presets import half_plane
from lagtorch.flows.projection import project
from tests.models import velocity_matrix

RNG = np.random.default_rng(0)


def layered_basis(max_wavenumber):
    k = np.tile(half_plane(max_wavenumber), (2, 1))
    return Basis(k, 1j * k[:, ::-1] * [-1, 1], layers=np.arange(2).repeat(len(k) // 2))


BASES = {
    "shear": lagtorch.make_flow("regime2").basis,
    "waves": lagtorch.make_flow("shallow_water", max_wavenumber=2).basis,
    "opposite": Basis([(1, -2), (-1, 2), (0, -3)], RNG.normal(size=(3, 2, 2)) @ [1, 1j], mean_axes=(0, 1)),
    "mean": Basis([], [], mean_axes=(0, 1)),
}


def grid_points(shape):
    y, x = np.meshgrid(*(np.arange(side) * (2 * np.pi / side) for side in shape), indexing="ij")
    return np.stack([x.ravel(), y.ravel()], 1)


def normal(*shape):
    return torch.from_numpy(np.random.default_rng(1).normal(size=shape))


@pytest.mark.parametrize("basis", [*BASES.values(), layered_basis(3)], ids=[*BASES, "layered"])
def test_coefficients_come_back_from_the_grid(basis):
    states = normal(2, 3, basis.size)
    values = basis.to_grid(states)
    assert values.shape == (2, 3, np.prod(basis.grid_shape))
    torch.testing.assert_close(basis.from_grid(values), states)


def test_grid_values_lie_at_their_places():
    basis = layered_basis(2)
    state = torch.zeros(basis.size, dtype=torch.float64)
    state[2 * np.flatnonzero((basis.wavenumbers == (1, -2)).all(1))[1]] = 0.5
    x, y = torch.from_numpy(grid_points(basis.grid_shape[1:])).repeat(2, 1).T
    is_lower = torch.arange(len(x)) >= len(x) / 2
    torch.testing.assert_close(basis.to_grid(state), is_lower * torch.cos(x - 2 * y))


@pytest.mark.parametrize("shape", [(8, 10), (3, 4), (1, 5)])
@pytest.mark.parametrize("name", BASES)
def test_velocity_and_its_variance_on_any_grid_equal_the_dense_products(name, shape):
    basis = BASES[name]
    matrix = torch.from_numpy(velocity_matrix(basis, grid_points(shape))).unflatten(0, (*shape, 2))
    roots = normal(2, basis.size, basis.size)
    covariance = roots @ roots.mT
    diagonal = covariance.diagonal(0, -2, -1)
    torch.testing.assert_close(basis.grid_velocity(diagonal, shape), torch.einsum("yxcn,tn->tcyx", matrix, diagonal))
    for spread, dense in ((covariance, covariance), (diagonal, diagonal.diag_embed())):
        expected = torch.einsum("yxcm,tmn,yxcn->tcyx", matrix, dense, matrix)
        torch.testing.assert_close(basis.grid_variance(spread, shape), expected)


def test_tracers_feel_the_top_layer_of_a_large_basis():
    basis = layered_basis(11)
    top = basis.select(basis.layers == 0)
    states = normal(3, basis.size)
    places = 5 * normal(3, 4, 2)
    expected = top.velocity(states[:, : top.size], places)
    torch.testing.assert_close(basis.velocity(states, places), expected)
    torch.testing.assert_close((basis.matrix(places) @ states[..., None]).view(3, 4, 2), expected)


def test_projection_and_files_keep_the_layers_apart():
    large = Basis.from_arrays(layered_basis(3).to_arrays())
    small = layered_basis(2)
    states = normal(small.size)
    padded = project(states, small, large)
    torch.testing.assert_close(large.streamfunction(padded, (8, 8)), small.streamfunction(states, (8, 8)))
    torch.testing.assert_close(project(padded, large, small), states)


def test_a_single_state_with_one_mean_axis_has_a_gradient_through_its_grid():
    basis = Basis([(1, 0)], [(0, 1j)], mean_axes=(0,))
    state = torch.tensor([1.0, 2.0, 3.0], dtype=torch.float64)
    jacobian = torch.autograd.functional.jacobian(lambda state: basis.from_grid(basis.to_grid(state)), state)
    torch.testing.assert_close(jacobian, torch.eye(3, dtype=torch.float64))
