import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import lagtorch
from lagtorch.flows.paths import states_at
from lagtorch.kernels.noise import normal

STATE = torch.linspace(1, -0.7, 13, dtype=torch.float64) / torch.arange(1, 14) ** 0.5


def energy(state):
    return state[0] ** 2 / 2 + (torch.arange(1, 7).repeat_interleave(2) ** 2 * state[1:] ** 2).sum()


def integrate(flow, steps):
    state = STATE
    for _ in range(steps):
        state = flow.step(state, 1 / steps, torch.zeros(13))
    return state


def test_drift_is_the_complex_equations():
    k, theta = np.arange(1, 7), np.array([4.0, 1.7, 0.3, 5.5])
    h = np.array([(1 - 1j) / 2, (1 - 1j) / 4, *((np.sin(theta) - 1j * np.cos(theta)) / (4 * k[2:] ** 2))])
    u, psi = STATE[0].item(), STATE[1:].numpy().view(complex)
    d_psi = -0.0125 * psi + 1j * (2 / k - k * u) * psi + 1j * h * u / k
    du = -0.0125 * u + 2 * (k * (h * psi.conj()).imag).sum()
    np.testing.assert_allclose(lagtorch.make_flow("regime1").drift(STATE), [du, *d_psi.view(float)])


@pytest.mark.parametrize(
    ("regime", "u", "large", "small"), [("regime1", 1 / 2, [1, 1 / 2], 1), ("regime2", 1, [1 / 4, 1 / 4], 1 / 2)]
)
def test_noise_has_the_regimes_strength(regime, u, large, small):
    sigma = np.array([u, *np.repeat([*large, *(small / np.arange(3, 7) ** 2)], 2) / 2**0.5]) / 2**0.5
    ones = torch.ones(13, dtype=torch.float64)
    np.testing.assert_allclose(lagtorch.make_flow(regime).step(0 * ones, 0.04, ones), 0.2 * sigma)


@settings(derandomize=True, max_examples=25, deadline=None, database=None)
@given(st.lists(st.floats(-3, 3), min_size=13, max_size=13))
def test_undamped_drift_conserves_energy(values):
    state = torch.tensor(values, dtype=torch.float64)
    change = torch.func.grad(energy)(state) @ lagtorch.make_flow("regime2", damping=0).drift(state)
    assert abs(change) < 1e-10


def test_steps_are_fourth_order_and_keep_the_energy():
    flow = lagtorch.make_flow("regime2", damping=0)
    reference = integrate(flow, 1000)
    errors = [float((integrate(flow, steps) - reference).norm()) for steps in (50, 100)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.1)
    assert float(energy(reference) / energy(STATE)) == pytest.approx(1, rel=1e-10)


@pytest.mark.parametrize("name", ["regime1", "shallow_water"])
def test_the_truths_kernel_equals_the_torch_step(name):
    flow, key = lagtorch.make_flow(name), np.uint64(7)
    noise = torch.from_numpy(normal(key, 0, 1501, flow.basis.size)).double()
    state = flow.init(noise[0])
    for draws in noise[1:]:
        state = flow.step(state, 0.002, draws)
    np.testing.assert_allclose(states_at(flow, key, np.array([1500]), 0.002)[0], state, atol=1e-10)
