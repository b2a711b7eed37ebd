"""What a filter raises on one seed does not change how another seed ends."""

import numpy as np
import pytest
import torch

import lagtorch
from tests.models import small_model

SHORT = {"duration": 5, "dt": 0.1}


class Fragile(lagtorch.Filter):
    """Calls `mishap` in any step of a batch that holds a run whose first tracer starts at `place`."""

    def __init__(self, place, mishap, kernel=False):
        self.place = place
        self.mishap = mishap
        self.kernel = kernel

    def init(self, context):
        self.is_doomed = bool((context.tracks.positions[:, 0, 0, 0] == self.place).any())
        return lagtorch.Estimate(context.streams.normal("guess", context.basis.size))

    def has_kernel(self, flow):
        return self.kernel

    def step(self, state, observation):
        if self.is_doomed:
            self.mishap()
        return state

    def advance_fused(self, state, steps, context):
        return self.step(state, None)


@pytest.mark.filterwarnings("ignore:The filter Fragile failed")
@pytest.mark.parametrize("kernel", [False, True])
@pytest.mark.parametrize(
    ("mishap", "status", "cause"),
    [
        (lambda: torch.linalg.cholesky(-torch.eye(2)), "diverged", "LinAlgError"),
        (lambda: np.linalg.inv(np.zeros((2, 2))), "diverged", "LinAlgError"),
        (lambda: {}["gain"], "failed", "KeyError"),
    ],
)
def test_one_seeds_exception_spares_the_others(mishap, status, cause, kernel):
    flow = small_model()
    place = float(lagtorch.simulate(flow, seed=1, **SHORT).tracks.positions[0, 0, 0, 0])
    table = lagtorch.run_benchmark(flow, Fragile(place, mishap, kernel), seeds=3, **SHORT)
    spared = lagtorch.run_benchmark(flow, Fragile(place, list, kernel), seeds=3, **SHORT)
    assert table.status.tolist() == ["ok", status, "ok"]
    assert cause in table.error[1]
    np.testing.assert_allclose(table.rmse[[0, 2]], spared.rmse[[0, 2]], rtol=1e-12)


class ByCholesky(lagtorch.EnsembleFilter):
    """The stochastic filter, as a user might write it. It loses the flow on some seeds."""

    def analyse(self, ensemble, measurements):
        predicted = measurements.predicted
        degrees = ensemble.shape[1] - 1
        spread = predicted - predicted.mean(1, keepdim=True)
        factor = torch.linalg.cholesky(spread.mT @ spread / degrees + measurements.variance.diag_embed())
        gain = torch.cholesky_solve(spread.mT @ (ensemble - ensemble.mean(1, keepdim=True)) / degrees, factor)
        perturbed = measurements.observed[:, None] + measurements.variance[:, None].sqrt() * measurements.noise
        return ensemble + (perturbed - predicted) @ gain


@pytest.mark.slow
def test_an_analysis_by_cholesky_ends_as_each_seed_does_alone():
    settings = {"filters": ByCholesky(members=20), "fix_interval": 0.4, "duration": 30}
    together = lagtorch.run_benchmark("sparse", seeds=6, **settings).status.tolist()
    alone = [lagtorch.run_benchmark("sparse", seed=seed, seeds=1, **settings).status[0] for seed in range(6)]
    assert together == alone
    assert set(together) == {"ok", "diverged"}
