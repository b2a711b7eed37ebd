from unittest import mock

import pytest
import torch

import lagtorch
from lagtorch.filters.ensemble.enkbf import EnKBF
from lagtorch.filters.equations import EquationFilter
from lagtorch.filters.runner import Run, choose_runtime, make_context
from lagtorch.runtime import Runtime
from tests.models import assert_same_posterior, ragged_tracks, small_model

LINEAR = [
    ("exact", {}),
    ("smoother", {}),
    ("diagonal", {}),
    ("constant", {}),
    ("random", {}),
    ("random_rescaled", {"subset": 1}),
    ("enkbf", {"members": 11}),
    ("enkbf", {"members": 20, "perturbed": True, "inflation": 0.3}),
    ("ekf", {}),
    ("climatology", {}),
]
TOPOGRAPHIC = [
    ("enkbf", {}),
    ("enkbf", {"members": 9, "perturbed": True}),
    ("enkbf_reduced", {}),
    ("ekf", {}),
    ("particle", {"particles": 21}),
    ("lsm", {"rounds": 2}),
    ("lsm_reduced", {"rounds": 1}),
    ("lsm_2d", {"rounds": 1, "max_wavenumber": 2}),
    ("lsm_climate", {}),
    ("tracer_mean", {}),
]
CASES = pytest.mark.parametrize(
    ("flow", "name", "options"),
    [(small_model((0, 1)), *case) for case in LINEAR]
    + [(small_model((0,), 6), *case) for case in LINEAR[2:8]]
    + [("regime2", *case) for case in TOPOGRAPHIC],
)


def spy_on(method):
    return mock.patch.object(lagtorch.Basis, method, autospec=True, side_effect=getattr(lagtorch.Basis, method))


@CASES
def test_fused_equals_torch_on_the_same_noise(flow, name, options):
    filter = lagtorch.make_filter(name, **options)
    tracks = ragged_tracks(40, 11, batch=2, dt=0.01)
    at = tracks.times[[0, 1, 4, 40]]
    # Only kernels ask the basis for an observer, and only torch asks it for a matrix.
    with spy_on("observer") as kernels, spy_on("matrix") as tensors:
        fused = lagtorch.run_filter(filter, tracks, flow, at=at, backend="fused")
    assert kernels.called == (name not in ("climatology", "tracer_mean")) and not tensors.called
    with spy_on("observer") as kernels:
        eager = lagtorch.run_filter(filter, tracks, flow, at=at, backend="torch")
    assert not kernels.called
    assert_same_posterior(fused, eager, 1e-5 if name.startswith("lsm") else 1e-9)


def varied_tracks(tracers, kind):
    """Each kind has lost fixes, and all but "even" have uneven steps."""
    tracks = ragged_tracks(12, tracers, dt=0.02)
    if kind == "even":
        return lagtorch.Tracks(0.02 * torch.arange(13.0).double(), tracks.positions, tracks.noise, error=0.01)
    if kind == "sparse":
        return tracks.replace(sparse=True, error=0.02, model_dt=0.01)
    return tracks.replace(midpoint=True)


def ridge(modes):
    return lagtorch.make_flow("regime2", modes=modes, phases=list(range(modes)))


@pytest.mark.parametrize(("tracers", "kind"), [(1, "even"), (7, "sparse"), (13, "midpoint")])
@pytest.mark.parametrize(
    ("flow", "name", "options"),
    [
        (small_model((1,), 4), "exact", {}),
        (small_model((), 9), "smoother", {}),
        (small_model((0, 1), 0), "diagonal", {}),
        (small_model((), 5), "constant", {}),
        (small_model((0,), 7), "random", {"subset": 9, "rescale": True}),
        (small_model((), 5), "enkbf", {"members": 3, "perturbed": True, "inflation": 0.3}),
        (ridge(4), "enkbf", {"members": 17, "inflation": 0.3, "max_wavenumber": 3}),
        (ridge(9), "ekf", {}),
        (ridge(1), "particle", {"particles": 3, "interval": 0.03}),
        (ridge(5), "particle", {"particles": 9}),
        (small_model((1,), 5), "lsm", {"rounds": 1, "midpoint": True, "max_wavenumber": 2}),
        (small_model((0, 1), 4), "lsm_ml", {"rounds": 1, "midpoint": True, "learn_noise": True}),
        (small_model((1,), 4), "lsm_swept", {"rounds": 1, "penalty": 0.1, "interval": 0.02}),
    ],
)
def test_no_kernel_feels_its_padding(flow, name, options, tracers, kind):
    """Kernels pad every size to a multiple of eight, and none of these sizes is one."""
    filter, tracks = lagtorch.make_filter(name, **options), varied_tracks(tracers, kind)
    with mock.patch.object(EquationFilter, "equilibrium", None):  # which spares a climate run
        found = [lagtorch.run_filter(filter, tracks, flow, backend=backend) for backend in ("fused", "torch")]
    assert_same_posterior(*found, 1e-5 if name.startswith("lsm") else 1e-9)


