"""Filters on fixes that are far apart, noisy, or on a clock for each tracer."""

import math

import numpy as np
import pytest
import scipy.linalg
import torch

import lagtorch
from lagtorch.experiments.evaluate import evaluate
from lagtorch.experiments.problem import Problem
from lagtorch.experiments.twin import simulate_twin
from lagtorch.runtime import Runtime
from tests.models import assert_same_posterior, continuous_form, small_model, velocity_matrix

CPU = Runtime("cpu", threads=1)


def condition_on_midpoints(model, tracks, time):
    """The state at `time` given each displacement so far as its span times the velocity at its middle."""
    drift, forcing, diffusion = continuous_form(model)
    mean = -np.linalg.solve(drift, forcing)
    stationary = scipy.linalg.solve_continuous_lyapunov(drift, -diffusion)

    def between(s, t):
        return scipy.linalg.expm(drift * (s - t)) @ stationary if s >= t else between(t, s).T

    times, positions = tracks.times.numpy(), tracks.positions[0].numpy()
    seen = range(np.count_nonzero(times <= time) - 1)
    middles, spans = (times[1:] + times[:-1]) / 2, np.diff(times)
    rows = [spans[k] * velocity_matrix(model.basis, (positions[k] + positions[k + 1]) / 2) for k in seen]
    innovation = np.concatenate([(positions[k + 1] - positions[k]).ravel() - rows[k] @ mean for k in seen])
    noise = np.repeat([tracks.noise**2 * spans[k] + 2 * tracks.error**2 for k in seen], len(rows[0]))
    predicted = np.block([[rows[j] @ between(middles[j], middles[k]) @ rows[k].T for k in seen] for j in seen])
    cross = np.hstack([between(time, middles[k]) @ rows[k].T for k in seen])
    gain = np.linalg.solve(predicted + np.diag(noise), cross.T).T
    return mean + gain @ innovation, stationary - gain @ cross.T


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_the_exact_filter_conditions_on_the_middle_of_each_displacement(backend):
    model = small_model()
    tracks = lagtorch.simulate(model, 3, duration=5, dt=0.05, fix_interval=0.5, fix_error=0.1).tracks
    times = [1.0, 1.3, 2.5]  # the second is between two fixes
    posterior = lagtorch.run_filter("exact", tracks, model, at=times, backend=backend)
    for index, time in enumerate(times):
        mean, covariance = condition_on_midpoints(model, tracks, time)
        np.testing.assert_allclose(posterior.mean[0, index], mean, atol=1e-8)
        np.testing.assert_allclose(posterior.covariance[0, index], covariance, atol=1e-8)


@pytest.mark.parametrize("name", ["exact", "smoother", "diagonal", "constant", "random", "enkbf", "ekf"])
def test_kernels_equal_torch_on_spoilt_fixes(name):
    model = small_model()
    settings = {"fix_interval": 0.5, "fix_error": 0.05, "fix_loss": 0.3, "lifetime": 3}
    tracks = lagtorch.simulate(model, 5, duration=5, dt=0.1, **settings).tracks
    fused, eager = (lagtorch.run_filter(name, tracks, model, at=[1, 2.2, 4], backend=b) for b in ("fused", "torch"))
    assert_same_posterior(fused, eager)


@pytest.mark.parametrize("name", ["exact", "enkbf", "tracer_mean"])
def test_nan_between_the_fixes_is_the_same_as_leaving_those_times_out(name):
    model = lagtorch.make_flow("gb", max_wavenumber=1)
    dense = lagtorch.simulate(model, 4, duration=5, dt=0.01).tracks
    positions = np.full(dense.positions.shape, np.nan)
    positions[:, ::20] = dense.positions[:, ::20]
    padded = lagtorch.Tracks(dense.times, positions)
    short = lagtorch.Tracks(dense.times[::20], dense.positions[:, ::20], sparse=True)
    assert_same_posterior(*(lagtorch.run_filter(name, tracks, model, at=[2, 4]) for tracks in (padded, short)))


