"""The cycle that the ensemble filters share."""

import math
from collections import Counter

import numpy as np
import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import lagtorch
from examples.flipping_jet import FlippingJet
from examples.half_gain import HalfGain
from lagtorch import Basis, LagtorchError, LinearModel, Tracks, make_filter, make_flow
from lagtorch.experiments.evaluate import evaluate
from lagtorch.experiments.problem import Problem
from lagtorch.experiments.twin import simulate_twin
from lagtorch.filters.context import Context
from lagtorch.filters.ensemble.enks import EnKS
from lagtorch.flows.plugins import as_flow
from lagtorch.runtime import Runtime
from lagtorch.streams import Streams
from tests.models import ragged_tracks, small_model

NAMES = ["enkf", "denkf", "etkf", "eakf", "letkf", "enks"]
CPU = torch.device("cpu")


def snapshots(filter, flow, tracks, times, backend="torch", lead=None, seeds=None, device=CPU):
    streams = Streams.for_seeds(seeds or range(tracks.batch), device, torch.float64)
    context = Context(
        tracks, streams, backend, _basis=flow.basis, _flow=flow if backend == "fused" else flow.in_torch()
    )
    return sorted(filter.estimates(context, np.array(times, float), lead), key=lambda snapshot: snapshot.index)


def members_at(*arguments, **options):
    """[T, B, E, n]"""
    return torch.stack([snapshot.estimate.members for snapshot in snapshots(*arguments, **options)])


def small_filter(name, **options):
    return make_filter(name, **{"members": 10, "dt": 0.02, "radius": 2.5 if name == "letkf" else None} | options)


class UniformFlow:
    """A uniform flow, dw = -w dt + 2 dW. Displacements are linear in its path, so conditioning it densely is exact."""

    dt = 0.05
    model = LinearModel(Basis([], [], mean_axes=(0, 1)), 1.0, 1.0, mean_drift=-1.0, mean_sigma=2.0)
    steps = np.arange(25)
    # Each tracer has its own clock, and a new tracer takes over the last column at step 14.
    fixes = [[0, 8, 16, 24], [2, 6, 18, 22], [0, 4, 10, 14, 20]]

    def __init__(self):
        rng = np.random.default_rng(0)
        self.positions = np.full((25, 3, 2), np.nan)
        for tracer, rows in enumerate(self.fixes):
            self.positions[rows, tracer] = np.outer(rows, [0.08, -0.05]) + 0.1 * rng.normal(size=(len(rows), 2))
        self.positions[14:, 2] += 3
        identities = np.outer(self.steps >= 14, [0, 0, 1])
        self.tracks = Tracks(self.steps * self.dt, self.positions, 0.3, error=0.05, identities=identities)

    def condition(self, step, known_until):
        """The mean [2] and the variance at `step`, given the fixes up to a step."""
        prior = 2 * np.exp(-self.dt * np.abs(self.steps[:, None] - self.steps))
        rows, moves, variances = [np.zeros(25)], [np.zeros(2)], [1.0]
        for tracer, fixes in enumerate(self.fixes):
            for start, stop in zip(fixes, fixes[1:], strict=False):
                if stop <= known_until and (tracer, stop) != (2, 14):
                    within = (self.steps >= start) & (self.steps <= stop)
                    rows.append(self.dt * (within - np.isin(self.steps, [start, stop]) / 2))
                    moves.append(self.positions[stop, tracer] - self.positions[start, tracer])
                    variances.append(0.3**2 * self.dt * (stop - start) + 2 * 0.05**2)
        rows = np.array(rows)
        gain = np.linalg.solve(rows @ prior @ rows.T + np.diag(variances), rows @ prior).T
        return (gain @ moves)[step], (prior - gain @ rows @ prior)[step, step]


@pytest.mark.parametrize(("name", "lag"), [("etkf", 0), ("eakf", 0), ("denkf", 0), ("enkf", 0), ("enks", 6)])
def test_many_members_give_the_exact_posterior_of_tracers_on_their_own_clocks(name, lag):
    case = UniformFlow()
    steps = [0, 5, 8, 13, 14, 18, 24]
    options = {"lag": lag * case.dt} if lag else {}
    filter = make_filter(name, members=8000, dt=case.dt, **options)
    members = members_at(filter, case.model, case.tracks, np.array(steps) * case.dt)[:, 0]
    means, variances = zip(*(case.condition(step, step + lag) for step in steps), strict=True)
    assert members.mean(1).numpy() == pytest.approx(np.array(means), abs=0.07)
    ratios = members.var(1).mean(-1).numpy() / variances
    assert 0.94 < ratios.min() <= ratios.max() < (1.6 if name == "denkf" else 1.06)


