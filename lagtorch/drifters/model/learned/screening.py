"""Quality control of the steps by leave-one-out cross-validation, before any map is made.

This tells which steps are outliers, and where the errors are larger or smaller than the model says. Left out, a
velocity component $i$ has the residual $(K^{-1} y)_i / (K^{-1})_{ii}$, with the variance $1 / (K^{-1})_{ii}$ (Rasmussen
and Williams, 2006, section 5.4.2).

It also gives each step's *path bias*. A step is the mean velocity along a curved path, and the model takes it for the
velocity at one place. The neighbours give a local estimate of the flow, in which the two can be compared.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dtrtri

from lagtorch.drifters.model.learned.bands import BandModel
from lagtorch.drifters.model.learned.conditioning import factorise, step_covariance_matrix
from lagtorch.drifters.model.learned.covariances import kriging_mean
from lagtorch.drifters.model.sites import Sites
from lagtorch.drifters.model.steps import DrifterSteps

_REWEIGHTINGS = 2
_OUTLIER_LIMIT = 2.0  # of the squared residual, in variances
_LARGEST_CHI_SQUARE = 25.0  # likewise; one bad fix must not widen the intervals all around it
_PARTS = 3  # into which a step's path is cut


class Screening(NamedTuple):
    """What cross-validation finds for M steps."""

    extra_noise: np.ndarray  # [M] the variance that brings an outlier's squared residual down to the limit
    chi_square: np.ndarray  # [M] its squared residual, in units of the variance that the model expects
    path_bias: np.ndarray  # [M, 2] the mean of the flow along its path, less the flow at its site


def path_thirds(steps: DrifterSteps) -> np.ndarray:
    r"""Return sites `[S, 3, 4]` for the thirds of each step, on a parabola through its fixes.

    At the lag $t$ from the middle $x$ of a step with the velocity $v$ and the span $\Delta$, the parabola is at
    $x + v t + a (t^2 - \Delta^2 / 4) / 2$. The acceleration $a$ is that from the step before to the step after.
    Each site is the mean of the parabola over its third.
    """
    first = steps.with_successor()
    change = (steps.velocity[first + 1] - steps.velocity[first]) / (steps.time[first + 1] - steps.time[first])[:, None]
    acceleration = np.zeros_like(steps.velocity)
    neighbours = np.zeros((len(steps), 1))
    for side in (first, first + 1):
        acceleration[side] += change
        neighbours[side] += 1
    acceleration /= np.maximum(neighbours, 1)
    span = steps.span[:, None, None]
    lag = span * ((np.arange(_PARTS)[:, None] + 0.5) / _PARTS - 0.5)
    bend = (lag**2 + (span / _PARTS) ** 2 / 12 - span**2 / 4) / 2
    places = steps.position[:, None] + lag * steps.velocity[:, None] + bend * acceleration[:, None]
    return np.concatenate([places, steps.time[:, None, None] + lag, np.broadcast_to(span / _PARTS, lag.shape)], axis=-1)


def screen(model: BandModel, steps: DrifterSteps, judged: np.ndarray, thirds: np.ndarray | None) -> Screening:
    """Predict some of the steps from the others.

    Args:
        model: The flow's prior and the tracers' noise.
        steps: The steps and their neighbours.
        judged: The indices `[M]` of the steps to judge.
        thirds: The `path_thirds` `[M, 3, 4]` of those. For a filter, pass None and order the steps by their ends. Each
            is then predicted from those before it alone, and its path bias is left at zero.

    Returns:
        The findings for the judged steps.
    """
    covariance = step_covariance_matrix(model, steps)
    noise = model.noise_variance(torch.from_numpy(steps.span)).numpy()
    extra_noise = np.zeros(len(steps))
    for _ in range(_REWEIGHTINGS):
        factor = factorise(covariance + np.diag(np.repeat(extra_noise, 2)))
        innovations = solve_triangular(factor, steps.velocity.ravel(), lower=True, check_finite=False)
        if thirds is None:
            variance = factor.diagonal() ** 2
            residual = factor.diagonal() * innovations
        else:
            precision_root, _ = dtrtri(factor.T)  # the precision is this times its transpose
            weights = precision_root @ innovations
            variance = 1 / np.einsum("ij,ij->i", precision_root, precision_root)
            residual = variance * weights
        squared_residual = np.mean(residual.reshape(-1, 2) ** 2, axis=1)
        variance = np.maximum(variance.reshape(-1, 2).mean(axis=1) - extra_noise, noise / 100)
        extra_noise = np.maximum(squared_residual / _OUTLIER_LIMIT - variance, 0)
    chi_square = np.minimum(squared_residual / variance, _LARGEST_CHI_SQUARE)
    path_bias = np.zeros((len(judged), 2))
    if thirds is not None:
        sites = Sites(np.concatenate([steps.sites[judged, None], thirds], axis=1).reshape(-1, 4))
        step_weights = torch.from_numpy(steps.to_bands(weights.reshape(-1, 2, 1)))
        flow = kriging_mean(model, steps.sites, sites, lambda _: step_weights, torch.float64)
        flow = flow.reshape(len(judged), -1, 2)
        path_bias = flow[:, 1:].mean(axis=1) - flow[:, 0]
        if steps.steering is not None:
            path_bias = np.einsum("sij,sj->si", steps.steering[judged], path_bias)
    return Screening(extra_noise[judged], chi_square[judged], path_bias)