@pytest.mark.parametrize("name", ["exact", "enkbf", "lsm"])
def test_tracers_on_clocks_of_their_own_do_nearly_as_well_as_with_every_fix(name):
    model = lagtorch.make_flow("gb", max_wavenumber=1)
    twin = lagtorch.simulate(model, 10, duration=30, dt=0.005)

    def rmse(mask):
        tracks = lagtorch.Tracks(twin.tracks.times, twin.tracks.positions, mask=mask)
        return lagtorch.score(lagtorch.run_filter(name, tracks, model, at=twin.scored_times), twin).rmse[0]

    staggered = (np.arange(len(twin.tracks.times))[:, None] - np.arange(10)) % 10 == 0
    assert rmse(staggered) < 1.25 * rmse(None)


def test_a_long_gap_is_not_bridged_and_is_counted():
    positions = np.linspace(0, 1, 41)[:, None, None] * np.ones((41, 2, 2))
    positions[5:8, 0] = np.nan
    positions[10:30, 1] = np.nan
    tracks = lagtorch.Tracks(np.arange(41) * 0.01, positions)
    np.testing.assert_allclose(tracks.displacements(0, 40).spans[0].sum(0), [0.4, 0.19])
    with pytest.warns(UserWarning, match="1 displacement.*too far apart.*max_gap"):
        lagtorch.run_filter("exact", tracks, small_model())
    assert lagtorch.Tracks(np.arange(41) * 0.01, positions, max_gap=0.3).unused == 0


def test_a_long_move_is_folded_only_in_folded_tracks():
    unfolded = np.array([[[1.0, 1]], [[5, 1]], [[9, 1]]])
    assert lagtorch.Tracks([0, 1, 2], unfolded).moves(0, 2)[1][0, :, 0, 0].tolist() == [4, 4]
    assert lagtorch.Tracks([0, 1], unfolded[:2], wrapped=False).moves(0, 1)[1][0, 0, 0, 0] == 4
    crossing = lagtorch.Tracks([0, 1], [[[6.2, 1]], [[0.1, 1]]])
    assert crossing.moves(0, 1)[1][0, 0, 0, 0] == pytest.approx(0.1 + math.tau - 6.2)


def outcomes(filter, runtime=CPU, **settings):
    problem = Problem.with_defaults(small_model(), 6, **{"duration": 12, "dt": 0.02} | settings)
    twin = simulate_twin(problem, [0], runtime)
    return evaluate(lagtorch.make_filter(filter), twin, runtime)[0], twin


def test_a_forecast_is_the_estimate_stepped_by_the_model():
    outcome, twin = outcomes("exact", lead=1.0)
    model = twin.problem.flow
    means = lagtorch.run_filter("exact", twin.tracks, model, at=twin.scored_times).mean
    forecasts = lagtorch.Posterior(model.basis, twin.scored_times + 1, model.step(means, 1.0, torch.zeros_like(means)))
    longer = lagtorch.simulate(model, 6, duration=13, dt=0.02)
    assert torch.equal(twin.later_states, longer.states_at(longer.problem.snapshots[1:]))
    shifted = lagtorch.Twin(**vars(twin) | {"steps": twin.problem.snapshots, "states": twin.later_states})
    by_hand = lagtorch.score(lagtorch.Posterior(model.basis, twin.scored_times, forecasts.mean), shifted)
    assert outcome.scores["rmse_forecast"] == pytest.approx(by_hand.rmse[0], rel=1e-8)


@pytest.mark.parametrize("name", ["exact", "smoother", "enkbf", "ekf", "lsm", "tracer_mean", "climatology", "free_run"])
def test_a_lead_changes_nothing_else(name):
    (plain, _), (with_lead, _) = outcomes(name, duration=6), outcomes(name, duration=6, lead=0.5)
    assert with_lead.scores.pop("rmse_forecast") > 0
    assert with_lead.scores == plain.scores
    assert with_lead.truth == plain.truth


def test_model_error_reaches_the_filter_and_not_the_truth():
    right, _ = outcomes("exact")
    wrong_model = small_model().replace(sigma=0.1)
    wrong, twin = outcomes("exact", assumed_flow=wrong_model, assumed_tracer_noise=0.5)
    tracks = lagtorch.Tracks(twin.tracks.times, twin.tracks.positions, noise=0.5)
    by_hand = lagtorch.score(lagtorch.run_filter("exact", tracks, wrong_model, at=twin.scored_times), twin)
    assert wrong.truth == right.truth
    assert wrong.scores["rmse"] == pytest.approx(by_hand.rmse[0])
    assert wrong.scores["rmse"] > right.scores["rmse"]
