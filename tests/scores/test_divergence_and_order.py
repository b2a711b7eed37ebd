import numpy as np
import pytest
import torch

import lagtorch
from lagtorch.filters.estimates import Estimate
from lagtorch.scores.scorer import Scorer
from tests.models import small_model


class Constant(lagtorch.Filter):
    def __init__(self, value):
        self.value = value

    def init(self, context):
        return Estimate(context.zeros(context.basis.size) + self.value)

    def step(self, state, observation):
        return state


@pytest.mark.parametrize("value", [float("nan"), 1e4])
def test_a_table_of_diverged_rows_has_the_usual_columns(value):
    table = lagtorch.run_benchmark("regime2", Constant(value), seeds=1, duration=5, dt=0.01)
    assert table.status.tolist() == ["diverged"]
    assert table[["rmse", "corr", "crps", "spread_skill", "nees", "rmse_u", "corr_large"]].isna().all(axis=None)


@pytest.mark.parametrize(("factor", "status"), [(0, "ok"), (-8, "ok"), (-10, "diverged"), (14_000, "diverged")])
def test_an_error_of_more_than_ten_times_the_flow_has_diverged(factor, status):
    twin = lagtorch.simulate(small_model(), 1, duration=6, dt=0.1)
    posterior = lagtorch.Posterior(twin.basis, twin.scored_times, factor * twin.states_at(twin.problem.snapshots))
    row = lagtorch.score(posterior, twin).iloc[0]
    assert (row.status, np.isnan(row.rmse)) == (status, status == "diverged")


def test_a_fair_estimate_of_a_truth_that_hardly_changes_has_not_diverged():
    basis = small_model().basis
    truth = 1 + 1e-4 * torch.from_numpy(np.random.default_rng(0).normal(size=(3, basis.size)))
    scorer = Scorer(truth, basis, {}, basis)
    for index, state in enumerate(truth):
        scorer.add(index, Estimate(0.9 * state))
    assert scorer.scores()["rmse"] > 100 and not scorer.has_run_away()


@pytest.mark.parametrize("order", [[3, 2, 1, 0], [2, 0, 3, 1]])
def test_series_run_forwards_whatever_the_order_of_the_estimates(order):
    basis = small_model().basis
    truth = torch.from_numpy(np.random.default_rng(0).normal(size=(4, basis.size)))
    scorer = Scorer(truth, basis, {}, basis)
    for index in order:
        size = torch.full_like(truth[0], index + 1)
        scorer.add(index, Estimate(truth[index] + size, variance=size**2))
    for name in ("error_by_time", "spread_by_time"):
        series = scorer.series()[name]
        np.testing.assert_allclose(series / series[0], [1, 2, 3, 4], rtol=1e-5)
