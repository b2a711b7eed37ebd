import numpy as np
import pytest
import torch

import lagtorch
from tests.models import assert_same_posterior, small_model


def run(tracks, backend, at, **options):
    return lagtorch.run_filter(lagtorch.make_filter("enkbf", **options), tracks, small_model(), at=at, backend=backend)


@pytest.mark.parametrize("perturbed", [False, True])
@pytest.mark.parametrize("members", [3, 13])
def test_the_padding_of_the_kernel_is_not_inflated(members, perturbed):
    tracks = lagtorch.simulate(small_model(), 5, duration=6, dt=0.05, fix_interval=0.2, fix_loss=0.5).tracks
    options = {"members": members, "inflation": 1, "perturbed": perturbed}
    assert_same_posterior(*(run(tracks, backend, [3, 5.9], **options) for backend in ("fused", "torch")), 1e-7)


@pytest.mark.filterwarnings("ignore:.*too far apart in time")
@pytest.mark.parametrize("backend", ["fused", "torch"])
@pytest.mark.parametrize("fix_interval", [None, 0.2])
def test_inflation_waits_for_observations(backend, fix_interval):
    tracks = lagtorch.simulate(small_model(), 3, duration=16, dt=0.1, fix_interval=fix_interval).tracks
    in_gap = (tracks.times > 1.01) & (tracks.times < 15)
    tracks = tracks.replace(positions=tracks.positions.masked_fill(in_gap[:, None, None], torch.nan))
    plain, inflated = (run(tracks, backend, [1, 14.8], members=20, inflation=rate) for rate in (0, 0.5))
    ratios = (inflated.covariance[0].diagonal(0, 1, 2).sum(1) / plain.covariance[0].diagonal(0, 1, 2).sum(1)).numpy()
    # Both runs have the same noise, so the damping makes their spreads meet again.
    assert ratios[0] > 1.05
    np.testing.assert_allclose(ratios[1], 1, atol=0.05)


@pytest.mark.slow
def test_inflation_on_sparse_fixes_gives_the_same_scores_in_the_kernel_and_in_torch():
    filter = lagtorch.make_filter("enkbf", inflation=0.1)
    fused, eager = (
        lagtorch.run_benchmark("sparse", filter, duration=20, lead=2, backend=backend) for backend in ("fused", "torch")
    )
    assert (fused.status == "ok").all()
    np.testing.assert_allclose(fused[["rmse", "rmse_forecast"]], eager[["rmse", "rmse_forecast"]], rtol=1e-3)
