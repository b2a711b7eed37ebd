import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

from lagtorch.filters.kalman import Gaussian
from lagtorch.filters.learned.swept.dynamics import discretise, forecast, turning_rates
from tests.filters.learned.small_problems import MEAN_AXES, small_basis


def moment_equations(generator, forcing, diffusion, rates):
    """The exact rates of change of a Gaussian's mean and covariance under a quadratic drift."""
    n, components = len(forcing), rates.shape[1]
    quadratic = np.zeros((n, n, n))
    for mode, rate in enumerate(rates):
        i = components + 2 * mode
        quadratic[i, :components, i + 1], quadratic[i + 1, :components, i] = rate, -rate

    def change(_, moments):
        mean, covariance = moments[:n], moments[n:].reshape(n, n)
        drift = generator @ mean + forcing + np.einsum("ijk,jk", quadratic, covariance + np.outer(mean, mean))
        spreading = (generator + quadratic @ mean + mean @ quadratic) @ covariance
        return np.append(drift, spreading + spreading.T + np.diag(diffusion))

    return change


@pytest.mark.parametrize("mean_axes", MEAN_AXES)
def test_prediction_converges_to_the_moment_equations(mean_axes):
    basis, random = small_basis(mean_axes), np.random.default_rng(1)
    n, rates = basis.size, turning_rates(basis)
    model = random.normal(size=(n, n)) / 3, random.normal(size=n), random.uniform(0.1, 1, n)
    root = random.normal(size=(n, n)) / 4
    first = random.normal(size=n), root @ root.T
    exact = solve_ivp(moment_equations(*model, rates), (0, 0.5), np.append(*first), rtol=1e-11, atol=1e-11).y[:, -1]

    def error(steps):
        step, moments = discretise(*map(torch.tensor, (*model, rates)), 0.5 / steps), map(torch.tensor, first)
        for _ in range(steps):
            moments = forecast(Gaussian(*moments), step).last
        return np.abs(np.append(*(part.numpy() for part in moments)) - exact).max()

    if mean_axes:
        assert error(200) < min(5e-3, 0.3 * error(50))
    else:
        assert error(1) < 1e-8
