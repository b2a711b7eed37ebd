import math

import numpy as np
import pytest
import torch

import lagtorch
from lagtorch.errors import LagtorchError
from lagtorch.flows.quasigeostrophic import QuasiGeostrophicModel
from lagtorch.parallel import limited_threads
from lagtorch.streams import Streams

IDEAL = {"shear": 0, "beta": 0, "drag": 0, "viscosity": 0}
# From an independent solver with K = 63, at (x, y) = (0, 0), (pi, pi / 2) and (pi / 4, 3 pi / 2).
CHECK_VALUES = [[1.02577, 0.78181, -0.71874], [-0.00895, 0.21907, 0.44950]]


def grid(size):
    y, x = torch.meshgrid(*[torch.arange(size, dtype=torch.float64) * math.tau / size] * 2, indexing="ij")
    return x, y


def smooth_psi(size=16):
    x, y = grid(size)
    upper = (x + 2 * y).cos() + 0.3 * (3 * x - y).sin()
    return torch.stack([upper, 0.5 * (2 * x + y).sin() + 0.2 * (4 * y).cos()])


def rough_state(flow, *leading):
    generator = torch.Generator().manual_seed(0)
    return 0.1 * torch.randn(*leading, flow.basis.size, dtype=torch.float64, generator=generator)


def run(flow, state, duration, steps):
    for _ in range(steps):
        state = flow.step(state, duration / steps)
    return state


@pytest.mark.parametrize(
    ("options", "steps", "dtype"),
    [
        ({}, 40, torch.float64),
        ({}, 40, torch.float32),
        pytest.param({"max_wavenumber": 63, "viscosity": 1e-12}, 100, torch.float64, marks=pytest.mark.slow),
    ],
)
def test_it_gives_the_check_values(options, steps, dtype):
    flow = QuasiGeostrophicModel(**options)
    state = run(flow, flow.from_streamfunction(smooth_psi().to(dtype)), 0.2, steps)
    assert state.dtype == dtype
    np.testing.assert_allclose(flow.streamfunction(state, 8)[:, [0, 2, 6], [0, 4, 1]], CHECK_VALUES, atol=1e-4)


def test_without_forcing_or_friction_it_conserves_energy_and_each_layers_enstrophy():
    # K = 5 is the most that 16 points can hold, so any aliasing would show.
    flow = QuasiGeostrophicModel(5, deformation_wavenumber=3, topography=4, **IDEAL)
    x, y = grid(16)
    k = torch.fft.fftfreq(16, 1 / 16)

    def invariants(state):
        psi = flow.streamfunction(state, 16)
        vorticity = torch.fft.ifft2(-(k[:, None] ** 2 + k**2) * torch.fft.fft2(psi)).real
        relative = vorticity + 4.5 * (psi.flip(0) - psi)
        q = relative + torch.stack([0 * x, 4 * (x.cos() + 2 * (2 * y).cos())])
        return torch.stack([-(psi * relative).mean(), *q.square().mean((1, 2))])

    first = rough_state(flow)
    last = run(flow, first, 0.3, 60)
    assert (last - first).norm() > 0.5 * first.norm()
    np.testing.assert_allclose(invariants(last), invariants(first), rtol=1e-6)


@pytest.mark.parametrize(("kx", "ky"), [(4, 0), (5, 3), (1, 0)])
def test_a_small_wave_grows_at_the_rate_of_baroclinic_instability(kx, ky):
    kd, shear, beta = 8, 1.0, 22.0
    flow = QuasiGeostrophicModel(5, kd, shear, beta, drag=0, viscosity=0, topography=0)
    # Phillips's dispersion relation, as in Vallis (2017), section 9.6.
    k2 = kx**2 + ky**2
    discriminant = (beta * kd**2) ** 2 - 4 * shear**2 * k2**2 * (kd**4 - k2**2)
    expected = kx * math.sqrt(max(-discriminant, 0)) / (2 * k2 * (k2 + kd**2))
    assert (expected > 0) == (kx > 1)

    # One wave does not advect itself, so a step is linear in its four coefficients.
    entries = np.flatnonzero((flow.basis.wavenumbers == (kx, ky)).all(1).repeat(2))
    waves = torch.eye(flow.basis.size, dtype=torch.float64)[entries]
    growth = torch.linalg.eigvals(flow.step(waves, 0.002)[:, entries]).abs().max().log() / 0.002
    assert growth == pytest.approx(expected, abs=1e-6)


def test_it_converges_at_fourth_order():
    flow = QuasiGeostrophicModel(5, viscosity=1e-6)
    first = flow.from_streamfunction(smooth_psi())
    coarse, middle, fine = (run(flow, first, 0.1, steps) for steps in (10, 20, 40))
    assert math.log2((coarse - middle).norm() / (middle - fine).norm()) == pytest.approx(4, abs=0.15)


