"""`Flow.carry`: the kernels and their adjoints against plain torch, finite differences and flows made one by one."""

import math

import pytest
import torch
from torch.testing import assert_close

from examples.flipping_jet import FlippingJet
from lagtorch import LagtorchError, make_flow
from lagtorch.flows.carry import forward_model
from lagtorch.flows.cost import StepCount, counting
from lagtorch.flows.plugins import as_flow
from lagtorch.parallel import limited_threads
from tests.models import small_model

DT = 0.01
OPTIONS = {
    "qg": {"max_wavenumber": 5, "viscosity": 1e-5, "tracer_direction": -1},
    "regime2": {"modes": 5},
    "gb": {"max_wavenumber": 2, "peak": 1.7},
    "shallow_water": {"max_wavenumber": 1, "peak": 1.2},
}
FLOWS = {name: make_flow(name, **options) for name, options in OPTIONS.items()}
FLOWS |= {"mean flow": small_model(), "half a mean flow": small_model((1,)), "user's": FlippingJet()}


def normal(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def random_inputs(flow, leading, tracers=3, steps=3):
    """Every tensor that `carry` takes, with each of the flow's parameters."""
    size = flow.basis.size
    tensors = {
        "states": 0.3 * normal(*leading, size),
        "places": 4 * normal(*leading, tracers, 2, seed=1),
        "noise": normal(steps, *leading, size, seed=2),
        "kicks": 0.1 * normal(steps, *leading, tracers, 2, seed=3),
    }
    for seed, (name, value) in enumerate(flow.parameter_values().items()):
        tensors[name] = value * (0.05 * normal(*leading, *value.shape, seed=seed)).exp()
    return tensors


def carry(flow, tensors):
    states, places, noise, kicks = (tensors[name] for name in ("states", "places", "noise", "kicks"))
    parameters = {name: tensors[name] for name in list(tensors)[4:]}
    return flow.carry(states, places, DT, len(noise), noise, kicks, parameters)


def loss(flow, tensors):
    return sum((end * normal(*end.shape, seed=9).to(end)).sum() for end in carry(flow, tensors))


def gradients(flow, tensors):
    leaves = {name: tensor.clone().requires_grad_() for name, tensor in tensors.items()}
    found = torch.autograd.grad(loss(flow, leaves), list(leaves.values()), materialize_grads=True)
    return dict(zip(leaves, found, strict=True))


@pytest.mark.parametrize("name", FLOWS)
@pytest.mark.parametrize(("leading", "tracers"), [((), 1), ((3, 3), 11), ((2,), 0)])
def test_values_and_gradients_are_those_of_torch(name, leading, tracers):
    flow = FLOWS[name]
    tensors = random_inputs(flow, leading, tracers)
    with limited_threads(2):
        assert_close(carry(flow, tensors), carry(flow.in_torch(), tensors), rtol=0, atol=1e-12)
        assert_close(gradients(flow, tensors), gradients(flow.in_torch(), tensors), rtol=1e-9, atol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["qg", "regime2", "gb"])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-3), (torch.float64, 1e-10)])
def test_so_they_are_at_full_size_in_both_precisions(name, dtype, tolerance):
    flow = make_flow(name)
    tensors = random_inputs(flow, (9,), 21, 4)
    tensors["states"] *= 0.1
    found = gradients(flow, {name: tensor.to(dtype) for name, tensor in tensors.items()})
    for name, expected in gradients(flow.in_torch(), tensors).items():
        assert (found[name] - expected).norm() <= tolerance * expected.norm(), name


@pytest.mark.parametrize("name", FLOWS)
def test_each_gradient_is_that_of_finite_differences(name):
    flow = FLOWS[name]
    tensors = random_inputs(flow, (2,))
    for name, gradient in gradients(flow, tensors).items():
        change = 1e-5 * tensors[name] * normal(*gradient.shape, seed=8)
        up, down = (loss(flow, tensors | {name: tensors[name] + sign * change}) for sign in (1, -1))
        assert (gradient * change).sum().item() == pytest.approx((up - down).item() / 2, rel=1e-5, abs=1e-13), name


@pytest.mark.parametrize("name", [*OPTIONS, "user's"])
def test_each_state_is_stepped_as_a_flow_made_with_its_parameters_steps_it(name):
    tensors = random_inputs(FLOWS[name], (2,))
    states, _ = carry(FLOWS[name], tensors)
    for index in range(2):
        options = {option: tensors[option][index].tolist() for option in list(tensors)[4:]}
        flow = make_flow(name, **OPTIONS[name] | options) if name in OPTIONS else FlippingJet(**options)
        state = tensors["states"][index]
        for noise in tensors["noise"][:, index]:
            state = flow.step(state, DT, noise)
        assert_close(states[index], state, rtol=0, atol=1e-12)


