import shutil

import pytest
import torch

import lagtorch
from tests.models import assert_same_posterior

pytestmark = pytest.mark.skipif(not shutil.which("g++"), reason="torch.compile needs a C++ compiler")


class Nudging:
    knows = "modes"
    gain = 0.1

    def init(self, context):
        return lagtorch.Estimate(context.zeros(context.basis.size))

    def step(self, state, observation):
        rows, values = observation.whitened()
        misfit = values - (rows @ state.mean[..., None])[..., 0]
        return lagtorch.Estimate(state.mean + 0.01 * self.gain * (rows * misfit[..., None]).sum(1))


class Fading(Nudging):
    def init(self, context):
        self.gain = torch.tensor(0.1, dtype=context.dtype)
        return super().init(context)

    def step(self, state, observation):
        self.gain = 0.99 * self.gain
        return super().step(state, observation)


def on_both(filter, flow, tracers=6):
    tracks = lagtorch.simulate(flow, seeds=2, duration=5, dt=0.003125, tracers=tracers).tracks
    return [lagtorch.run_filter(filter, tracks, flow, backend=backend) for backend in ("compile", "torch")]


class Telling(Nudging):
    """Its estimate shows whether its steps were compiled."""

    def step(self, state, observation):
        return lagtorch.Estimate(state.mean + observation.displacement.sum() * torch.compiler.is_compiling())


def test_steps_are_compiled_in_a_loop(caplog):
    caplog.set_level("INFO", "lagtorch")
    positions = torch.arange(9.0).square()[:, None, None].expand(9, 1, 2) / 100
    tracks = lagtorch.Tracks(torch.arange(9), positions)
    mean = lagtorch.run_filter(Telling(), tracks, "regime2", at=8, backend="compile", device="cpu").mean
    # The first two steps are never compiled.
    torch.testing.assert_close(mean, torch.full_like(mean, 2 * (0.64 - 0.04)))
    if torch.__version__ >= "2.13":  # older ones may fall back to single steps
        assert "one step at a time" not in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flow", "name", "tracers"),
    [
        ("regime2", "enkbf", 6),
        ("regime2", "enkbf", 12),
        ("regime2", "ekf", 3),
        ("gb", "exact", 6),
        ("gb", "diagonal", 6),
        ("gb", "random", 6),
    ],
)
def test_the_compiled_loop_equals_torch(flow, name, tracers, caplog):
    caplog.set_level("INFO", "lagtorch")
    assert_same_posterior(*on_both(name, flow, tracers), 1e-7)
    assert "one step at a time" not in caplog.text


@pytest.mark.slow
def test_a_step_that_changes_its_filter_is_compiled_alone(caplog):
    caplog.set_level("INFO", "lagtorch")
    assert_same_posterior(*on_both(Fading(), "gb"), 1e-9)
    assert "one step at a time" in caplog.text


@pytest.mark.slow
def test_gradients_pass_through_compiled_steps():
    filter = Nudging()
    filter.gain = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    compiled, eager = (torch.autograd.grad(each.mean.square().sum(), filter.gain) for each in on_both(filter, "gb"))
    torch.testing.assert_close(compiled, eager)


@pytest.mark.slow
def test_a_step_that_draws_its_own_noise_gets_new_numbers_each_time():
    class Wandering(Nudging):
        def step(self, state, observation):
            return lagtorch.Estimate(state.mean + observation.dt**0.5 * torch.randn_like(state.mean))

    torch.manual_seed(0)
    compiled, _ = on_both(Wandering(), "gb")
    assert 0.5 < (compiled.mean[:, -1].square().mean() / compiled.times[-1]) < 2