def test_a_forecast_decays_toward_the_climate():
    case = UniformFlow()
    (found,) = snapshots(make_filter("etkf", members=8000, dt=case.dt), case.model, case.tracks, [1.2], lead=0.7)
    assert_close(found.forecast, found.estimate.mean * math.exp(-0.7), rtol=0, atol=0.04)


@pytest.mark.parametrize("flow", [make_flow("regime2"), small_model(modes=6), small_model((1,))], ids=repr)
def test_the_kernel_gives_what_torch_gives(flow, monkeypatch):
    tracks = ragged_tracks(batch=2)
    times = np.linspace(0, tracks.times[-1].item(), 5)
    expected = snapshots(small_filter("enkf"), flow, tracks, times, lead=0.1)
    monkeypatch.delattr(type(flow), "step")
    for fused, plain in zip(snapshots(small_filter("enkf"), flow, tracks, times, "fused", 0.1), expected, strict=True):
        assert_close(fused.estimate.members, plain.estimate.members, rtol=0, atol=1e-11)
        assert_close(fused.forecast, plain.forecast, rtol=0, atol=1e-11)


@pytest.mark.parametrize("name", ["enks", "letkf"])
def test_estimates_depend_on_neither_the_batch_nor_the_other_wanted_times_nor_the_lead(name):
    tracks = ragged_tracks(batch=2)
    filter = small_filter(name, inflation="adaptive", relaxation=0.3, rotation=True, shear=True)
    times = np.linspace(0, tracks.times[-1].item(), 9)
    together = members_at(filter, small_model(), tracks, times, lead=0.05)
    alone = members_at(filter, small_model(), tracks.select([1]), times[[3, 8]], seeds=[1])
    assert_close(alone, together[[3, 8], 1:], rtol=0, atol=1e-10)


def test_each_run_of_a_batch_of_models_gets_its_own():
    tracks = ragged_tracks(batch=2)
    models = small_model().replace(damping=torch.tensor([[0.5], [3.0]]).expand(2, 3))
    alone = members_at(small_filter("etkf"), models.select(1), tracks.select([1]), [0.2], seeds=[1])
    assert_close(alone, members_at(small_filter("etkf"), models, tracks, [0.2])[:, 1:])


@pytest.mark.parametrize(("local", "plain"), [("letkf", "etkf"), ("denkf", "denkf"), ("eakf", "eakf")])
@pytest.mark.parametrize("weight_grid", [3, None])
def test_an_endless_radius_is_no_localisation(local, plain, weight_grid):
    filter = small_filter(local, radius=math.inf, inflation=1.1)
    filter.weight_grid = weight_grid
    problem = (small_model(), ragged_tracks(), [0.25])
    assert_close(members_at(filter, *problem), members_at(small_filter(plain, inflation=1.1), *problem))


@pytest.mark.parametrize("name", ["denkf", "eakf"])
@pytest.mark.parametrize("radius", [0.9, 2.5, 4])
def test_an_analysis_by_tiles_is_that_of_the_whole_taper(name, radius):
    class Dense(type(make_filter(name))):
        def analyse(self, ensemble, measurements):
            assert measurements.state_taper is not None  # once it is made, it is what the analysis uses
            return super().analyse(ensemble, measurements)

    # Three kinds of wave on a grid of 10 points, which tiles of 4 do not divide.
    problem = (make_flow("shallow_water", max_wavenumber=4), ragged_tracks(3, 11, batch=2), [0.1])
    options = {"members": 6, "radius": radius, "dt": 1}
    assert_close(members_at(make_filter(name, **options), *problem), members_at(Dense(**options), *problem))


def test_tracers_that_go_far_give_the_same_whether_their_tracks_are_folded_or_not():
    flow = UniformFlow.model.replace(mean_forcing=torch.tensor([10.0, 0.0]))
    positions = 0.5 + np.outer(np.arange(5), [4.1, 0.1])[:, None]
    folded, unfolded = (Tracks(np.arange(5) * 0.4, each, error=0.01) for each in (positions % math.tau, positions))
    expected = members_at(small_filter("etkf"), flow, unfolded, [1.6])
    assert_close(members_at(small_filter("etkf"), flow, folded, [1.6]), expected)


def test_a_tracer_that_never_reports_again_does_no_harm():
    positions = 1 + 0.01 * np.random.default_rng(0).normal(size=(101, 2, 2))
    positions[1:, 0] = np.nan
    filter = small_filter("denkf", inflation=3, dt=1)
    times = np.arange(101) * 5.0  # the flow forgets its inflation between fixes, and the lost tracer would not
    found = lagtorch.run_filter(
        filter, Tracks(times, positions), UniformFlow.model, at=[500], dtype="float32", backend="torch"
    )
    assert found.mean.isfinite().all()