def test_tracers_in_a_steady_current_go_its_way_and_take_their_kicks():
    flow = make_flow("regime2", topography=[0, 0], modes=2, damping=0)
    kicks = normal(7, 1, 2)
    _, places = flow.carry(torch.tensor([1.5, 0, 0, 0, 0]).double(), torch.zeros(1, 2), 0.1, 7, kicks=kicks)
    assert_close(places, kicks.sum(0) + torch.tensor([1.05, 0], dtype=torch.float64))


def test_gradients_reach_the_tensors_that_a_flow_was_made_with():
    def gradient(plain):
        drag = torch.tensor(9.0, dtype=torch.float64, requires_grad=True)
        flow = make_flow("qg", **OPTIONS["qg"], drag=drag)
        tensors = dict(list(random_inputs(flow, (3,)).items())[:4])
        return torch.autograd.grad(loss(flow.in_torch() if plain else flow, tensors), drag)

    assert_close(gradient(False), gradient(True))


@pytest.mark.parametrize("flow", [FLOWS["qg"], FLOWS["regime2"], FLOWS["gb"].in_torch(), FlippingJet()])
def test_checkpoints_bound_what_is_kept_and_change_no_gradient(flow, monkeypatch):
    tensors = random_inputs(flow, (2,), steps=5)
    expected = gradients(flow, tensors)
    monkeypatch.setattr(forward_model, "_KEPT_NUMBERS", 1)
    assert_close(gradients(flow, tensors), expected, rtol=1e-9, atol=1e-11)
    kept = []
    with torch.autograd.graph.saved_tensors_hooks(lambda tensor: kept.append(tensor.numel()), lambda _: None):
        carry(flow, tensors | {"states": tensors["states"].requires_grad_()})
    assert sum(kept) <= 5 * sum(tensor.numel() for tensor in tensors.values())


@pytest.mark.parametrize("name", ["qg", "regime2", "half a mean flow"])
def test_a_state_that_blew_up_leaves_the_others_alone(name):
    tensors = random_inputs(FLOWS[name], (10,))
    with limited_threads(1):
        expected = gradients(FLOWS[name], tensors)
        tensors["states"][0, 0] = math.nan
        found = gradients(FLOWS[name], tensors)
    for key in ("states", "places"):
        assert_close(found[key][1:], expected[key][1:], rtol=0, atol=0)


@pytest.mark.parametrize("name", ["qg", "regime2"])
def test_what_the_adjoint_cannot_serve_runs_in_torch_or_says_how(name):
    flow = FLOWS[name]
    state, places = 0.3 * normal(flow.basis.size), normal(2, 2)

    def ends(state, flow=flow):
        return flow.carry(state, places, DT, 1)[1]

    jacobian = torch.autograd.functional.jacobian(ends, state)
    assert_close(torch.func.jacrev(ends)(state), jacobian)
    assert_close(torch.vmap(ends)(state[None])[0], ends(state))
    with torch.autograd.forward_ad.dual_level():
        tangent = torch.autograd.forward_ad.unpack_dual(ends(torch.autograd.forward_ad.make_dual(state, state))).tangent
    assert_close(tangent, jacobian @ state)
    with pytest.raises(LagtorchError, match=r"second derivatives, call flow.in_torch\(\)"):
        torch.autograd.functional.hvp(lambda state: ends(state).sum(), state, state)
    with pytest.raises(LagtorchError, match="in_torch"):
        torch.autograd.functional.jacobian(ends, state, vectorize=True)
    assert torch.autograd.gradgradcheck(lambda x: ends(x, flow.in_torch()), state.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("name", ["qg", "regime2", "gb", "user's"])
def test_a_gpu_gives_what_the_cpu_gives(name, gpu):
    tensors = random_inputs(FLOWS[name], (2,), steps=1)
    if name == "user's":
        del tensors["sigma"]  # the stand-in has no vmap
    found = carry(FLOWS[name], {key: tensor.to(gpu) for key, tensor in tensors.items()})
    assert_close([each.cpu() for each in found], carry(FLOWS[name], tensors))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"states": torch.zeros(4, 12)}, r"states must be real numbers of shape \[..., 11\]"),
        ({"places": torch.zeros(4, 3)}, r"places must be \[..., L, 2\]"),
        ({"places": torch.zeros(5, 3, 2)}, "same leading axes"),
        ({"noise": torch.zeros(3, 4, 11)}, r"noise must be \[2, 4, 11\]"),
        ({"kicks": torch.zeros(2, 4, 5, 2)}, r"kicks must be \[2, 4, 3, 2\]"),
        ({"dt": -0.1}, "dt must be positive"),
        ({"dt": math.nan}, "dt must be a finite number"),
        ({"steps": 1.5}, "steps must be a whole number"),
        ({"parameters": {"bta": 1.0}}, "'bta'. Did you mean beta"),
        ({"parameters": {"modes": 3}}, "no parameter .* 'modes'"),
        ({"parameters": {"beta": torch.ones(4, 1)}}, r"beta must be \[4\], not \[4, 1\]"),
        ({"parameters": {"topography": torch.ones(4)}}, r"topography must be \[4, 2\]"),
        ({"parameters": {"damping": torch.tensor([1, 1, -1, 1])}}, "damping must be zero or positive"),
        ({"parameters": {"beta": torch.tensor([1, 1, math.nan, 1])}}, "beta must be a finite number"),
    ],
)
def test_arguments_that_cannot_work_are_named(arguments, cause):
    usual = {"states": torch.zeros(4, 11), "places": torch.zeros(4, 3, 2), "dt": 0.1, "steps": 2}
    with pytest.raises(LagtorchError, match=cause):
        FLOWS["regime2"].carry(**usual | arguments)


