import numpy as np
import pytest
import torch

import lagtorch
from lagtorch.flows.plugins import as_flow
from tests.models import assert_same_posterior, ragged_tracks, small_model


class Wrapped:
    """A flow that only has `basis`, `init` and `step`, as a user's does."""

    def __init__(self, flow):
        self.basis, self.init, self.step = flow.basis, flow.init, flow.step


@pytest.mark.parametrize("perturbed", [False, True])
def test_enkbf_tends_to_the_exact_filter_as_members_grow(perturbed):
    model = small_model()
    twin = lagtorch.simulate(model, 4, duration=12, dt=0.002)
    times = twin.scored_times[2:]
    exact = lagtorch.run_filter("exact", twin.tracks, model, at=times)
    errors = []
    for members in (25, 1600):
        filter = lagtorch.make_filter("enkbf", members=members, perturbed=perturbed)
        found = lagtorch.run_filter(filter, twin.tracks, model, at=times)
        pairs = [(found.mean, exact.mean), (found.covariance, exact.covariance)]
        errors.append([float((a - b).norm() / b.norm()) for a, b in pairs])
    assert np.max(errors[1]) < 0.08
    assert np.min(np.divide(*errors)) > 4  # 64 times the members would ideally give 8


def test_enkbf_stays_stable_with_a_thousand_tracers():
    table = lagtorch.run_benchmark("regime2", "enkbf", tracers=1000, seeds=1, duration=12, dt=0.01)
    assert table.status[0] == "ok"
    assert table.rmse[0] < 0.15


def test_ekf_by_autograd_is_the_exact_filter_on_a_linear_flow():
    model, tracks = small_model(), ragged_tracks(batch=2)
    exact = lagtorch.run_filter("exact", tracks, model)
    extended = lagtorch.run_filter("ekf", tracks, Wrapped(model))
    assert_same_posterior(extended, type(exact)(**{**vars(exact), "log_likelihood": None}))


def test_topographic_linearisation_equals_autograd_to_third_order():
    flow, state = lagtorch.make_flow("regime1"), torch.linspace(-1, 1, 26, dtype=torch.float64).reshape(2, 13)
    errors = []
    for dt in (0.002, 0.001):
        own, automatic = flow.linearise(state, dt), as_flow(Wrapped(flow)).linearise(state, dt)
        torch.testing.assert_close(own[2].expand(2, -1, -1), automatic[2])
        errors.append(float((own[1] - automatic[1]).norm()))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(3, abs=0.1)


@pytest.mark.slow
def test_particle_filter_is_calibrated_and_beats_a_learned_model():
    table = lagtorch.run_benchmark("regime2", ["particle", "lsm"], seeds=2, duration=100).groupby("filter")
    assert 0.8 < table.nees.mean()["particle"] < 1.3
    assert table.rmse.mean()["particle"] < 0.8 * table.rmse.mean()["lsm"]
