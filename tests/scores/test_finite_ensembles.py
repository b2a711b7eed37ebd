import dataclasses

import numpy as np
import pytest
import torch

import lagtorch
from lagtorch.filters.estimates import Ensemble, Estimate
from lagtorch.scores.finite import ensemble_crps
from lagtorch.scores.scorer import Scorer


def score_all(truth, basis, estimates, **options):
    scorer = Scorer(truth, basis, {}, basis, **options)
    for index, estimate in enumerate(estimates):
        scorer.add(index, estimate)
    return scorer


@pytest.fixture(scope="module")
def exact():
    """The truth at about a thousand times, and the exact filter's posterior at each."""
    # Nothing varies with y, so one row of the grid is scored.
    basis = lagtorch.Basis([(k, 0) for k in range(1, 6)], [(0, 1j)] * 5)
    model = lagtorch.LinearModel(basis, damping=[1.0] * 5, sigma=[0.5] * 5)
    twin = lagtorch.simulate(model, 3, duration=1000, dt=0.1)
    posterior = lagtorch.run_filter("exact", twin.tracks, model, at=twin.scored_times)
    truth = twin.states_at(twin.problem.snapshots)[0]
    scorer = score_all(truth, twin.basis, map(Estimate, posterior.mean[0], posterior.covariance[0]))
    return truth, posterior, scorer


@pytest.mark.parametrize("members", [5, 60])
@pytest.mark.parametrize("given", ["members", "moments"])
def test_draws_from_the_exact_posterior_score_as_the_exact_filter(exact, members, given):
    truth, posterior, reference = exact
    normals = torch.from_numpy(np.random.default_rng(0).normal(size=(len(truth), members, truth.shape[1])))
    draws = posterior.mean[0, :, None] + normals @ torch.linalg.cholesky(posterior.covariance[0]).mT
    estimates = [Ensemble(each) if given == "members" else Ensemble(each).moments() for each in draws]
    scorer = score_all(truth, posterior.basis, estimates, members=members)
    found, expected = scorer.scores(), reference.scores()
    # Uncorrected, five members are off by 9% and 14%, and the nees of sixty by more than 15%.
    assert found["spread_skill"] == pytest.approx(expected["spread_skill"], rel=0.04)
    assert found["crps"] == pytest.approx(expected["crps"], rel=0.05)
    if members == 5:
        assert "nees" not in found
    else:
        assert found["nees"] == pytest.approx(expected["nees"], rel=0.04)
    series = [each.series() for each in (scorer, reference)]
    ratios = [np.linalg.norm(each["spread_by_time"]) / np.linalg.norm(each["error_by_time"]) for each in series]
    assert ratios[0] == pytest.approx(ratios[1], rel=0.04)
    np.testing.assert_allclose(series[0]["pit"], 0.05, atol=0.015)


def test_the_crps_of_members_equals_its_sum_over_pairs():
    misses = torch.from_numpy(np.random.default_rng(0).exponential(size=(4, 7)).round(1) - 1)
    pairs = (misses[:, None] - misses[..., None]).abs().sum((1, 2))
    torch.testing.assert_close(ensemble_crps(misses), misses.abs().mean(1) - pairs / (2 * 7 * 6))


def test_enkbf_is_scored_by_its_members_and_its_posterior_has_a_covariance():
    filter = lagtorch.make_filter("enkbf", members=30)
    twin = lagtorch.simulate("regime2", duration=8, dt=0.01)
    posterior = lagtorch.run_filter(filter, twin.tracks, "regime2", at=twin.scored_times)
    assert isinstance(posterior.at(0), Estimate) and posterior.at(0).covariance.shape == (1, 13, 13)
    names = ["rmse", "spread_skill", "nees", "crps"]
    scores = lagtorch.score(posterior, twin)[names]
    np.testing.assert_allclose(scores, lagtorch.run_benchmark("regime2", filter, seeds=1, duration=8, dt=0.01)[names])
    # A changed copy is scored by what it holds, and that gives the crps only roughly.
    by_moments = lagtorch.score(dataclasses.replace(posterior), twin)[names]
    np.testing.assert_allclose(by_moments[names[:3]], scores[names[:3]])
    assert 1e-9 < abs(by_moments.crps[0] / scores.crps[0] - 1) < 0.2
