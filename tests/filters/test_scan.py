"""The scan against the plain step, which defines it, and what a GPU would be asked to do."""

import json

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import lagtorch
from lagtorch.filters import scan
from lagtorch.filters.learned.swept import iterated
from lagtorch.filters.learned.swept.filter import SweptLSM
from lagtorch.filters.learned.swept.model import SweptModel
from lagtorch.filters.linear.exact import ExactFilter
from lagtorch.filters.runner import Run, make_context
from lagtorch.runtime import Runtime
from tests.models import assert_same_posterior, ragged_tracks, small_model


def stepwise(kind, **options):
    """A class that defines its own step is run by that step alone."""
    return type("Stepwise", (kind,), {"step": kind.step})(**options)


@pytest.fixture
def swept_file(tmp_path):
    basis = small_model().basis
    random = np.random.default_rng(0)
    n = basis.size
    generator = random.normal(size=(n, n)) / 2 - np.eye(n)
    model = SweptModel(basis, generator, random.normal(size=n), random.uniform(0.1, 1, n), np.ones(n), np.eye(n))
    path = tmp_path / "model.json"
    path.write_text(json.dumps(model.to_json()))
    return str(path)


@pytest.mark.parametrize(
    "setting", [{}, {"_CPU_NUMBERS": 1500}, {"_CPU_OPERATIONS": 0}], ids=["whole", "windows", "loop"]
)
def test_the_scan_equals_the_step_and_the_kernels_with_masks_and_uneven_steps(setting, monkeypatch):
    for name, value in setting.items():
        monkeypatch.setattr(scan, name, value)
    model = small_model()
    tracks = ragged_tracks(45, batch=2)
    at = tracks.times[[2, 31, 45]]
    expected = lagtorch.run_filter(stepwise(ExactFilter), tracks, model, at=at)
    assert_same_posterior(lagtorch.run_filter("exact", tracks, model, at=at, backend="torch"), expected, 1e-11)
    backends = ("torch", "fused")
    assert_same_posterior(*(lagtorch.smooth(model, tracks, at=at, backend=each) for each in backends), 1e-10)
    torch.testing.assert_close(*(lagtorch.sample(model, tracks, backend=each) for each in backends), rtol=0, atol=1e-10)


def test_the_scan_equals_the_step_on_sparse_fixes_with_errors():
    model = small_model()
    dense = ragged_tracks(20, batch=2)
    tracks = lagtorch.Tracks(dense.times, dense.positions, error=0.05)
    found = [
        lagtorch.run_filter(each, tracks, model, at=0.7, backend="torch") for each in ("exact", stepwise(ExactFilter))
    ]
    assert_same_posterior(*found, 1e-11)


@pytest.mark.parametrize("noise", [0.25, 0.02])
def test_a_long_scan_is_sound_in_float32(noise):
    model = small_model()
    twin = lagtorch.simulate(model, seed=1000, duration=5, dt=0.001, tracer_noise=noise)
    options = {"at": [1, 3, 5], "backend": "torch"}
    for name in ("exact", "smoother"):
        single, double = (
            lagtorch.run_filter(name, twin.tracks, model, dtype=d, **options) for d in ("float32", "float64")
        )
        spread = double.covariance.diagonal(0, -2, -1).sqrt()
        assert ((single.mean - double.mean).abs() < 0.02 * spread).all()
        ratios = torch.linalg.eigvals(torch.linalg.solve(double.covariance, single.covariance.double()))
        assert (ratios - 1).abs().max() < 0.02


def test_a_gradient_keeps_no_steps_and_can_be_differentiated_again():
    model = small_model()

    def log_likelihood(damping, steps):
        tracks = ragged_tracks(steps)
        return lagtorch.run_filter(
            "exact", tracks, model.replace(damping=damping), at=tracks.times[-1]
        ).log_likelihood.sum()

    def numbers_kept(steps):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda kept: sizes.append(kept.numel()) or kept, lambda x: x):
            log_likelihood(damping, steps)
        return sum(sizes)

    damping = model.damping.clone().requires_grad_()
    assert 0 < numbers_kept(200) == numbers_kept(20)
    assert torch.autograd.gradgradcheck(lambda value: log_likelihood(value, 6), damping, fast_mode=True)


@pytest.mark.parametrize("most_rounds", [60, 3], ids=["settles", "is halved"])
@pytest.mark.parametrize("midpoint", [False, True])
def test_the_repeated_scan_equals_the_swept_step(most_rounds, midpoint, swept_file, gpu, monkeypatch):
    monkeypatch.setattr(iterated, "_MOST_ROUNDS", most_rounds)
    tracks = ragged_tracks(12 if most_rounds == 60 else 4, batch=2).replace(midpoint=midpoint)
    inputs = tracks, small_model().basis
    found = lagtorch.run_filter(SweptLSM(model=swept_file), *inputs, at=tracks.times[-1], device="cuda")
    expected = lagtorch.run_filter(stepwise(SweptLSM, model=swept_file), *inputs, at=tracks.times[-1], device="cpu")
    torch.testing.assert_close(
        [found.mean.cpu(), found.covariance.cpu()], [expected.mean, expected.covariance], rtol=0, atol=1e-9
    )


class Calls(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.count += not (operation.is_view or operation is torch.ops.aten._unsafe_view.default)
        return operation(*args, **kwargs or {})


@pytest.mark.parametrize(
    ("name", "options", "steps", "most_calls"),
    [("exact", {}, 1000, 0.5), ("enkbf", {}, 10, 45), ("enkbf", {"perturbed": True, "inflation": 0.1}, 10, 45)],
)
def test_a_chunk_makes_few_calls_and_reads_nothing_back(name, options, steps, most_calls):
    """Meta tensors have no values, so any read fails. What passes is what a CUDA graph could hold."""
    flow = small_model() if name == "exact" else lagtorch.make_flow("regime2")
    tracks = lagtorch.Tracks(0.001 * np.arange(2 * steps + 1), np.ones((2 * steps + 1, 6, 2)))
    filter = lagtorch.make_filter(name, **options)
    context = make_context(filter, flow, tracks, [0], Runtime("cpu", backend="torch").on(torch.device("meta")))
    snapshots = Run(filter, context).snapshots(tracks.times.numpy()[steps::steps])
    next(snapshots)
    with Calls() as calls:
        assert next(snapshots).estimate.mean.is_meta
    assert calls.count <= most_calls * steps
