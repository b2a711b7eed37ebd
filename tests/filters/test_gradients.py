"""Gradients through the built-in filters. Those of the ensemble Kalman filters are tested beside them."""

import warnings
from functools import partial

import pytest
import torch

import lagtorch
from lagtorch.flows.base import Flow
from tests.filters.test_nonlinear import Wrapped
from tests.models import ragged_tracks, small_model

DIFFERENTIABLE = [
    ("exact", {}),
    ("smoother", {}),
    ("diagonal", {}),
    ("constant", {}),
    ("random", {"subset": 2}),
    ("random_rescaled", {"subset": 1}),
    ("ekf", {}),
    ("enkbf", {"members": 5}),
    ("enkbf", {"members": 5, "perturbed": True, "inflation": 0.3}),
    ("climatology", {}),
]


def lossy_tracks(sparse):
    """Some fixes are lost, and at one time all are."""
    tracks = ragged_tracks(5)
    return tracks.replace(sparse=True, error=0.02) if sparse else tracks


def moved_model(distance):
    """Move every parameter of the small model along one random direction."""
    model, generator = small_model(), torch.Generator().manual_seed(0)
    moved = {
        name: value + distance * torch.randn(value.shape, dtype=value.dtype, generator=generator)
        for name, value in model.parameters().items()
    }
    return model.replace(**moved)


def summary(posterior):
    """One number that depends on all that a filter gives."""
    fields = posterior.mean, posterior.covariance, posterior.variance, posterior.log_likelihood
    return sum(field.sin().sum() for field in fields if field is not None)


def assert_right_slope(function):
    distance = torch.zeros((), dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(function(distance), distance)
    step = torch.tensor(1e-6, dtype=torch.float64)
    assert float(slope) == pytest.approx(float((function(step) - function(-step)) / (2 * step)), rel=1e-5)
    assert slope != 0


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(("name", "options"), DIFFERENTIABLE)
def test_the_gradient_by_a_linear_models_parameters_equals_finite_differences(name, options, sparse):
    filter, tracks = lagtorch.make_filter(name, **options), lossy_tracks(sparse)
    assert_right_slope(lambda distance: summary(lagtorch.run_filter(filter, tracks, moved_model(distance))))


@pytest.mark.parametrize(("name", "options"), DIFFERENTIABLE)
def test_the_gradient_is_finite_in_single_precision(name, options):
    distance = torch.zeros((), dtype=torch.float64, requires_grad=True)
    filter = lagtorch.make_filter(name, **options)
    summary(lagtorch.run_filter(filter, lossy_tracks(False), moved_model(distance), dtype="float32")).backward()
    assert distance.grad.isfinite()


@pytest.mark.parametrize("name", ["ekf", "enkbf"])
def test_the_gradient_reaches_the_tensors_of_a_users_flow(name):
    tracks = lossy_tracks(False)
    assert_right_slope(lambda distance: summary(lagtorch.run_filter(name, tracks, Wrapped(moved_model(distance)))))


@pytest.mark.parametrize("name", ["ekf", "enkbf"])
def test_the_gradient_reaches_the_physics_of_turbulence(name):
    def run(distance):
        flow = lagtorch.make_flow("qg", max_wavenumber=2)
        flow.drag = 9 + distance
        # The flow's own prior comes from a climate run, which passes no gradient.
        flow.prior = partial(Flow.prior, flow)
        return summary(lagtorch.run_filter(name, ragged_tracks(4, dt=0.005), flow))

    assert_right_slope(run)


@pytest.mark.parametrize("name", ["lsm", "lsm_2d", "lsm_ml", "lsm_swept", "tracer_mean"])
def test_a_filter_that_is_not_given_the_equations_does_not_depend_on_their_parameters(name):
    options = {} if name == "tracer_mean" else {"rounds": 1, "max_wavenumber": 1}
    filter, tracks = lagtorch.make_filter(name, **options), lossy_tracks(False)
    moved = moved_model(torch.tensor(0.01, dtype=torch.float64, requires_grad=True))
    first, second = (lagtorch.run_filter(filter, tracks, flow, backend="torch").mean for flow in (moved, small_model()))
    assert not first.requires_grad
    assert torch.equal(first, second)


@pytest.mark.parametrize("name", ["lsm_climate", "climatology"])
def test_a_climate_run_says_that_it_passes_no_gradient(name):
    flow = lagtorch.make_flow("qg", max_wavenumber=2)
    flow.drag = torch.tensor(9.0, requires_grad=True)
    # As an error, the warning also spares the test the long run.
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="No gradient passes"):
        lagtorch.run_filter(name, lossy_tracks(False), flow)


def test_positions_that_ask_for_a_gradient_are_told_that_they_get_none():
    tracks = lossy_tracks(False)
    positions = tracks.positions.clone().requires_grad_()
    with pytest.warns(UserWarning, match="No gradient reaches positions"):
        posterior = lagtorch.run_filter("exact", lagtorch.Tracks(tracks.times, positions), small_model())
    with pytest.warns(UserWarning, match="No gradient reaches positions"):
        posterior.velocity(torch.ones(1, 2, requires_grad=True))
