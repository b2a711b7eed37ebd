"""Options of the flow that an ensemble learns, with their score and their figure."""

import dataclasses
import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import lagtorch
from lagtorch import LagtorchError, Tracks, make_filter, make_flow, run_filter
from lagtorch.figures.learning.options import learned_options
from lagtorch.figures.stored import stored_tables
from lagtorch.figures.style import theme
from lagtorch.results.store import Store

SETTINGS = {"duration": 5, "dt": 0.05, "fix_interval": 0.1, "tracer_noise": 0.02, "seed": 1000}


class Current:
    """A user's flow: a uniform current that relaxes to `target`, so that the tracks give `target` away."""

    basis = lagtorch.Basis([], [], mean_axes=(0, 1))

    def __init__(self, target=(1.0, -2.0), rate=5.0):
        self.target = torch.tensor(target, dtype=torch.float64)
        self.rate = rate

    def init(self, noise):
        return noise

    def step(self, state, dt, noise):
        rate = torch.as_tensor(self.rate)[..., None]
        return state + dt * rate * (self.target - state) + 0.05 * dt**0.5 * noise


@pytest.fixture(scope="module")
def twin():
    return lagtorch.simulate(Current(), 4, **SETTINGS)


def learn(tracks, name="denkf", options=(), **keywords):
    filter = make_filter(name, **{"members": 20, "learn": ["target"]} | dict(options))
    return run_filter(filter, tracks, Current(target=(1.4, -1.3)), **keywords)


@pytest.mark.parametrize(
    ("name", "options"),
    [("denkf", {}), ("etkf", {"rotation": True}), ("enkf", {"passes": 2}), ("enks", {"lag": 0.3, "rotation": True})],
)
def test_a_list_of_a_users_flow_is_learned(twin, name, options):
    found = learn(twin.tracks, name, options, at=[0, 5])
    assert found.parameters["target"].shape == (1, 2, 20, 2)
    first, last = found.parameters["target"][0]
    assert_close(first.abs().log().mean(0).exp().tolist(), [1.4, 1.3])
    assert_close(last.mean(0).tolist(), [1.0, -2.0], rtol=0.08, atol=0)


def test_a_smoothers_members_keep_their_own_values_through_rotations(twin):
    """Before any value is corrected, a member's value and its past current belong together, however they are mixed."""
    tracks = Tracks(twin.tracks.times[:9], twin.tracks.positions[:, :9], noise=1e4, sparse=True)
    found = learn(tracks, "enks", {"rotation": True, "dt": 0.05}, at=[0.6], initial=torch.zeros(20, 2))
    assert np.corrcoef(found.ensemble[0, 0, :, 0], found.parameters["target"][0, 0, :, 0])[0, 1] > 0.9


def test_a_run_that_goes_on_keeps_what_it_has_learned(twin):
    first = learn(twin.tracks, at=[5])
    second = learn(twin.tracks, at=[0], initial=first.at(-1), options={"learn": ["rate", "target"]})
    assert_close(second.parameters["target"], first.parameters["target"])
    assert_close(second.parameters["rate"].log().mean().item(), math.log(5))


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_a_built_in_flow_gives_each_member_the_path_of_its_own_values(backend):
    flow = make_flow("regime2", noise_u=0.0, noise_large=[0.0, 0.0], noise_small=0.0)
    tracks = Tracks([0, 0.1], np.ones((2, 1, 2)), noise=1e8, sparse=True)
    filter = make_filter("denkf", members=3, dt=0.01, learn=["topography", "beta"])
    found = run_filter(filter, tracks, flow, backend=backend)
    values = {name: values[0, 0, 2].tolist() for name, values in found.parameters.items()}
    alone = make_flow("regime2", noise_u=0.0, noise_large=[0.0, 0.0], noise_small=0.0, **values)
    expected, _ = alone.carry(found.ensemble[0, 0, 2], torch.zeros(0, 2).double(), 0.01, 10)
    assert_close(found.ensemble[0, 1, 2], expected)


@pytest.mark.parametrize(
    ("flow", "names", "message"),
    [
        ("regime2", ["bta"], "no option to learn named.*bta.*beta"),
        ("qg", ["max_wavenumber"], "no option to learn named"),
        (Current(rate=0.0), ["rate"], "which is 0"),
    ],
)
def test_an_option_that_cannot_be_learned_is_refused_before_any_work(flow, names, message, monkeypatch):
    monkeypatch.setattr("lagtorch.experiments.run.simulate_twin", pytest.fail)
    with pytest.raises(LagtorchError, match=message):
        lagtorch.run_benchmark(flow, make_filter("denkf", learn=names))


def test_the_score_is_the_rms_logarithm_at_the_last_scored_time(twin):
    found = learn(twin.tracks, at=twin.scored_times, keep_members=False)

    def error(**last):
        wrong = {name: torch.ones(1, 3, 20, *np.shape(value), dtype=torch.float64) for name, value in last.items()}
        for name, value in last.items():
            wrong[name][:, -1] = torch.tensor(value, dtype=torch.float64)
        return lagtorch.score(dataclasses.replace(found, parameters=wrong), twin).get("error_parameters")

    expected = math.sqrt((math.log(2) ** 2 + math.log(0.8) ** 2 + 0) / 3)
    assert error(target=[2.0, -1.6], rate=5.0)[0] == pytest.approx(expected)
    assert error(target=[1.0, 2.0]) is None
    assert error() is None


def test_a_benchmark_stores_the_score_and_draws_what_a_posterior_holds(tmp_path):
    settings = SETTINGS | {"tracers": 4, "seeds": 1}
    filters = {"learns": make_filter("denkf", members=10, learn=["topography", "beta"]), "tracer_mean": "tracer_mean"}
    table = lagtorch.run_benchmark("regime2", filters, **settings, assumed={"beta": 3.0}, results_dir=str(tmp_path))
    twin = lagtorch.simulate("regime2", **settings)
    found = run_filter(filters["learns"], twin.tracks, make_flow("regime2", beta=3.0), seed=1000)
    errors = table.set_index("filter").error_parameters
    assert errors["learns"] == pytest.approx(lagtorch.score(found, twin).error_parameters[0])
    assert math.isnan(errors["tracer_mean"])

    store = Store(tmp_path)
    with theme():
        (chart,) = learned_options(*stored_tables(store, store.records()))
    panels = {axes.get_title(): axes for axes in chart.content.axes}
    assert list(panels) == ["topography[0]", "topography[1]", "beta"]
    truth, mean = panels["beta"].lines
    assert truth.get_ydata()[0] == 2
    assert_close(mean.get_xdata()[[0, -1]].tolist(), [0.0, 5.0])
    beta = found.parameters["beta"][0]
    assert_close(mean.get_ydata()[[0, -1]], beta[[0, -1]].mean(1).float().numpy())
    band = panels["beta"].collections[0].get_paths()[0].vertices
    assert np.ptp(band[band[:, 0] == 5, 1]) == pytest.approx(4 * beta[-1].std().item(), rel=1e-4)
