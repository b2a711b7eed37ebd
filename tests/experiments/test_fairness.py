"""What a user's filter does cannot spoil its own score, or anybody else's."""

import copy
import gc
import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch

import lagtorch
from lagtorch.experiments.evaluate import evaluate
from lagtorch.experiments.foresight import changes_with_later_tracks, flatten
from lagtorch.experiments.problem import Problem
from lagtorch.experiments.twin import simulate_twin
from lagtorch.filters.linear.exact import ExactFilter
from lagtorch.filters.linear.smoother import Smoother
from lagtorch.filters.runner import Run, choose_runtime, make_context
from lagtorch.runtime import Runtime
from lagtorch.streams import stream_key
from tests.models import ragged_tracks, small_model

CPU = Runtime("cpu", threads=1)


def make_twin(seeds=(0,), **settings):
    return simulate_twin(Problem.with_defaults(small_model(), 4, duration=9, dt=0.1, **settings), seeds, CPU)


def outcome(filter, twin, runtime=CPU):
    return evaluate(lagtorch.make_filter(filter) if isinstance(filter, str) else filter, twin, runtime)[0]


class Nudge:
    knows = "equations"

    def __init__(self, at_start=lambda context: None, at_step=lambda observation: None):
        self.at_start = at_start
        self.at_step = at_step

    def init(self, context):
        self.at_start(context)
        return lagtorch.Estimate(context.zeros(context.basis.size))

    def step(self, state, observation):
        matrix, dt = observation.matrix, observation.dt
        innovation = observation.displacement.flatten(1) - dt * (matrix @ state.mean[..., None])[..., 0]
        mean = (state.mean + 0.3 * (innovation[:, None] @ matrix)[:, 0]) * (1 - 0.5 * dt)
        self.at_step(observation)
        return lagtorch.Estimate(mean)


class EditsInItsOwnLoop(ExactFilter):
    def estimates(self, context, times, lead=None):
        context.tracks.positions.mul_(0.5)
        return super().estimates(context, times, lead)


def wipe(observation):
    for tensor in (observation.positions, observation.displacement, observation.mask, observation.matrix):
        tensor.numpy().fill(0)


@pytest.mark.parametrize(
    "vandal",
    [
        Nudge(lambda context: context.tracks.positions.mul_(0.5)),
        Nudge(lambda context: context.tracks.positions.numpy().fill(1)),
        Nudge(lambda context: context.tracks.times.numpy().fill(1)),
        Nudge(lambda context: context.tracks.lengths.fill(1)),
        Nudge(lambda context: setattr(context.tracks, "noise", 5)),
        Nudge(lambda context: context.tracks.select(slice(0, 1)).positions.zero_()),
        Nudge(lambda context: context.tracks.every(1).positions.zero_()),
        Nudge(lambda context: context.flow.damping.mul_(20)),
        Nudge(lambda context: context.flow.sigma.numpy().fill(9)),
        Nudge(lambda context: setattr(context.basis, "vectors", 2 * context.basis.vectors)),
        Nudge(at_step=wipe),
        EditsInItsOwnLoop(),
    ],
)
def test_what_a_filter_edits_reaches_nothing_else(vandal):
    twin = make_twin()
    before = outcome("exact", twin).scores, pickle.dumps((twin.tracks.positions.numpy(), twin.states.numpy()))
    outcome(vandal, twin)
    assert (outcome("exact", twin).scores, pickle.dumps((twin.tracks.positions.numpy(), twin.states.numpy()))) == before


class ReadsAhead(Nudge):
    def init(self, context):
        self.path = lagtorch.smooth(context.flow, context.tracks, at=context.tracks.times).mean
        self.steps = 0
        return super().init(context)

    def step(self, state, observation):
        self.steps += 1
        return lagtorch.Estimate(self.path[:, self.steps])


class ScalesByTheWholeRecord(Nudge):
    def init(self, context):
        self.scale = context.tracks.positions.diff(dim=1).std()
        return super().init(context)

    def step(self, state, observation):
        return lagtorch.Estimate(super().step(state, observation).mean * self.scale)


class ReadsACopy(ScalesByTheWholeRecord):
    def init(self, context):
        return super().init(replace(context, tracks=copy.deepcopy(context.tracks)))


class ReadsTheStart(Nudge):
    """It holds the whole record and draws from global generators, yet does not look ahead."""

    def init(self, context):
        start = context.tracks.positions[:, :5].mean() + np.random.rand()  # noqa: NPY002
        return lagtorch.Estimate(super().init(context).mean + start + torch.rand(()))


class SaysItIsCausal(Smoother):
    causal = True


class SaysItIsNot(Nudge):
    causal = False


@pytest.mark.parametrize(
    ("filter", "with_same", "with_separate"),
    [
        (Nudge(), False, False),
        (ReadsTheStart(), False, False),
        (SaysItIsNot(), False, False),
        (ReadsAhead(), True, False),
        (ScalesByTheWholeRecord(), True, False),
        (ReadsACopy(), True, False),
        (SaysItIsCausal(), True, True),
        ("exact", False, False),
        ("lsm", True, False),
        ("smoother", True, True),
    ],
)
def test_looking_ahead_is_found_out_whatever_a_filter_declares(filter, with_same, with_separate):
    assert outcome(filter, make_twin()).looks_ahead is with_same
    assert outcome(filter, make_twin(training="separate")).looks_ahead is with_separate


