import numpy as np
import pytest
import torch

from lagtorch import api
from lagtorch.filters.learned.likelihood import objective
from lagtorch.filters.learned.likelihood.coordinates import Coordinates
from lagtorch.flows.linear import LinearModel
from lagtorch.tracers.steps import Schedule
from lagtorch.tracers.tracks import Tracks
from tests.filters.learned.small_problems import MEAN_AXES, context_for, ragged_tracks, small_basis


@pytest.fixture(autouse=True)
def several_chunks(monkeypatch):
    monkeypatch.setattr(objective, "window_length", lambda *_: 1)


def log_likelihood(model, context, noise=0.25):
    return objective.log_likelihood(model, context, Schedule(context.tracks), noise)


def some_model(mean_axes):
    count = len(mean_axes)
    drift, sigma = (np.array(matrix)[:count, :count] for matrix in ([[-0.5, 1], [-2, -0.8]], [[1, 0.3], [-0.2, 0.7]]))
    return LinearModel(small_basis(mean_axes), [0.3, 1, 2], [1, 0.5, 2], [2, 0, -1], 0.3 - 0.5j, drift, 0.4, sigma)


def objective_of(mean_axes, tracks, backend):
    coordinates = Coordinates(some_model(mean_axes), 0.3, tracks, learn_noise=True)

    def value(point):
        model, noise = coordinates.at(point)
        return log_likelihood(model, context_for(tracks, backend), noise).sum()

    return value, torch.tensor(np.random.default_rng(0).normal(0, 0.2, len(coordinates.bounds())), requires_grad=True)


@pytest.mark.parametrize("backend", ["torch", "fused"])
def test_value_is_the_exact_filters_at_any_tracer_noise(backend):
    model, tracks = some_model((0, 1)), ragged_tracks(even=False)
    expected = api.run_filter("exact", Tracks(tracks.times, tracks.positions, noise=0.4), model).log_likelihood[:, -1]
    noise = torch.tensor([0.4], dtype=torch.float64)
    torch.testing.assert_close(log_likelihood(model, context_for(tracks, backend), noise), expected)


@pytest.mark.parametrize("mean_axes", MEAN_AXES)
@pytest.mark.parametrize("even", [True, False])
def test_gradient_matches_finite_differences_and_torch(mean_axes, even):
    tracks = ragged_tracks(even=even)
    (fused, point), (plain, _) = (objective_of(mean_axes, tracks, backend) for backend in ("fused", "torch"))
    gradient = torch.autograd.grad(-3 * fused(point), point)[0] / -3
    torch.testing.assert_close(gradient, torch.autograd.grad(plain(point), point)[0], rtol=1e-8, atol=1e-9)
    with torch.no_grad():
        changes = 1e-5 * torch.eye(len(point), dtype=torch.float64)
        differences = torch.stack([fused(point + change) - fused(point - change) for change in changes]) / 2e-5
    torch.testing.assert_close(gradient, differences, rtol=1e-5, atol=1e-6)


def test_a_batch_gives_each_runs_own_value():
    model, tracks = some_model((1,)), ragged_tracks(batch=2)
    alone = [log_likelihood(model, context_for(tracks.select([run]), "fused")) for run in range(2)]
    torch.testing.assert_close(log_likelihood(model, context_for(tracks)), torch.cat(alone))


@pytest.mark.parametrize("backend", ["torch", "fused"])
def test_memory_grows_as_the_root_of_the_steps(backend):
    def covariances_kept(steps):
        value, point = objective_of((), ragged_tracks(steps), backend)
        shapes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda kept: shapes.append(kept.shape) or kept, lambda x: x):
            value(point)
        return shapes.count((1, 6, 6))

    assert covariances_kept(400) - covariances_kept(100) == 20 - 10


@pytest.mark.parametrize("mean_axes", MEAN_AXES)
def test_coordinates_start_at_the_model_and_stay_stable(mean_axes):
    model = some_model(mean_axes)
    coordinates = Coordinates(model, 0.3, ragged_tracks(), learn_noise=False)
    bounds, lengths = coordinates.bounds(), torch.tensor([0.3])
    origin, noise = coordinates.at(torch.zeros(len(bounds), dtype=torch.float64))
    torch.testing.assert_close(origin.tables(lengths), model.tables(lengths))
    assert noise == 0.3
    for point in np.random.default_rng(0).normal(0, 1, (20, len(bounds))).clip(*bounds.T):
        assert (torch.linalg.eigvals(coordinates.at(torch.tensor(point))[0].mean_drift).real < 0).all()
