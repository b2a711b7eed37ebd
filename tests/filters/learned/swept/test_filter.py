import json
from pathlib import Path

import numpy as np
import pytest
import torch

from lagtorch import api, catalog
from lagtorch.errors import LagtorchError
from lagtorch.experiments.evaluate import evaluate
from lagtorch.filters.learned.swept.filter import SweptLSM
from lagtorch.filters.learned.swept.model import SweptModel, load_swept_model
from lagtorch.flows.linear import LinearModel
from lagtorch.runtime import Runtime
from lagtorch.tracers.tracks import Tracks
from tests.filters.learned.small_problems import MEAN_AXES, context_for, ragged_tracks, small_basis

SAMPLE = Path(__file__).parents[3] / "fixtures" / "swept_model_v1.json"


def write(tmp_path, content):
    path = tmp_path / "model.json"
    path.write_text(json.dumps(content))
    return str(path)


def random_model(basis):
    random, n = np.random.default_rng(0), basis.size
    generator = random.normal(size=(n, n)) / 2 - np.eye(n)
    return SweptModel(basis, generator, random.normal(size=n), random.uniform(0.1, 1, n), np.ones(n), np.eye(n))


def outcome(name, twin, **options):
    return evaluate(catalog.make_filter(name, **options), twin, Runtime("cpu", threads=1))[0]


@pytest.fixture(scope="module")
def regime2():
    twin = api.simulate("regime2", seed=1000, duration=200, dt=0.002)
    return twin, outcome("lsm_swept", twin)


def test_it_beats_lsm_with_honest_uncertainty(regime2):
    twin, swept = regime2
    assert swept.scores["rmse"] < 0.7 * outcome("lsm", twin).scores["rmse"]
    assert 0.7 < swept.scores["nees"] < 1.5


def test_it_recovers_the_topographic_drag(regime2):
    generator = np.array(regime2[1].model["generator"])
    # du = 2 k Im(h_k conj(psi_k)), with h_1 = (1 - i) / 2 and h_2 = h_1 / 2; psi_k turns at beta / k.
    np.testing.assert_allclose(generator[0, 1:5], -1, atol=0.15)
    np.testing.assert_allclose([generator[2, 1], generator[4, 3]], [2, 1], atol=0.15)
    assert np.count_nonzero(generator) < 60


def test_a_saved_model_gives_the_same_scores(regime2, tmp_path):
    twin, learned = regime2
    again = outcome("lsm_swept", twin, model=write(tmp_path, learned.model))
    assert again.scores == pytest.approx(learned.scores, rel=1e-12)
    assert again.model is None


def test_it_invents_no_couplings_in_a_diagonal_flow():
    twin = api.simulate(catalog.make_flow("gb", max_wavenumber=1), seed=1000, duration=100, dt=0.005)
    swept = outcome("lsm_swept", twin)
    assert np.count_nonzero(swept.model["generator"]) <= 16 + 8
    assert swept.scores["rmse"] < outcome("exact", twin).scores["rmse"] + 0.01


def test_without_a_mean_flow_it_is_the_exact_filter(tmp_path):
    basis, tracks = small_basis(()), ragged_tracks(even=False)
    linear = LinearModel(basis, damping=0.7, sigma=1.2, frequency=2.0, forcing=0.3 - 0.5j)
    generator, equilibrium = (
        np.kron(np.eye(3), [[-0.7, -2], [2, -0.7]]),
        [part.numpy() for part in linear.equilibrium()],
    )
    model = SweptModel(basis, generator, np.tile([0.3, -0.5], 3), np.full(6, 1.2**2 / 2), *equilibrium)
    swept = api.run_filter(SweptLSM(model=write(tmp_path, model.to_json())), tracks, basis)
    exact = api.run_filter("exact", tracks, linear)
    torch.testing.assert_close([swept.mean, swept.covariance], [exact.mean, exact.covariance])


