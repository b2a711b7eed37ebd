import json
import math

import numpy as np
import pytest
import torch

import lagtorch
from lagtorch.experiments.evaluate import evaluate
from lagtorch.filters.learned.first_guess import velocity_statistics
from lagtorch.filters.learned.left_out import LeftOut, ModeMoments, largest_modes
from lagtorch.flows.presets import balanced_basis
from lagtorch.runtime import Runtime
from lagtorch.tracers.steps import Schedule
from tests.models import assert_same_posterior, ragged_tracks


def two_layers(max_wavenumber):
    top = balanced_basis(max_wavenumber)
    layers = np.arange(2).repeat(len(top.wavenumbers))
    return lagtorch.Basis(np.tile(top.wavenumbers, (2, 1)), np.tile(top.vectors, (2, 1)), layers=layers)


def test_a_lower_layer_follows_its_regression_and_small_modes_keep_their_climate():
    basis = two_layers(2)
    kept = largest_modes(basis, 1)
    generator = torch.Generator().manual_seed(0)
    upper, rest = torch.randn(2, 1, 20_000, 12, dtype=torch.complex128, generator=generator)
    paths = torch.view_as_real(torch.cat([3 + upper, 1j + 0.5j * upper + 0.2 * rest], -1)).flatten(2)
    filtered = lagtorch.Estimate(torch.tensor([[5.0, 0.0] * 4]), variance=torch.full((1, 8), 0.1))

    whole = LeftOut.from_climate(basis, kept, ModeMoments.of(basis, paths)).complete(filtered)

    np.testing.assert_allclose(basis.modes(whole.mean)[0], np.repeat([5, 3, 2j, 1j], [4, 8, 4, 8]), atol=0.03)
    variances = np.repeat([0.2, 1, 0.25 * 0.2 + 0.04, 0.25 + 0.04], [4, 8, 4, 8])
    np.testing.assert_allclose(whole.variance.reshape(-1, 2).sum(1), variances, rtol=0.03)


def test_the_left_out_velocity_is_added_to_each_runs_noise():
    basis = balanced_basis(2)
    tracks = lagtorch.Tracks([0, 0.5, 1], np.ones((2, 3, 4, 2)), noise=0.1, error=0.02)
    left = torch.tensor([0.6, 3.0], dtype=torch.float64)
    # Eddies this fast leave no correlation between the errors of successive fixes.
    left_out = LeftOut.spread_evenly(basis, largest_modes(basis, 1), left, 1e4 + 0 * left)
    plain = Schedule(tracks).steps(1, 2)
    schedule = Schedule(tracks)
    left_out.add_noise(schedule)
    steps = schedule.steps(1, 2)

    own = (0.1**2 * 0.5 + 2 * 0.02**2) / 0.5**2
    variance = steps.noise**2 / (steps.lengths[0] * steps.weights[:, 0, 0] ** 2)
    torch.testing.assert_close(variance, own + left.numpy() / 2)
    torch.testing.assert_close((plain.log_jacobian - steps.log_jacobian)[:, 0], 4 * np.log(variance / own))


def test_pairs_of_tracers_measure_how_much_variance_some_modes_hold():
    basis = balanced_basis(3)
    generator = torch.Generator().manual_seed(0)
    states = torch.randn(1, 100, basis.size, dtype=torch.float64, generator=generator)
    starts = math.tau * torch.rand(1, 100, 60, 2, dtype=torch.float64, generator=generator)
    # Each tracer makes one short move, and is then replaced.
    positions = torch.stack([starts, starts + 1e-3 * basis.velocity(states, starts)], 2).flatten(1, 2)
    identities = torch.arange(100).repeat_interleave(2)[:, None].expand(-1, 60)
    tracks = lagtorch.Tracks(1e-3 * np.arange(200), positions, 1e-6, identities=identities, sparse=False)

    _, _, whole, mode_variance = velocity_statistics(basis.truncated(2), tracks)

    assert float(whole) == pytest.approx(4 * basis.squared_speeds.sum(), rel=0.05)
    assert float(mode_variance.sum()) == pytest.approx(4 * basis.truncated(2).squared_speeds.sum(), rel=0.07)


