import numpy as np
import pytest
import scipy.linalg
import torch

import lagtorch
from lagtorch.filters.learned.matching import _damped_logarithm, fit_exponential, match_statistics
from lagtorch.flows.paths import states_at
from tests.models import small_model


def test_exponential_fit_finds_any_rate_in_range():
    rates = torch.tensor([-0.02 + 0.3j, -0.5 - 11j, -3 + 40j, -30 + 0j, -0.001 + 1j], dtype=torch.complex128)
    found = fit_exponential(torch.exp(rates[:, None] * 0.02 * torch.arange(251, dtype=torch.float64)), 0.02)
    np.testing.assert_allclose(found, [*rates[:-1], -0.01 + 1j], atol=1e-5)


@pytest.mark.parametrize(
    "drift", [[[-0.4]], [[-0.5, 2.0], [-1.0, -0.2]], [[-1.0, 0.3], [0.2, -0.4]], [[-1, 0], [0, -1]]]
)
def test_matrix_logarithm_inverts_the_exponential(drift):
    slope = torch.from_numpy(scipy.linalg.expm(0.5 * np.array(drift)))
    np.testing.assert_allclose(_damped_logarithm(slope[None], 0.5)[0], drift, atol=1e-8)


def test_matching_a_long_path_recovers_its_model():
    model = small_model()
    path = states_at(model, np.uint64(0), np.arange(400_000), 0.05)
    found = match_statistics(model.basis, torch.from_numpy(path)[None], 0.05).select(0)
    for name in ("damping", "sigma", "frequency", "forcing", "mean_drift", "mean_forcing"):
        np.testing.assert_allclose(getattr(found, name), getattr(model, name), rtol=0.05, atol=0.05)
    np.testing.assert_allclose(found.equilibrium()[1], model.equilibrium()[1], rtol=0.05, atol=0.01)


@pytest.mark.slow
def test_learning_from_tracks_recovers_the_model_and_a_saved_one_filters_the_same(tmp_path):
    model = small_model((0,))
    twin = lagtorch.simulate(model, 12, duration=600, dt=0.01)
    learned = lagtorch.learn(model.basis, twin.tracks, rounds=30)  # its weakest mode is slow to settle
    np.testing.assert_allclose(learned.frequency, model.frequency, atol=0.3)
    np.testing.assert_allclose(learned.variance, model.variance, rtol=0.2)
    lagtorch.save_model(learned, tmp_path / "model.json")
    filters = {
        "exact": "exact",
        "lsm": lagtorch.make_filter("lsm", rounds=30),
        "saved": lagtorch.make_filter("lsm", model=tmp_path / "model.json"),
    }
    table = lagtorch.run_benchmark(model, filters, tracers=12, seeds=1, duration=600, dt=0.01).set_index("filter")
    assert table.rmse["saved"] == pytest.approx(table.rmse["lsm"], rel=1e-9)
    assert table.rmse["lsm"] == pytest.approx(table.rmse["exact"], abs=0.01)
    assert table.error_sigma["lsm"] < 0.15
    with pytest.raises(lagtorch.LagtorchError, match="other modes"):
        lagtorch.run_benchmark("gb", filters["saved"])


def test_free_run_of_the_true_model_is_the_truth(tmp_path):
    lagtorch.save_model(lagtorch.make_flow("gb"), tmp_path / "true.json")
    table = lagtorch.run_benchmark("gb", lagtorch.make_filter("free_run", model=tmp_path / "true.json"), duration=8)
    assert table.rmse.max() < 1e-10


def test_free_run_is_the_same_with_and_without_lsm_before_it():
    options = {"seeds": 1, "duration": 10}
    alone, after = (lagtorch.run_benchmark("gb", names, **options) for names in (["free_run"], ["lsm", "free_run"]))
    assert alone.rmse[0] == after.rmse[1]