def test_a_time_with_no_fix_is_not_inflated():
    positions = np.full((3, 1, 2), np.nan)
    positions[0] = 1
    problem = (small_model(), Tracks([0, 0.1, 0.2], positions), [0.2])
    assert_close(members_at(small_filter("etkf", inflation=2), *problem), members_at(small_filter("etkf"), *problem))


class Calls(TorchDispatchMode):
    """Records the tensor calls that are not views."""

    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if not function.is_view:
            self.names.append(function.overloadpacket.__name__)
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("name", NAMES)
def test_the_cycle_reads_nothing_back_from_its_device(name):
    """A tensor on the meta device has no values, so reading one raises. Some calls read on a GPU unasked."""
    radius = None if name == "etkf" else 2.5
    filter = small_filter(name, dt=1, inflation="adaptive", relaxation=0.3, rotation=True, radius=radius, shear=True)
    filter.weight_grid = 2
    with Calls() as calls:
        found = members_at(filter, make_flow("regime2"), ragged_tracks(3), [0.08, 0.1], device=torch.device("meta"))
    assert found.is_meta
    assert not {"_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "nonzero"} & set(calls.names)


def test_a_step_between_fixes_adds_few_calls_to_the_flows_own_and_copies_nothing_to_the_device():
    flow = make_flow("regime2")
    meta = torch.device("meta")
    tracks = Tracks([0, 0.2], np.ones((2, 6, 2)))
    counts = []
    for steps in (1, 1, 2):  # the first run also places the constants
        with Calls() as calls:
            members_at(small_filter("denkf", dt=0.2 / steps), flow, tracks, [0.2], device=meta)
        counts.append(Counter(calls.names))
    states = torch.empty(10, 1, 13, dtype=torch.float64, device=meta)
    with Calls() as calls:
        flow.step(states, 0.1, states)
    one_step = counts[2] - counts[1]
    assert 0 < one_step.total() - len(calls.names) <= 15
    assert "_to_copy" not in one_step


def test_a_gpu_gives_what_the_cpu_gives(gpu):
    filter = small_filter("letkf", dt=1, inflation="adaptive", rotation=True, shear=True, weight_grid=2)
    problem = (filter, ragged_tracks(3), "regime2")
    on_gpu, on_cpu = (lagtorch.run_filter(*problem, device=device, backend="torch") for device in ("cuda", "cpu"))
    assert_close(on_gpu.mean.cpu(), on_cpu.mean)


def test_the_example_plug_in_is_denkf_on_a_users_flow_and_does_not_look_ahead():
    problem = Problem(as_flow(FlippingJet()), 3, 5, 0.05, 0.25, fix_interval=0.25, fix_loss=0.3, lifetime=2, lead=0.5)
    runtime = Runtime("cpu")
    twin = simulate_twin(problem, [0], runtime)
    (mine,), (ours,) = (evaluate(each, twin, runtime) for each in (HalfGain(), make_filter("denkf")))
    assert mine.scores == pytest.approx(ours.scores)
    assert mine.scores["rmse"] < mine.scores["rmse_forecast"]
    assert not mine.looks_ahead


class Watcher(lagtorch.EnsembleFilter):
    """It takes no options, changes nothing, and keeps what it is given."""

    def __init__(self):
        self.seen = []

    def analyse(self, ensemble, measurements):
        assert not {"state_taper", "taper", "noise"} & vars(measurements).keys()
        self.seen.append((ensemble, measurements))
        return ensemble


def test_a_plug_in_gets_the_documented_measurements():
    flow = small_model()
    positions = np.array([[[1, 1], [4, 4]], [[1.4, 1.2], [np.nan, np.nan]]])
    watcher = Watcher()
    watcher.radius = 2.0
    members_at(watcher, flow, Tracks([0, 0.1], positions, noise=0.3, error=0.05), [0.1])
    ((ensemble, measurements),) = watcher.seen
    fields, side, _ = flow.basis.grid_shape
    places = torch.cartesian_prod(*[torch.arange(side) * math.tau / side] * 2).flip(-1).repeat(fields, 1)
    assert ensemble.shape == (1, 50, len(places))
    assert measurements.observed[0, :2].tolist() == pytest.approx([0.4, 0.2])
    assert measurements.variance[0, :2].tolist() == pytest.approx([0.3**2 * 0.1 + 2 * 0.05**2] * 2)
    assert (measurements.predicted[..., 2:] == measurements.observed[:, None, 2:]).all()
    distance = (places - torch.tensor([1.2, 1.1])).norm(dim=-1)
    assert measurements.state_taper[0, :, 0].argmax() == distance.argmin()
    assert measurements.taper[0, 0].tolist() == [1, 1, 0, 0]
    assert measurements.noise.shape == (1, 50, 4)


def test_gradients_reach_a_plug_in_through_the_forecast_on_the_fused_back_end():
    def error(share):
        class Damped(HalfGain):
            def analyse(self, ensemble, measurements):
                return ensemble.lerp(super().analyse(ensemble, measurements), share)

        return members_at(Damped(members=5, dt=1), small_model(), ragged_tracks(), [0.2], "fused").square().sum()

    assert torch.autograd.gradcheck(error, torch.tensor(0.7, dtype=torch.float64, requires_grad=True))


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("members", [4, 12])
def test_gradients_to_the_flow_are_right_with_every_option(name, members):
    tracks = ragged_tracks(4)
    options = {"inflation": "adaptive", "relaxation": 0.2, "rotation": True, "shear": True, "local_inflation": True}
    filter = small_filter(name, members=members, dt=1, radius=None if name == "etkf" else 2.5, **options)

    def size(damping):
        return members_at(filter, small_model().replace(damping=damping), tracks, [tracks.times[-1]]).square().sum()

    damping = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(size(damping), damping)
    assert gradient.item() == pytest.approx((size(0.7 + 1e-5) - size(0.7 - 1e-5)).item() / 2e-5, rel=1e-4)


def test_local_inflation_leaves_the_spread_far_from_the_fixes():
    flow = make_flow("gb")
    tracks = Tracks([0, 0.1], np.full((2, 1, 2), math.pi))

    def grid_spread(**options):
        watcher = Watcher()
        vars(watcher).update(radius=2.0, **options)
        members_at(watcher, flow, tracks, [0.1])
        return watcher.seen[0][0].std(1).view(8, 8)

    growth = grid_spread(inflation=1.5, local_inflation=True) / grid_spread()
    assert growth[4, 4] == pytest.approx(1.5, abs=0.15)
    assert growth[0, 0] == pytest.approx(1, abs=0.02)


@pytest.mark.slow
def test_local_inflation_keeps_a_filter_with_one_tracer_honest():
    filter = make_filter("denkf", members=40, radius=1.8, inflation=1.018, shear=True, local_inflation=True)
    scores = lagtorch.run_benchmark("qg", [filter], tracers=1, seeds=1, seed=1000)
    assert 0.85 < scores.spread_skill.item() < 1.25


@pytest.mark.parametrize(("parent", "option"), [(lagtorch.EnsembleFilter, "members"), (EnKS, "members"), (EnKS, "lag")])
def test_an_option_that_is_set_in_a_plug_ins_class_is_not_ignored_in_silence(parent, option):
    with pytest.raises(LagtorchError, match=f"sets {option} in its class"):
        type("Mine", (parent,), {option: 20})


def test_a_plug_in_may_be_a_torch_module():
    class Scaled(HalfGain, torch.nn.Module):
        def __init__(self):
            super().__init__(members=5)
            self.share = torch.nn.Parameter(torch.tensor(0.5))

        def analyse(self, ensemble, measurements):
            return ensemble.lerp(super().analyse(ensemble, measurements), self.share)

    filter = Scaled()
    lagtorch.run_filter(filter, ragged_tracks(3), small_model()).mean.sum().backward()
    assert filter.share.grad != 0


def test_a_plug_in_that_returns_the_wrong_shape_is_told_so():
    class Mean(lagtorch.EnsembleFilter):
        def analyse(self, ensemble, measurements):
            return ensemble.mean(1)

    with pytest.raises(LagtorchError, match=r"Mean.analyse must return .* \[1, 5, 8\], not .* \[1, 8\]"):
        members_at(Mean(members=5), small_model(), ragged_tracks(), [0.2])


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("etkf", {"inflation": 0.02}, "at least 1, not 0.02. For 2% more spread, use 1.02"),
        ("etkf", {"inflation": "auto"}, "a number or adaptive"),
        ("etkf", {"radius": 1.0}, "Use letkf"),
        ("letkf", {}, "needs a radius"),
        ("letkf", {"radius": 0}, "radius must be positive"),
        ("letkf", {"radius": 0.1}, "reach no point of its grid"),
        ("denkf", {"relaxation": 1.5}, "between 0 and 1"),
        ("eakf", {"members": 1}, "members must be a whole number of at least 2"),
        ("enkf", {"dt": -1}, "dt must be positive"),
        ("enks", {"lag": 0}, "lag must be positive"),
    ],
)
def test_options_that_cannot_work_are_refused_with_the_cause(name, options, cause):
    with pytest.raises(LagtorchError, match=cause):
        lagtorch.run_filter(make_filter(name, **options), ragged_tracks(), small_model())
