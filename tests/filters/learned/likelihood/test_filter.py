import json
from dataclasses import replace

import pytest
import torch

from lagtorch import api, catalog
from lagtorch.errors import LagtorchError
from lagtorch.experiments.evaluate import evaluate
from lagtorch.filters.learned.likelihood.filter import LikelihoodLSM
from lagtorch.flows.model_file import save_model
from lagtorch.runtime import Runtime
from lagtorch.tracers.tracks import Tracks
from tests.filters.learned.small_problems import ragged_tracks, small_basis


@pytest.fixture(scope="module")
def twin():
    return api.simulate(catalog.make_flow("gb", max_wavenumber=1), seed=1000, duration=100, dt=0.01)


def outcome(filter, twin):
    return evaluate(filter, twin, Runtime("cpu", threads=1))[0]


@pytest.mark.slow
def test_its_model_is_likelier_than_the_sampled_one_and_the_true_one(twin):
    fitted, sampled, true = (
        api.run_filter(filter, twin.tracks, twin.problem.flow).log_likelihood[0, -1]
        for filter in ("lsm_ml", "lsm", "exact")
    )
    # Twice the gain over the truth is chi-squared, with five degrees of freedom for each of the four modes.
    assert fitted > sampled and 2 < fitted - true < 25


def test_it_recovers_a_misstated_tracer_noise_and_saves_it(twin, tmp_path):
    misstated = replace(twin, tracks=Tracks(twin.tracks.times, twin.tracks.positions, noise=1.0))
    learned = outcome(LikelihoodLSM(learn_noise=True), misstated)
    assert learned.model["tracer_noise"] == pytest.approx(0.25, rel=0.02)
    assert learned.scores["error_sigma"] < 0.1 and 0.8 < learned.scores["nees"] < 1.2
    path = tmp_path / "model.json"
    path.write_text(json.dumps(learned.model))
    assert outcome(LikelihoodLSM(learn_noise=True, model=str(path)), misstated).scores == pytest.approx(learned.scores)
    assert outcome(catalog.make_filter("lsm", model=str(path)), twin).scores["rmse"] == pytest.approx(
        learned.scores["rmse"], rel=0.01
    )


def test_torch_learns_what_the_kernels_learn():
    filter, inputs = LikelihoodLSM(rounds=3, learn_noise=True), (ragged_tracks(40, batch=2), small_basis((0, 1)))
    fused, plain = (api.run_filter(filter, *inputs, backend=backend) for backend in ("fused", "torch"))
    torch.testing.assert_close(fused.mean, plain.mean, rtol=1e-5, atol=1e-5)
    torch.testing.assert_close(fused.log_likelihood, plain.log_likelihood, rtol=1e-5, atol=1e-5)


def test_a_file_without_a_noise_cannot_supply_one(twin, tmp_path):
    save_model(twin.problem.flow, tmp_path / "model.json")
    with pytest.raises(LagtorchError, match="lacks 'tracer_noise'"):
        LikelihoodLSM(learn_noise=True, model=str(tmp_path / "model.json"))


@pytest.mark.slow
def test_full_size_fit_is_no_worse_than_sampling():
    table = api.run_benchmark("estimation", ["lsm", "lsm_ml"], seeds=1).set_index("filter")
    assert table.rmse["lsm_ml"] < table.rmse["lsm"] + 0.005
    assert table.error_sigma["lsm_ml"] < table.error_sigma["lsm"]