def test_reading_ahead_gains_nothing_from_a_separate_record():
    honest = outcome("exact", make_twin(training="separate")).scores["rmse"]
    assert outcome(ReadsAhead(), make_twin()).scores["rmse"] < honest
    assert outcome(ReadsAhead(), make_twin(training="separate")).scores["rmse"] > 1


@pytest.mark.parametrize("name", ["exact", "smoother", "diagonal", "enkbf", "ekf", "lsm", "lsm_swept", "tracer_mean"])
def test_built_in_filters_declare_truly_whether_they_look_ahead(name):
    twin = make_twin()
    filter = lagtorch.make_filter(name, **{"rounds": 1} if name.startswith("lsm") else {})
    context = make_context(filter, twin.problem.flow, twin.tracks, [0], CPU)
    times = np.array([4.0])
    (snapshot,) = Run(filter, context).snapshots(times)
    found = changes_with_later_tracks(filter, context, times, flatten(snapshot.estimate))
    assert found == (filter.learns or not filter.causal)


def test_a_context_holds_neither_the_seed_nor_the_truths_noise():
    seed = 987_654_321
    contexts = []
    outcome(Nudge(contexts.append), make_twin([seed]))
    streams = contexts[0].streams
    reachable = [contexts[0]]
    for _ in range(6):
        inside = gc.get_referents(*(item for item in reachable if not isinstance(item, type)))
        reachable += [item for item in inside if not isinstance(item, dict) or "__name__" not in item]
        reachable = list({id(item): item for item in reachable}.values())
    assert not [item for item in reachable if isinstance(item, int | str) and str(seed) in str(item)]
    assert not [item for item in reachable if isinstance(item, lagtorch.Twin)]
    for purpose in ("truth", "tracers", "../truth"):
        assert streams.keys(purpose)[0] != stream_key(seed, purpose.removeprefix("../"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda mean: (mean, None, -torch.ones_like(mean)), "variance is negative"),
        (lambda mean: (mean, torch.ones(1, 8, 8).double().triu()), "covariance is not symmetric"),
        (lambda mean: (mean, 1 - torch.eye(8).double()[None]), "covariance is not positive"),
        (lambda mean: (mean.numpy(),), "mean must be a tensor .* NumPy array"),
    ],
)
def test_a_state_that_cannot_be_one_is_named(change, message):
    class Faulty(Nudge):
        def estimate(self, state):
            return lagtorch.Estimate(*change(state.mean))

    with pytest.raises(lagtorch.LagtorchError, match=f"Faulty: the state's {message}"):
        outcome(Faulty(), make_twin())


class Holds(Nudge):
    def __init__(self):
        super().__init__()
        self.parts = {"network": torch.nn.Sequential(torch.nn.Linear(8, 8), torch.nn.Dropout())}

    def step(self, state, observation):
        network = self.parts["network"]
        correction = network(state.mean)
        assert not network.training and not correction.requires_grad
        return lagtorch.Estimate(super().step(state, observation).mean + 1e-6 * correction)


class Is(Holds, torch.nn.Module):
    def __init__(self):
        torch.nn.Module.__init__(self)
        Holds.__init__(self)
        self.parts = torch.nn.ModuleDict(self.parts)


@pytest.mark.parametrize("kind", [Holds, Is])
def test_a_module_runs_on_the_runs_device_and_dtype_and_the_original_is_untouched(kind, gpu):
    filter = kind()
    twin = make_twin()
    on_cpu, on_gpu = outcome(filter, twin), outcome(filter, twin, Runtime("cuda"))
    assert on_gpu.scores["rmse"] == pytest.approx(on_cpu.scores["rmse"])
    assert (on_gpu.device, on_gpu.backend) == (str(gpu), "torch")
    network = filter.parts["network"]
    assert network.training and network[0].weight.dtype == torch.float32 and network[0].weight.is_cpu


def test_auto_takes_a_gpu_only_for_a_filter_with_enough_work(gpu):
    def device(name, flow, setting="auto"):
        return choose_runtime(lagtorch.make_filter(name), flow, Runtime(setting)).device

    small, large = lagtorch.make_flow("regime2"), lagtorch.make_flow("gb", max_wavenumber=15)
    for name in ("enkbf", "lsm", "lsm_2d", "lsm_swept", "ekf", "tracer_mean", "climatology"):
        assert device(name, small).type == "cpu"
    assert device("exact", large) == gpu
    assert device("exact", large, "cpu").type == "cpu"
    assert device("enkbf", small, "cuda") == gpu


def test_the_stand_in_refuses_mixed_devices(gpu):
    with pytest.raises(RuntimeError, match="same device"):
        torch.ones(2, device=gpu) + torch.ones(2)


def test_the_recorded_back_end_is_the_one_that_ran():
    twin = make_twin()
    assert outcome("exact", twin).backend == "fused"
    assert outcome(Nudge(), twin).backend == "torch"
    assert outcome("smoother", twin, Runtime("cpu", backend="compile")).backend == "torch"


def test_an_ensemble_starts_from_the_flows_own_first_state():
    class FarAway(lagtorch.Flow):
        basis = small_model().basis

        def init(self, noise):
            return 100 + noise

        def step(self, state, dt, noise):
            return state

    first = lagtorch.run_filter("enkbf", ragged_tracks(), FarAway()).mean[0, 0]
    assert (first - 100).abs().max() < 1