def test_options_of_a_named_linear_flow_that_give_no_model_are_refused():
    flow = make_flow("gb", max_wavenumber=1)
    arguments = (torch.zeros(8, dtype=torch.float64), torch.zeros(1, 2), DT, 1)
    with pytest.raises(LagtorchError, match=r"damping \+ viscosity must be positive"):
        flow.carry(*arguments, parameters={"damping": 0, "viscosity": 0})
    flow.damping.mul_(2)
    with pytest.raises(LagtorchError, match="changed in place"):
        flow.carry(*arguments, parameters={"energy": 2})


class Careless:
    """A user's flow that is no `Flow`, and whose options cannot be tensors."""

    basis = FlippingJet.basis

    def __init__(self):
        self.rate = 1.0
        self.sigma = 0.5
        self.variance = self.sigma**2

    def init(self, noise):
        return noise

    def step(self, state, dt, noise):
        return state * math.exp(-self.rate * dt) + (self.variance * dt) ** 0.5 * noise


def test_a_parameter_that_a_users_step_cannot_take_is_not_ignored():
    flow = as_flow(Careless())
    arguments = (torch.zeros(2, 3), torch.zeros(2, 1, 2), 1.0, 1, torch.ones(1, 2, 3))
    values = torch.tensor([4.0, 9.0])
    assert flow.carry(*arguments, parameters={"variance": values})[0].tolist() == [[2] * 3, [3] * 3]
    with pytest.raises(LagtorchError, match="never reads self.sigma"):
        flow.carry(*arguments, parameters={"sigma": values})
    with pytest.raises(LagtorchError, match="cannot take rate as a tensor"):
        flow.carry(*arguments, parameters={"rate": values})


def test_a_users_own_kernel_is_taken_where_it_can_serve():
    class Fast(FlippingJet):
        has_fused_carry = True

        def carry_fused(self, states, places, dt, steps):
            states, places = super().carry_fused(states, places, dt, steps)
            return states, places + 1

    arguments = (torch.zeros(3), torch.zeros(1, 2), 0.1, 2)
    assert Fast().carry(*arguments)[1].tolist() == [[1, 1]]
    assert Fast().carry(*arguments, kicks=torch.zeros(2, 1, 2))[1].tolist() == [[0, 0]]


@pytest.mark.parametrize("flow", [FLOWS["regime2"], FLOWS["regime2"].in_torch(), as_flow(Careless())])
def test_steps_are_counted_once_forwards_and_twice_backwards(flow, monkeypatch):
    monkeypatch.setattr(forward_model, "_KEPT_NUMBERS", 1)
    states = torch.zeros(2, 5, flow.basis.size, dtype=torch.float64, requires_grad=True)

    def counted(work):
        with counting(count := StepCount()):
            work()
        return count.total

    assert counted(lambda: flow.step(states, DT, states)) == 10
    assert counted(lambda: torch.vmap(flow.step, (0, None, 0))(states, DT, states)) == 10
    assert counted(lambda: flow.carry(states, torch.zeros(1, 2), DT, steps=3)) == 30
    assert counted(lambda: sum(end.sum() for end in flow.carry(states, torch.zeros(1, 2), DT, 3)).backward()) == 90
    state = states[0, 0].detach()
    assert counted(lambda: torch.func.jacrev(flow.step)(state, DT, state)) == 1 + 2 * len(state)
