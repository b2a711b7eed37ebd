import numpy as np
import pandas as pd
import pytest
import torch

import lagtorch
from lagtorch.experiments import preflight
from lagtorch.experiments.problem import Problem
from lagtorch.flows.paths import states_at
from lagtorch.parallel import map_in_threads
from lagtorch.runtime import Runtime
from lagtorch.tracers.simulate import truth_key
from tests.models import small_model

SHORT = {"duration": 6, "dt": 0.02}


def test_a_seeds_truth_depends_on_neither_batch_nor_tracer_count():
    alone, among = lagtorch.simulate("regime2", 6, seed=2), lagtorch.simulate("regime2", 12, seed=1, seeds=2)
    assert torch.equal(alone.states[0], among.states[1])
    assert torch.equal(alone.tracks.positions[0], among.tracks.positions[1, :, :6])
    assert len({*alone.fingerprints, *among.fingerprints}) == 3


def test_tracers_move_with_the_flow_plus_their_own_noise():
    model = small_model()
    twin = lagtorch.simulate(model, 300, duration=5, dt=0.01, tracer_noise=0.1)
    states, positions = torch.from_numpy(states_at(model, truth_key(0), np.arange(500), 0.01)), twin.tracks.positions[0]
    left = (positions.diff(dim=0) - 0.01 * model.basis.velocity(states, positions[:-1])) / (0.1 * 0.01**0.5)
    assert left.std() == pytest.approx(1, abs=0.005)
    assert left.mean() == pytest.approx(0, abs=0.008)
    assert positions[0].std() == pytest.approx(2 * np.pi / 12**0.5, rel=0.08)


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_scores_depend_on_neither_batch_nor_other_filters(backend):
    options = {"backend": backend, **SHORT}
    filters = {"lsm": lagtorch.make_filter("lsm", rounds=1), "enkbf": "enkbf"}
    among = lagtorch.run_benchmark("regime2", filters, seeds=3, **options).query("seed == 2")
    alone = pd.concat(lagtorch.run_benchmark("regime2", [f], seed=2, seeds=1, **options) for f in filters.values())
    assert among.truth.tolist() == alone.truth.tolist()
    np.testing.assert_allclose(among[["rmse", "crps", "nees"]], alone[["rmse", "crps", "nees"]], rtol=1e-6)


class Still:
    knows = "modes"

    def init(self, context):
        return lagtorch.Estimate(context.zeros(context.basis.size))

    def step(self, state, observation):
        return state


def test_one_diverged_seed_leaves_the_rest_of_the_batch_alone():
    class Unlucky(type(lagtorch.make_filter("exact"))):
        def step(self, state, observation):
            state.covariance[1] = torch.nan
            return super().step(state, observation)

    table = lagtorch.run_benchmark("gb", {"unlucky": Unlucky(), "exact": "exact"}, seeds=3, **SHORT)
    assert table.status.tolist() == ["ok", "diverged", "ok"] + 3 * ["ok"]
    np.testing.assert_allclose(table.rmse[[0, 2]], table.rmse[[3, 5]])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"step": None}, r"lacks the method step\(self, state, observation\)"),
        ({"init": lambda self: None}, r"lacks the method init\(self, context\)"),
        ({"knows": "all"}, "knows"),
        ({"knows": "nothing"}, 'needs knows = "modes"'),
        ({"step": lambda self, state, observation: state.mean}, "must return a state"),
        (
            {"step": lambda self, state, observation: lagtorch.Estimate(state.mean.T)},
            r"mean .* \[2, 48\], not \[48, 2\]",
        ),
    ],
)
def test_a_faulty_filter_is_named_before_the_run(changes, message):
    with pytest.raises(lagtorch.LagtorchError, match=f"Faulty.*{message}"):
        lagtorch.run_benchmark("gb", type("Faulty", (Still,), changes)(), duration=1e6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"basis": None}, "basis"),
        ({"step": None}, "lacks the method step"),
        ({"init": lambda self, noise: noise[..., 1:]}, "shaped like noise"),
        ({"step": lambda self, state, dt, noise: state.mm(torch.eye(8).double())}, r"fails on shape \[2, 3, 8\]"),
    ],
)
def test_a_faulty_flow_is_named_before_the_run(changes, message):
    model = small_model()
    flow = type("Faulty", (), {"basis": model.basis, "init": model.init, "step": model.step} | changes)()
    with pytest.raises(lagtorch.LagtorchError, match=f"Faulty.*{message}"):
        lagtorch.simulate(flow)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"filters": "exact"}, "needs a linear flow"),
        ({"filters": "enkbff"}, "Did you mean enkbf"),
        ({"tracers": 0}, "tracers"),
        ({"dt": -1}, "dt must be positive"),
        ({"duration": 3}, "too short"),
        ({"duration": 1e12}, "GB of memory"),
        ({"dt": 1, "filters": "enkbf"}, "blew up"),
        ({"backend": "fast"}, "backend"),
    ],
)
def test_bad_settings_are_refused_with_the_cause(arguments, message):
    with pytest.raises(lagtorch.LagtorchError, match=message):
        lagtorch.run_benchmark("regime2", **arguments)


def test_seeds_are_split_to_fit_memory(monkeypatch):
    problem = Problem(lagtorch.make_flow("regime2"), 100, 400, 0.001, 0.25)  # 640 MB of tracks a seed
    monkeypatch.setattr("lagtorch.machine.available_memory", lambda device: 2.5e9)
    assert preflight.plan_batches(problem, {}, range(4), Runtime(threads=8)) == [[0, 1, 2], [3]]
    assert preflight.plan_batches(problem, {}, range(2), Runtime(threads=8), jobs=2) == [[0], [1]]


def test_an_error_in_one_thread_stops_the_others():
    def work(item, report):
        while not item:
            report(0.5)
        raise KeyError(item)

    with pytest.raises(KeyError):
        map_in_threads(work, [0, 1], threads=2)
