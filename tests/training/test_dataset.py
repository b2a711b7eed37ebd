import pickle
from itertools import islice

import pytest
import torch
from torch.utils.data import DataLoader

import lagtorch
from tests.training.small import LINEAR, TURBULENT, linear_flow, tiny_turbulence


def first_states(samples, count):
    return [tuple(sample["states"][0].tolist()) for sample in islice(samples, count)]


def test_a_sample_has_the_shapes_and_the_precision_of_its_experiment():
    sample = next(iter(lagtorch.TwinDataset("few_tracers", window=4, duration=3.4, mix=1)))
    assert {name: list(tensor.shape) for name, tensor in sample.items()} == {
        "times": [5],
        "fixes": [5, 64, 2],
        "states": [5, 3696],
    }
    assert sample["states"].dtype == torch.float32
    assert sample["times"].diff().tolist() == pytest.approx([0.04] * 4, abs=1e-6)


@pytest.mark.parametrize("fix_loss", [0.0, 0.2], ids=["by the forward model", "as a benchmark simulates"])
def test_the_fixes_follow_the_states_but_for_the_stated_noise(fix_loss):
    settings = {"tracers": 200, "dt": 0.02, "duration": 3.4, "fix_interval": 0.04, "fix_loss": fix_loss}
    data = lagtorch.TwinDataset(tiny_turbulence(), window=None, mix=1, **settings)
    _, fixes, states = next(iter(data)).values()
    ends, places = data.flow.carry(states[:-1], fixes[:-1].nan_to_num(), 0.02, 2)
    misses = (fixes[1:] - places)[fixes[:-1].isfinite() & fixes[1:].isfinite()]
    assert torch.allclose(ends, states[1:], atol=1e-5)
    assert float(misses.square().mean()) == pytest.approx(0.1**2 * 0.04 + 2 * 0.01**2, rel=0.05)
    assert float(fixes.isnan().double().mean()) == pytest.approx(fix_loss, abs=0.02)


@pytest.mark.parametrize(("make_flow", "settings"), [(linear_flow, LINEAR), (tiny_turbulence, TURBULENT)])
@pytest.mark.parametrize("seed", [0, 1000])
def test_no_seed_gives_the_truth_of_a_benchmark(make_flow, settings, seed):
    flow = make_flow()
    scored = lagtorch.simulate(flow, seed=seed, **settings).states[0, 0]
    for sample in islice(lagtorch.TwinDataset(flow, window=None, seed=seed, mix=1, **settings), 3):
        assert (sample["states"][0] - scored).norm() > 0.1 * scored.norm()


def test_the_stream_is_endless_and_repeats_only_with_its_seed():
    data = lagtorch.TwinDataset(linear_flow(), window=20, mix=2, **LINEAR)
    states = first_states(data, 20)  # a record holds three windows
    assert len(set(states)) == 20
    assert first_states(pickle.loads(pickle.dumps(data)), 20) == states
    assert not set(first_states(lagtorch.TwinDataset(linear_flow(), window=20, seed=1, **LINEAR), 20)) & set(states)


@pytest.mark.filterwarnings("ignore:.*(fork|worker processes)")
def test_workers_and_ranks_have_records_of_their_own(monkeypatch):
    states = []
    for rank in "01":
        monkeypatch.setenv("RANK", rank)
        data = lagtorch.TwinDataset(linear_flow(), window=None, mix=1, **LINEAR)
        next(iter(data))  # the workers inherit the compiled kernels
        states += first_states(DataLoader(data, batch_size=None, num_workers=2), 4)
    assert len(set(states)) == 8


def test_tracers_that_are_replaced_have_identities():
    sample = next(iter(lagtorch.TwinDataset(linear_flow(), window=None, mix=1, lifetime=1, **LINEAR)))
    assert sample["identities"].shape == sample["fixes"].shape[:2]
    assert sample["identities"].diff(dim=0).any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"window": 61}, "longer than a record's 60"), ({"window": 0}, "window"), ({"tracer": 3}, "Did you mean tracers")],
)
def test_a_mistake_is_named(arguments, message):
    with pytest.raises(lagtorch.LagtorchError, match=message):
        lagtorch.TwinDataset(linear_flow(), **LINEAR | arguments)
