"""The whole benchmark on two-layer turbulence, with a small grid but for the slow tests."""

import itertools

import pytest
import torch

import lagtorch
from lagtorch.experiments import truth_cache
from lagtorch.experiments.evaluate import evaluate
from lagtorch.experiments.problem import Problem
from lagtorch.experiments.truth_cache import TruthCache
from lagtorch.experiments.twin import simulate_twin
from lagtorch.flows import quasigeostrophic
from lagtorch.runtime import Runtime

SMALL = {"max_wavenumber": 5, "deformation_wavenumber": 4.0, "beta": 4.0, "drag": 1.0, "topography": 5.0}
CPU = Runtime("cpu", threads=1)


def small_problem(tracers=20, **settings):
    flow = lagtorch.make_flow("qg", **SMALL, viscosity=2e-6, spin_up=8.0, dt=0.02)
    return Problem.with_defaults(flow, tracers, duration=5, fix_interval=0.08, **settings)


@pytest.fixture(scope="module")
def twin():
    return simulate_twin(small_problem(), [0], CPU)


def test_filters_recover_both_layers_from_tracers_in_the_upper(twin, monkeypatch):
    monkeypatch.setattr(quasigeostrophic, "CLIMATE_DURATION", 30.0)
    filters = {
        "denkf": {"members": 30, "radius": 4.0, "inflation": 1.03},
        "lsm_climate": {"max_wavenumber": 3},
        "climatology": {},
    }
    runtimes = {"denkf": CPU, "lsm_climate": Runtime("cpu", backend="torch"), "climatology": CPU}
    outcomes = [evaluate(lagtorch.make_filter(name, **filters[name]), twin, runtimes[name])[0] for name in filters]
    assert outcomes[0].backend == "fused"
    for name in ("rmse", "rmse_lower", "rmse_psi"):
        ensemble, linear, climate = (outcome.scores[name] for outcome in outcomes)
        assert ensemble < linear < climate
    assert outcomes[0].scores["corr"] > 0.8


def test_the_back_ends_and_devices_agree(twin, gpu):
    filter = lagtorch.make_filter("denkf", members=6, radius=3.0)
    fused, on_gpu = (
        lagtorch.run_filter(filter, twin.tracks, twin.problem.flow, at=0.16, **runtime).mean.cpu()
        for runtime in ({"device": "cpu", "backend": "fused"}, {"device": "cuda"})
    )
    torch.testing.assert_close(on_gpu, fused)


def test_a_cached_truth_is_the_same_and_serves_only_its_own_settings(tmp_path, monkeypatch):
    monkeypatch.setattr(truth_cache, "working_clock", itertools.count(0, 60).__next__)
    cache = TruthCache(tmp_path, "flow")
    settings = [{"lifetime": 1.0}, {"lifetime": 1.0, "release": "line"}, {"lifetime": 1.0}]
    made, other, read = (simulate_twin(small_problem(2, **some), [0], CPU, cache=cache) for some in settings)
    assert len(list(tmp_path.glob("*.npz"))) == 2
    assert made.fingerprints == read.fingerprints != other.fingerprints
    assert torch.equal(made.tracks.positions, read.tracks.positions)
    assert torch.equal(made.tracks.identities, read.tracks.identities)


@pytest.mark.parametrize("name", ["ekf", "lsm", "lsm_climate"])
def test_a_covariance_of_the_whole_flow_is_refused(name):
    with pytest.raises(lagtorch.LagtorchError, match=r"covariance of [\d,]+ x .* max_wavenumber"):
        lagtorch.run_benchmark(lagtorch.make_flow("qg"), name)


@pytest.mark.slow
def test_a_localised_ensemble_follows_qg_and_knows_its_error():
    filter = lagtorch.make_filter("denkf", members=40, shear=True, radius=2.0, inflation=1.028)
    (row,) = lagtorch.run_benchmark("qg", {"denkf": filter}, tracers=128, seeds=1, dtype="float32").itertuples()
    assert row.rmse < 0.27
    assert 0.85 < row.spread_skill < 1.2
