import math

import numpy as np
import pytest
import scipy.integrate
import scipy.stats
import torch

import lagtorch
from lagtorch.filters.estimates import Ensemble, Estimate
from lagtorch.scores.fields import gaussian_crps
from lagtorch.scores.information import dispersion, squared_distance
from lagtorch.scores.scorer import Scorer
from tests.models import velocity_matrix


@pytest.mark.parametrize(("error", "spread"), [(0.0, 1.0), (1.3, 0.4), (-0.2, 2.0)])
def test_crps_is_its_integral(error, spread):
    normal = scipy.stats.norm(0, spread)
    below = scipy.integrate.quad(lambda x: normal.cdf(x) ** 2, -np.inf, error)[0]
    above = scipy.integrate.quad(lambda x: normal.sf(x) ** 2, error, np.inf)[0]
    assert gaussian_crps(*torch.tensor([error, spread], dtype=torch.float64)) == pytest.approx(below + above)


@pytest.mark.parametrize("diagonal_posterior", [False, True])
@pytest.mark.parametrize("diagonal_prior", [False, True])
def test_signal_and_dispersion_add_up_to_the_relative_entropy(diagonal_posterior, diagonal_prior):
    roots = torch.from_numpy(np.random.default_rng(0).normal(size=(2, 1, 4, 9)))
    choices = zip(roots @ roots.mT, (diagonal_posterior, diagonal_prior), strict=True)
    spreads = [full.diagonal(0, -2, -1) if diagonal else full for full, diagonal in choices]
    shift = roots[0, :, :, 0]
    gaussians = [
        torch.distributions.MultivariateNormal(mean, spread if spread.ndim == 3 else spread.diag_embed())
        for mean, spread in zip((shift, 0 * shift), spreads, strict=True)
    ]
    total = squared_distance(shift, spreads[1]) / 2 + dispersion(*spreads)
    torch.testing.assert_close(total, torch.distributions.kl_divergence(*gaussians))


@pytest.mark.parametrize(("flow", "name"), [("regime2", "lsm_reduced"), ("shallow_water", "constant")])
def test_scores_equal_their_definitions_on_the_full_grid(flow, name):
    twin = lagtorch.simulate(flow, duration=12)
    posterior = lagtorch.run_filter(name, twin.tracks, flow, at=twin.scored_times)
    scores = lagtorch.score(posterior, twin).iloc[0]
    grid = np.stack(np.meshgrid(*[np.arange(32) * math.tau / 32] * 2), -1).reshape(-1, 2)
    states = twin.states_at(twin.problem.snapshots)[0].numpy()
    truth, matrix = states @ velocity_matrix(twin.basis, grid).T, velocity_matrix(posterior.basis, grid)
    estimate, means = posterior.mean[0].numpy() @ matrix.T, posterior.mean[0].numpy()
    covariances = (posterior.covariance if posterior.variance is None else posterior.variance.diag_embed())[0].numpy()
    spread = np.sqrt(((matrix @ covariances) * matrix).sum(-1))
    rmse = np.mean(np.sqrt(((estimate - truth) ** 2).mean(0)) / truth.std(0))
    errors = means - states[:, : means.shape[1]]
    assert scores.rmse == pytest.approx(rmse)
    assert scores["corr"] == pytest.approx(scipy.stats.pearsonr(estimate, truth).statistic.mean())
    assert scores.spread_skill == pytest.approx(np.mean(np.sqrt((spread**2).mean(0)) / truth.std(0)) / rmse, rel=1e-5)
    assert scores.nees == pytest.approx(np.mean(errors * np.linalg.solve(covariances, errors[..., None])[..., 0]))
    if flow == "regime2":
        assert scores.rmse_u == pytest.approx(np.sqrt((errors[:, 0] ** 2).mean()) / states[:, 0].std())
    else:
        assert scores.signal == pytest.approx(scores.signal_gb + scores.signal_gravity)


def test_scores_that_do_not_apply_stay_empty():
    filters = {
        "climatology": "climatology",
        "tracer_mean": "tracer_mean",
        "few": lagtorch.make_filter("enkbf", members=13),
    }
    table = lagtorch.run_benchmark("regime2", filters, seeds=1, duration=8).set_index("filter")
    missing = table[["rmse", "corr", "crps", "nees"]].isna()
    assert missing.to_numpy().tolist() == [[0, 1, 0, 0], [0, 0, 1, 1], [0, 0, 0, 1]]


def test_exact_filter_and_smoother_are_calibrated():
    table = lagtorch.run_benchmark("gb", ["exact", "smoother", "constant"], seeds=1, duration=200, dt=0.01)
    np.testing.assert_allclose(table.loc[:1, ["nees", "spread_skill"]], 1, atol=0.05)
    assert table.rmse[1] < table.rmse[0] < table.rmse[2]
    assert table.nees[2] > 2


def score_all(truth, basis, estimates, **options):
    scorer = Scorer(truth, basis, {}, basis, **options)
    for index, estimate in enumerate(estimates):
        scorer.add(index, estimate)
    return scorer


@pytest.mark.parametrize("members", [5, 30])
def test_an_ensemble_scores_as_its_mean_and_covariance(members):
    basis = lagtorch.make_flow("gb", max_wavenumber=1).basis
    states = torch.from_numpy(np.random.default_rng(0).normal(size=(300, members + 1, basis.size)))
    ensembles = [Ensemble(state[1:]) for state in states]
    scorer = score_all(states[:, 0], basis, ensembles)
    dense = score_all(states[:, 0], basis, [ensemble.moments() for ensemble in ensembles], members=members)
    # Only the members themselves give the crps exactly.
    assert scorer.scores() == pytest.approx(dense.scores() | {"crps": scorer.scores()["crps"]})
    assert scorer.scores()["crps"] == pytest.approx(dense.scores()["crps"], rel=0.04)
    assert ("nees" in scorer.scores()) == (members > basis.size)
    # The truth is one more draw of the members' distribution, so each of its ranks is equally likely.
    np.testing.assert_allclose(scorer.series()["rank_histogram"], 1 / (members + 1), rtol=0.2)


def test_scores_of_layers_and_forecasts_equal_their_closed_forms():
    basis = lagtorch.Basis([(1, 2)] * 2, [(-2j, 1j)] * 2, layers=[0, 1])
    angles = torch.arange(8, dtype=torch.float64) * math.tau / 8
    truth = torch.stack([angles.cos(), angles.sin()], -1).repeat(1, 2)
    means = truth * torch.tensor([0.9, 0.9, 0.5, 0.5])
    scorer = score_all(truth, basis, map(Estimate, means), later_truth=-truth)
    for index, mean in enumerate(means):
        scorer.add_forecast(index, mean)
    # A mode of unit size has a streamfunction with a mean square of 2.
    expected = {"rmse": 0.1, "corr": 1, "rmse_lower": 0.5, "rmse_psi": math.hypot(0.1, 0.5), "rmse_forecast": 1.9}
    assert scorer.scores() == pytest.approx(expected)
    np.testing.assert_allclose(scorer.series()["error_by_time"], [0.1] * 8, rtol=1e-6)
