"""The column `model_runs`, against counts that follow from each filter's definition."""

import math

import pytest
import torch

import lagtorch
from lagtorch.filters.ensemble.denkf import DEnKF
from lagtorch.filters.ensemble.enkbf import EnKBF
from lagtorch.filters.ensemble.enks import EnKS
from lagtorch.filters.nonlinear.particle import ParticleFilter
from lagtorch.flows.plugins import with_protocol
from lagtorch.results.store import Store

SIZE = lagtorch.make_flow("regime2").basis.size
DT = 0.005
# The last scored time, 0.3, is neither a fix nor the end of the record.
BRIEF = {"spin_up": 0.0, "first_score": 0.1, "score_interval": 0.1}
SPARSE = {"fix_interval": 0.04}


@pytest.fixture
def counts(monkeypatch):
    """Run one filter on two seeds of a brief record, and give the set of its counts."""
    monkeypatch.setattr("lagtorch.flows.base.CLIMATE_SPIN_UP", 0.1)
    monkeypatch.setattr("lagtorch.flows.base.CLIMATE_DURATION", 1.0)

    def run(filter, flow="regime2", **settings):
        brief = with_protocol(lagtorch.make_flow(flow), **BRIEF)
        table = lagtorch.run_benchmark(brief, filter, tracers=3, seeds=2, duration=0.38, dt=DT, **settings)
        assert set(table["status"]) == {"ok"}
        return {None if math.isnan(count) else count for count in table["model_runs"]}

    return run


class Stepper(lagtorch.Filter):
    """Steps three states, after a spin-up of its own."""

    knows = "equations"

    def init(self, context):
        self.flow = context.flow
        self.quiet = context.zeros(3, context.basis.size)
        self.flow.step(self.quiet, context.dt, self.quiet)
        return lagtorch.Estimate(context.zeros(context.basis.size))

    def step(self, state, observation):
        states = self.flow.step(state.mean[:, None] + self.quiet, observation.dt, self.quiet)
        return lagtorch.Estimate(states.mean(1))


class EveryFourth(Stepper):
    """Steps the flow at one step in four, by a branch that no compiled loop can hold."""

    def init(self, context):
        self.taken = torch.tensor(0)
        return super().init(context)

    def step(self, state, observation):
        self.taken = self.taken + 1
        return super().step(state, observation) if self.taken % 4 == 0 else state


class WithGradient(Stepper):
    def step(self, state, observation):
        with torch.enable_grad():
            start = state.mean.clone().requires_grad_()
            self.flow.step(start, observation.dt, self.quiet[:, 0]).sum().backward()
        return state


class WithLinearModel(Stepper):
    def init(self, context):
        self.flow = lagtorch.make_flow("gb")
        self.quiet = context.zeros(self.flow.basis.size)
        return lagtorch.Estimate(context.zeros(context.basis.size))

    def step(self, state, observation):
        self.flow.step(self.quiet, observation.dt, self.quiet)
        return state


@pytest.mark.parametrize("settings", [{}, SPARSE | {"lead": 0.03}], ids=["dense", "sparse"])
@pytest.mark.parametrize("backend", ["fused", "torch"])
@pytest.mark.parametrize(
    ("filter", "expected"), [(EnKBF(members=7), 7), ("ekf", 1 + SIZE), (ParticleFilter(4, DT), 4 * SIZE)]
)
def test_step_by_step_filters_cost_the_same_on_any_back_end(counts, filter, expected, backend, settings):
    assert counts(filter, backend=backend, **settings) == {expected}


@pytest.mark.parametrize(
    ("filter", "expected"), [(DEnKF(members=8), 8), (DEnKF(members=8, dt=2 * DT), 4), (EnKS(members=8, lag=0.05), 8)]
)
def test_an_ensemble_costs_its_members_as_far_as_it_has_filtered(counts, filter, expected):
    assert counts(filter, **SPARSE) == {expected}


@pytest.mark.parametrize(("filter", "expected"), [(Stepper(), 3), (WithGradient(), 3), (WithLinearModel(), None)])
def test_a_users_filter_is_counted(counts, filter, expected):
    assert counts(filter, **SPARSE, lead=0.03) == {expected}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("filter", "expected"),
    [(Stepper(), 3), (EveryFourth(), 0.75), (EnKBF(7), 7), ("ekf", 1 + SIZE), (ParticleFilter(4, DT), 4 * SIZE)],
)
def test_compiling_changes_no_count(counts, filter, expected):
    assert counts(filter, backend="compile") == {expected}


def test_only_filters_that_step_the_equations_have_a_count(counts):
    assert counts("climatology") == counts("exact", "gb") == counts("ekf", "gb") == {None}
    assert counts(Stepper(), "gb") == {3}


def test_the_count_is_stored(tmp_path):
    settings = {"tracers": 2, "seeds": 1, "duration": 5, "dt": 0.05, "results_dir": tmp_path}
    lagtorch.run_benchmark("gb", ["enkbf", "exact"], **settings)
    stored = {record.filter: record.model_runs for record in Store(tmp_path).records()}
    assert stored == {"enkbf": lagtorch.make_filter("enkbf").members, "exact": None}