@pytest.mark.parametrize("mean_axes", MEAN_AXES)
@pytest.mark.parametrize("even, midpoint", [(True, False), (False, True)])
def test_fused_steps_equal_torch(mean_axes, even, midpoint, tmp_path):
    basis, tracks = small_basis(mean_axes), ragged_tracks(batch=2, even=even, midpoint=midpoint)
    filter = SweptLSM(model=write(tmp_path, random_model(basis).to_json()))
    fused, plain = (api.run_filter(filter, tracks, basis, backend=backend) for backend in ("fused", "torch"))
    torch.testing.assert_close([fused.mean, fused.covariance], [plain.mean, plain.covariance], rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("backend", ["torch", pytest.param("fused", marks=pytest.mark.slow)])
def test_single_precision_follows_double(backend, tmp_path):
    basis, tracks = small_basis((0, 1)), ragged_tracks()
    filter = SweptLSM(model=write(tmp_path, random_model(basis).to_json()))
    single, double = (api.run_filter(filter, tracks, basis, backend=backend, dtype=d) for d in ("float32", "float64"))
    assert single.mean.dtype == torch.float32
    torch.testing.assert_close(single.mean.double(), double.mean, rtol=0, atol=1e-3)


def test_torch_learns_what_the_kernels_learn():
    basis, tracks = small_basis((0, 1)), ragged_tracks(steps=60, batch=2)
    filter = SweptLSM(rounds=3, penalty=0.1)
    fused, plain = (api.run_filter(filter, tracks, basis, backend=backend) for backend in ("fused", "torch"))
    torch.testing.assert_close(fused.mean, plain.mean, rtol=1e-6, atol=1e-7)
    assert not torch.allclose(fused.mean, api.run_filter(SweptLSM(rounds=0), tracks, basis).mean, atol=1e-3)


def test_on_three_displacements_the_back_ends_agree_until_a_covariance_blows_up():
    """The next round starts from a model whose covariance reaches 1e6, and rounding then steers the search."""
    twin = api.simulate("regime2", 1, seed=1, duration=8, fix_interval=0.2, fix_error=0.05, fix_loss=0.9)
    record = twin.training_tracks(Runtime("cpu"))
    learned = []
    for backend in ("fused", "torch"):
        filter = SweptLSM(rounds=1)
        filter.init(context_for(record, backend, twin.basis))
        learned.append(filter.models[0][1:4])
    torch.testing.assert_close(*learned, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("name", [pytest.param("lsm_swept", marks=pytest.mark.slow), "lsm_ml"])
def test_a_gpu_learns_what_the_cpu_learns(name, gpu):
    filter = catalog.make_filter(name, rounds=1)
    inputs = ragged_tracks(steps=12), small_basis((0, 1))
    on_gpu, on_cpu = (api.run_filter(filter, *inputs, at=0.24, device=device).mean for device in ("cuda", "cpu"))
    assert on_gpu.device == gpu
    torch.testing.assert_close(on_gpu.cpu(), on_cpu, rtol=1e-5, atol=1e-6)


def test_the_first_file_format_still_opens():
    model = load_swept_model(SAMPLE)
    assert model.basis == catalog.make_flow("regime2").basis.truncated(2)
    stored = json.loads(SAMPLE.read_text())
    assert model.to_json() == stored | {"version": 2, "basis": stored["basis"] | {"layers": [0, 0]}}


def test_the_second_file_format_opens_with_its_layers():
    sample = SAMPLE.with_name("swept_model_v2.json")
    model = load_swept_model(sample)
    assert model.basis.layers.tolist() == [0, 1]
    assert model.to_json() == json.loads(sample.read_text())


@pytest.mark.parametrize(
    "change, message",
    [
        ({"format": "lagtorch linear model"}, "does not hold a lagtorch swept model"),
        ({"version": 3}, "newer lagtorch"),
        ({"generator": [[1.0]]}, "generator must be 5 x 5 finite"),
        ({"forcing": [None] * 5}, "forcing must be 5 finite"),
        ({"diffusion": [-1] * 5}, "must not be negative"),
        ({"covariance": np.zeros((5, 5)).tolist()}, "positive definite"),
    ],
)
def test_a_bad_file_is_refused(change, message, tmp_path):
    with pytest.raises(LagtorchError, match=message):
        SweptLSM(model=write(tmp_path, json.loads(SAMPLE.read_text()) | change))


def test_a_model_of_other_modes_is_refused():
    with pytest.raises(LagtorchError, match="other modes"):
        api.run_filter(SweptLSM(model=str(SAMPLE)), ragged_tracks(), "regime2")


@pytest.mark.parametrize("option", [{"interval": 0}, {"rounds": -1}, {"penalty": "high"}, {"max_wavenumber": 0}])
def test_a_bad_option_is_named(option):
    with pytest.raises(LagtorchError, match=next(iter(option))):
        SweptLSM(**option)


@pytest.mark.parametrize(
    "times, positions, message",
    [
        ([0, 1, 2], np.full((3, 1, 2), np.nan), "nothing to learn"),
        ([0, 0.01, 0.02, 1e9, 1e9 + 0.01], np.ones((5, 1, 2)), "GB"),
    ],
)
def test_hopeless_tracks_are_refused(times, positions, message):
    with pytest.raises(LagtorchError, match=message):
        api.run_filter("lsm_swept", Tracks(times, positions), "regime2")


@pytest.mark.slow
@pytest.mark.parametrize("regime", ["regime1", "regime2"])
def test_full_size_scores(regime):
    table = api.run_benchmark(regime, ["lsm", "lsm_swept"], seeds=8).set_index(["filter", "seed"])
    assert table.rmse["lsm_swept"].mean() < 0.16 and table.nees["lsm_swept"].mean() < 1.3
    assert (table.rmse["lsm_swept"] < table.rmse["lsm"]).all()


@pytest.mark.slow
def test_it_loses_nothing_on_gb():
    rmse = api.run_benchmark("gb", ["lsm", "lsm_swept"], seeds=2).groupby("filter").rmse.mean()
    assert abs(rmse["lsm_swept"] - rmse["lsm"]) < 0.03
