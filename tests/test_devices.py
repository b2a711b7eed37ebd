"""What CUDA's documentation asks of us, checked on mocks and on the stand-in device."""

from contextlib import contextmanager

import numpy as np
import pytest
import torch

import lagtorch
from lagtorch.filters.clock import clock_for
from lagtorch.streams import Streams


def test_the_clock_counts_the_work_that_a_gpu_has_queued(monkeypatch):
    device = torch.device("cuda", 1)
    now = [0.0]
    queued = {}
    monkeypatch.setattr("lagtorch.filters.clock._elapsed", lambda: now[0])
    monkeypatch.setattr(torch.cuda, "synchronize", lambda which: now.__setitem__(0, now[0] + queued.pop(which, 0)))
    clock = clock_for("torch", device)
    queued[device] = 100  # from before the filter's turn
    start = clock()
    queued[device] = 7
    assert clock() - start == 7


@pytest.fixture
def standin():
    if torch.cuda.is_available():
        pytest.skip("the stand-in would get in the way of the real GPU")
    module = pytest.importorskip("tests.standin", reason="the stand-in needs a newer torch", exc_type=ImportError)
    module.host_waits.clear()
    return module


@pytest.mark.parametrize(
    ("call", "waits"),
    [
        (lambda there: torch.ones(2).to(there.device), 1),
        (lambda there: there.new_tensor(np.ones(2)), 1),
        (lambda there: there.copy_(torch.ones(2)), 1),
        (lambda there: there[torch.tensor([1, 0])], 1),
        (lambda there: there.sum().item(), 1),
        (lambda there: torch.ones(2).to(there.device, non_blocking=True), 0),
        (lambda there: there.copy_(2 * there), 0),
    ],
)
def test_blocking_uploads_are_counted_among_the_waits(standin, call, waits):
    call(torch.zeros(2, device=standin.DEVICE))
    assert standin.host_waits.total() == waits


def test_noise_reaches_a_gpu_without_a_wait(standin):
    there, here = (
        Streams.for_seeds([0, 1], device, torch.float32).by_step("step", (3,), 0, 4)
        for device in (standin.DEVICE, torch.device("cpu"))
    )
    assert not standin.host_waits
    assert there.device == standin.DEVICE and torch.equal(there.cpu(), here)


@contextmanager
def torch_defaults(device, dtype):
    torch.set_default_device(device)
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_device(None)
        torch.set_default_dtype(torch.float32)


def use_the_api():
    flow = lagtorch.make_flow("gb", max_wavenumber=1)
    settings = {"duration": 5, "dt": 0.05}
    twin = lagtorch.simulate(flow, **settings)
    tracks = lagtorch.Tracks(twin.tracks.times.numpy(), twin.tracks.positions.numpy(), noise=0.25)
    posterior = lagtorch.run_filter("exact", tracks, flow, at=twin.scored_times, backend="torch")
    table = lagtorch.run_benchmark(flow, ["exact"], seeds=1, backend="torch", **settings)
    return [
        lagtorch.smooth(flow, tracks, at=[1], backend="torch").mean,
        lagtorch.sample(flow, tracks, at=[1], backend="torch"),
        lagtorch.learn(flow, tracks, rounds=1, backend="torch").damping,
        posterior.covariance,
        lagtorch.score(posterior, twin).rmse.tolist(),
        table.rmse.tolist(),
    ]


def test_the_callers_defaults_for_torch_change_no_result():
    """A meta tensor has no values, so one that is made by default spoils the result, as one on a GPU would."""
    expected = use_the_api()
    with torch_defaults("meta", torch.float64):
        found = use_the_api()
        assert torch.empty(1).is_meta and torch.empty(1).dtype == torch.float64
    torch.testing.assert_close(found, expected, rtol=0, atol=0)