@pytest.mark.parametrize("direction", [1, -1])
def test_tracers_follow_the_upper_layers_streamfunction_in_their_direction(direction):
    flow = QuasiGeostrophicModel(5, tracer_direction=direction)
    state = flow.from_streamfunction(smooth_psi())
    torch.testing.assert_close(flow.streamfunction(state, 12), smooth_psi(12))
    x, y = 0.3, 4.0
    u = 2 * math.sin(x + 2 * y) + 0.3 * math.cos(3 * x - y)
    v = -math.sin(x + 2 * y) + 0.9 * math.cos(3 * x - y)
    velocity = flow.basis.velocity(state, torch.tensor([[x, y]], dtype=torch.float64))
    np.testing.assert_allclose(velocity, [[direction * u, direction * v]])


def test_gradients_reach_the_state_and_the_parameters():
    def stepped(state, drag, shear, kd):
        flow = QuasiGeostrophicModel(2, deformation_wavenumber=kd, shear=shear, drag=drag)
        return flow.step(state, 0.01)

    numbers = [torch.tensor(value, dtype=torch.float64) for value in (9.0, 1.0, 3.0)]
    inputs = [rough_state(QuasiGeostrophicModel(2)), *numbers]
    assert torch.autograd.gradcheck(stepped, [tensor.requires_grad_() for tensor in inputs], fast_mode=True)


# The grids have 8, 16, 24, 64 and 72 points a side, which take every kind of stage of the FFT.
@pytest.mark.parametrize("max_wavenumber", [2, 5, 7, 21, 23])
@pytest.mark.parametrize("dtype", [torch.float64, pytest.param(torch.float32, marks=pytest.mark.slow)])
def test_the_kernel_steps_as_torch_does(max_wavenumber, dtype):
    flow = QuasiGeostrophicModel(max_wavenumber, tracer_direction=(-1) ** max_wavenumber)
    states = rough_state(flow, 3, 1).to(dtype) / 3
    places = torch.linspace(-7, 9, 66, dtype=dtype).reshape(3, 1, 11, 2)
    with limited_threads(2):
        fused = flow.carry_fused(states, places, 0.002, 3)
    tolerance = 300 * torch.finfo(dtype).eps
    torch.testing.assert_close(fused, flow.in_torch().carry(states, places, 0.002, 3, None), atol=tolerance, rtol=0)


def test_members_start_from_distinct_states_of_their_seeds_own_climate():
    flow = QuasiGeostrophicModel(5, viscosity=1e-5, spin_up=2)
    both, second = (flow.prior(Streams.for_seeds(seeds, "cpu", torch.float32), 6) for seeds in ([0, 1], [1]))
    assert torch.equal(both[1:], second)
    members = both.flatten(0, 1)
    assert torch.pdist(members).min() > 0.1 * members.norm(dim=1).mean()


def test_filters_get_the_coarse_model():
    flow = QuasiGeostrophicModel(7, beta=3, coarse_wavenumber=4, coarse_viscosity=0, coarse_dt=0.01)
    model = flow.for_filters()
    assert (model.basis.max_wavenumber, model.viscosity, model.protocol.dt, model.beta) == (4, 0, 0.01, 3)
    assert model.for_filters() is model


def test_an_option_that_is_set_later_takes_effect():
    flow = QuasiGeostrophicModel(5)
    flow.max_wavenumber = 3
    flow.drag = 1.0
    state = rough_state(flow)
    assert torch.equal(flow.step(state, 0.01), QuasiGeostrophicModel(3, drag=1.0).step(state, 0.01))


@pytest.mark.parametrize(
    "option", [{"max_wavenumber": 1}, {"tracer_direction": 0}, {"viscosity": -1}, {"beta": "x"}, {"coarse_dt": 0}]
)
def test_an_option_that_cannot_work_is_named(option):
    with pytest.raises(LagtorchError, match=next(iter(option))):
        QuasiGeostrophicModel(**option)


@pytest.mark.parametrize("coarse", [{}, {"coarse_wavenumber": 5}])
def test_the_members_spin_up_at_the_step_of_the_run(coarse):
    flow = lagtorch.make_flow("qg", max_wavenumber=6, viscosity=1e-5, spin_up=2, dt=0.1, **coarse)
    tracks = lagtorch.Tracks([0, 0.04], np.ones((2, 1, 2)), error=0.01)
    with pytest.raises(LagtorchError, match="blew up"):
        lagtorch.run_filter(lagtorch.make_filter("denkf", members=3), tracks, flow)
    assert lagtorch.run_filter(lagtorch.make_filter("denkf", members=3, dt=0.005), tracks, flow).mean.isfinite().all()
    tracks.model_dt = 0.005
    assert lagtorch.run_filter(lagtorch.make_filter("denkf", members=3), tracks, flow).mean.isfinite().all()
