"""Filters that correct an interval's causes and forecast it again."""

import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import lagtorch
from examples.flipping_jet import FlippingJet
from examples.half_gain import HalfGain
from lagtorch import LagtorchError, Tracks, make_filter, make_flow
from tests.filters.ensemble.test_cycle import NAMES, UniformFlow, members_at, small_filter
from tests.models import ragged_tracks, small_model

EVERY_OPTION = {"inflation": 1.05, "relaxation": 0.2, "rotation": True, "shear": True, "shared_error": True}


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("etkf", {"passes": 1}),
        ("etkf", {"passes": 3, "window": 4}),
        ("enkf", {"passes": 3}),
        ("eakf", {"passes": 2, "window": 2}),
        ("enks", {"passes": 2, "window": 3, "lag": 0.3}),
    ],
)
def test_on_a_linear_flow_any_passes_give_the_exact_posterior(name, options):
    """The tracers have clocks of their own, and one is replaced."""
    case = UniformFlow()
    steps = [0, 5, 8, 13, 14, 18, 24]
    filter = make_filter(name, members=8000, dt=case.dt, **options)
    members = members_at(filter, case.model, case.tracks, np.array(steps) * case.dt, "fused")[:, 0]
    lag = round(options.get("lag", 0) / case.dt)
    means, variances = zip(*(case.condition(step, step + lag) for step in steps), strict=True)
    assert members.mean(1).numpy() == pytest.approx(np.array(means), abs=0.07)
    assert members.var(1).mean(-1).numpy() == pytest.approx(variances, rel=0.06)


def test_a_users_analysis_becomes_an_iterative_filter():
    options = {"members": 10, "dt": 0.02, "passes": 2, "window": 2} | EVERY_OPTION
    problem = (FlippingJet(), ragged_tracks(6, batch=2), [0.1, 0.15])
    assert_close(members_at(HalfGain(**options), *problem), members_at(make_filter("denkf", **options), *problem))


@pytest.mark.parametrize(("local", "plain"), [("letkf", "etkf"), ("denkf", "denkf"), ("eakf", "eakf")])
def test_passes_with_an_endless_radius_are_those_with_none(local, plain):
    options = {"passes": 2, "window": 2, "inflation": 1.1}
    problem = (small_model(), ragged_tracks(6), [0.15])
    expected = members_at(small_filter(plain, **options), *problem)
    assert_close(members_at(small_filter(local, radius=math.inf, **options), *problem), expected)


def test_localised_passes_leave_the_flow_far_from_the_tracers_alone():
    flow = make_flow("gb", max_wavenumber=6)
    tracks = Tracks([0, 0.02], np.array([[[3.1, 3.1]], [[3.3, 3.1]]]), noise=0.1)

    def velocity(tracks):
        members = members_at(small_filter("denkf", radius=1.5, passes=2, dt=0.01), flow, tracks, [0.02], "fused")
        return flow.basis.to_grid(members[0, 0].mean(0)).view(14, 14)

    change = (velocity(tracks) - velocity(Tracks([0, 0.02], [[[3.1, 3.1]], [[math.nan] * 2]]))).abs()
    assert change[:2, :2].max() < 0.03 * change[6:9, 6:9].max()


TURBULENCE = make_flow("qg", max_wavenumber=5, viscosity=1e-5, spin_up=0.1)


@pytest.mark.parametrize(("name", "flow"), [("enks", make_flow("regime2")), ("denkf", TURBULENCE)])
def test_passes_depend_on_neither_the_back_end_nor_the_batch_nor_the_wanted_times(name, flow):
    tracks = ragged_tracks(5, batch=2)
    filter = small_filter(name, members=5, passes=2, window=2, radius=2.5, local_inflation=True, **EVERY_OPTION)
    times = np.linspace(0, tracks.times[-1].item(), 6)
    together = members_at(filter, flow, tracks, times, "fused", lead=0.05)
    alone = members_at(filter, flow, tracks.select([1]), times[[2, 5]], "torch", seeds=[1])
    assert_close(alone, together[[2, 5], 1:], rtol=0, atol=1e-9)


@pytest.mark.parametrize("name", NAMES)
def test_passes_read_nothing_back_from_the_device(name):
    radius = None if name == "etkf" else 2.5
    filter = small_filter(name, members=3, dt=1, passes=1, window=2, radius=radius, **EVERY_OPTION)
    assert members_at(filter, make_flow("regime2"), ragged_tracks(3), [0.06], device=torch.device("meta")).is_meta


def test_gradients_pass_through_the_passes():
    filter = small_filter("enkf", members=5, passes=2, window=2, **EVERY_OPTION)

    def size(damping):
        flow = small_model().replace(damping=damping)
        return members_at(filter, flow, ragged_tracks(3), [0.1], "fused").square().sum()

    assert torch.autograd.gradcheck(size, torch.tensor(0.7, dtype=torch.float64, requires_grad=True))


def test_each_pass_costs_a_run_of_each_member_over_the_window():
    filters = {"one": HalfGain(members=8, passes=3), "two": HalfGain(members=8, passes=1, window=2)}
    scores = lagtorch.run_benchmark("sparse", filters, duration=5, seeds=1, seed=1000)
    # The first of the 25 intervals has none before it.
    assert scores.model_runs.tolist() == pytest.approx([8 * 4, 8 * 3 - 8 / 25])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"passes": -1}, "passes must be a whole number"),
        ({"window": 2}, "needs passes=1 or more"),
        ({"passes": 1, "window": 4}, "longer than the record's 3 interval"),
        ({"passes": 1, "dt": 1e-8, "members": 2000}, "Correcting the noise of .* steps needs about"),
    ],
)
def test_options_that_cannot_work_are_refused(options, cause):
    with pytest.raises(LagtorchError, match=cause):
        lagtorch.run_filter(make_filter("enkf", **options), ragged_tracks(3), small_model())


@pytest.mark.slow
@pytest.mark.parametrize(("interval", "most"), [(1, 0.29), (2, 0.60)])
def test_esmda_keeps_the_flow_when_fixes_are_far_apart(interval, most):
    scores = lagtorch.run_benchmark("sparse", "esmda", fix_interval=interval, seeds=8)
    assert (scores.status == "ok").all() and (scores.model_runs <= 400).all()
    assert scores.rmse.mean() <= most
    assert 0.85 <= scores.spread_skill.mean() <= 1.15