@pytest.fixture(scope="module")
def twin():
    """A linear flow whose lower layer the tracers know nothing of."""
    flow = lagtorch.LinearModel(two_layers(3), damping=4.0, sigma=1.0)
    return lagtorch.simulate(flow, 24, duration=6, dt=0.02, tracer_noise=0.02, fix_interval=0.04)


@pytest.mark.parametrize(
    ("name", "rounds", "honest"), [("lsm", 1, (0.65, 1.35)), ("lsm_ml", 5, (0.5, 3)), ("lsm_swept", 5, (0.5, 3))]
)
def test_a_layered_flow_is_filtered_honestly_and_a_saved_model_gives_the_same(twin, tmp_path, name, rounds, honest):
    """These modes forget faster than a tracer crosses them. So the noise is set too high, and fits come out quiet."""
    runtime = Runtime("cpu")
    (learned,) = evaluate(lagtorch.make_filter(name, max_wavenumber=2, rounds=rounds), twin, runtime)
    assert honest[0] < learned.scores["nees"] < honest[1]
    assert "rmse_lower" not in learned.scores
    (tmp_path / "model.json").write_text(json.dumps(learned.model))
    saved = lagtorch.make_filter(name, max_wavenumber=2, model=str(tmp_path / "model.json"))
    assert evaluate(saved, twin, runtime)[0].scores == pytest.approx(learned.scores)


def test_maximum_likelihood_does_not_give_its_modes_the_variance_of_the_others(twin):
    """One seed's four modes scatter by a quarter. With no allowance, the variance comes out near 0.3."""
    twins = lagtorch.simulate(twin.problem.flow, 24, seeds=6, duration=6, dt=0.02, tracer_noise=0.02, fix_interval=0.04)
    models = [run.model for run in evaluate(lagtorch.make_filter("lsm_ml", max_wavenumber=1), twins, Runtime("cpu"))]
    variances = [np.square(model["sigma"]) / (2 * np.array(model["damping"])) for model in models]
    assert np.mean(variances) == pytest.approx(1 / 8, rel=0.4)


@pytest.mark.parametrize("name", ["lsm_ml", "lsm_swept"])
def test_each_run_of_a_batch_is_learned_with_its_own_left_out_variance(name):
    filter, tracks = lagtorch.make_filter(name, max_wavenumber=1, rounds=1), ragged_tracks(12, batch=2)
    one_by_one = lagtorch.run_filter(filter, tracks, two_layers(2), backend="fused")
    together = lagtorch.run_filter(filter, tracks, two_layers(2), backend="torch")
    assert_same_posterior(one_by_one, together, 1e-5)


def test_a_saved_model_that_lacks_the_left_out_variance_says_so(twin, tmp_path):
    lagtorch.save_model(lagtorch.LinearModel(balanced_basis(1), 4.0, 1.0), tmp_path / "model.json")
    saved = lagtorch.make_filter("lsm", max_wavenumber=1, model=str(tmp_path / "model.json"))
    with pytest.warns(UserWarning, match="overconfident"):
        lagtorch.run_filter(saved, twin.tracks, twin.basis, at=0.2)


@pytest.mark.slow
def test_maximum_likelihood_finds_the_variance_of_the_large_eddies_of_turbulence():
    twin = lagtorch.simulate("qg", 128, seed=1000, duration=6)
    (learned,) = evaluate(lagtorch.make_filter("lsm_ml", max_wavenumber=6), twin, Runtime("cpu"))
    kept = largest_modes(twin.basis, 6)
    true_variance = twin.basis.modes(twin.states)[0].numpy()[:, kept].var(0)
    variance = np.square(learned.model["sigma"]) / (2 * np.array(learned.model["damping"]))
    weights = twin.basis.squared_speeds[kept]
    assert variance @ weights == pytest.approx(true_variance @ weights, rel=0.3)
    assert learned.scores["nees"] == pytest.approx(1, abs=0.35)