@CASES
def test_torch_path_stays_on_a_device_that_is_not_the_cpu(flow, name, options):
    """Meta tensors have no values, so this also fails on any branch or `.item()` inside a filter."""
    filter, tracks, runtime = lagtorch.make_filter(name, **options), ragged_tracks(4, batch=2), Runtime(backend="torch")
    runtime.device, runtime.dtype = torch.device("meta"), torch.float32
    flow = lagtorch.make_flow(flow) if isinstance(flow, str) else flow
    run = Run(filter, make_context(filter, flow, tracks, [0, 1], runtime))
    (_, estimate, _), *_ = run.snapshots(tracks.times.numpy()[-1:])
    assert all(tensor.is_meta and tensor.dtype == torch.float32 for tensor in estimate[:3] if tensor is not None)


@pytest.mark.slow
@CASES
def test_a_gpu_equals_the_cpu(flow, name, options, gpu):
    filter = lagtorch.make_filter(name, **options)
    tracks = ragged_tracks(40, batch=2, dt=0.01)
    on_gpu, on_cpu = (lagtorch.run_filter(filter, tracks, flow, device=device) for device in ("cuda", "cpu"))
    assert on_gpu.mean.device == gpu
    torch.testing.assert_close(on_gpu.mean.cpu(), on_cpu.mean, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("mean_drift", [[[-40, 30], [0, -0.1]], [[-1, 0], [0, -1]]], ids=["shearing", "plain"])
@pytest.mark.parametrize("dt", [0.02, 30])
def test_the_kernels_moving_frame_survives_fast_decay(mean_drift, dt):
    model = small_model().replace(damping=[0.01, 5, 50], mean_drift=mean_drift)
    tracks = ragged_tracks(300, dt=dt)
    found = [lagtorch.smooth(model, tracks, at=tracks.times[[1, -1]], backend=each) for each in ("fused", "torch")]
    assert_same_posterior(*found, 1e-9)


@pytest.mark.parametrize("backend", ["torch", pytest.param("fused", marks=pytest.mark.slow)])
def test_float32_is_close_to_float64(backend):
    tracks = ragged_tracks(60, 6, dt=0.01)
    single, double = (
        lagtorch.run_filter("exact", tracks, "gb", backend=backend, dtype=dtype) for dtype in ("float32", "float64")
    )
    assert single.mean.dtype == torch.float32
    torch.testing.assert_close(single.mean.double(), double.mean, rtol=0, atol=1e-3)


def test_a_subclass_with_its_own_step_is_not_run_by_the_inherited_kernel():
    class Frozen(EnKBF):
        def step(self, state, observation):
            return state

    flow = lagtorch.make_flow("regime2")
    assert choose_runtime(EnKBF(), flow, Runtime("cpu")).backend == "fused"
    mean = lagtorch.run_filter(Frozen(), ragged_tracks(), flow).mean
    assert torch.equal(mean[:, 0], mean[:, -1])


@pytest.mark.parametrize("knows", ["nothing", "modes"])
def test_a_filter_is_given_no_more_than_it_knows(knows):
    filter = type("Curious", (), {"knows": knows, "init": lambda *_: 0, "step": lambda *_: 0})()
    context = make_context(filter, small_model(), ragged_tracks(), [0], Runtime())
    with pytest.raises(lagtorch.LagtorchError, match="equations"):
        _ = context.flow
    if knows == "nothing":
        with pytest.raises(lagtorch.LagtorchError, match="modes"):
            _ = context.basis
    else:
        assert context.basis == small_model().basis
