r"""Comparing each step with its neighbours, before any map is made.

This tells which steps to distrust, and where the errors are larger or smaller than the model says. Left out, a velocity
component $i$ would be missed by $(K^{-1} y)_i / (K^{-1})_{ii}$, with the variance $1 / (K^{-1})_{ii}$ (Rasmussen and
Williams, Gaussian Processes for Machine Learning, 2006, section 5.4.2).

It also tells how much a step *blurs* the flow. A step is the mean velocity along a curved path, and the model takes it
for the velocity at one place. The neighbours give a local estimate of the flow, in which the two can be compared.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dtrtri

from lagtorch.drifters.model.learned.bands import BandModel
from lagtorch.drifters.model.learned.conditioning import factorise, lower_covariance
from lagtorch.drifters.model.learned.covariances import weighted_sum
from lagtorch.drifters.model.sites import Sites
from lagtorch.drifters.model.steps import DrifterSteps

_REWEIGHTINGS = 2
_BELIEVABLE = 2.0  # squared error, in variances
_MOST_SURPRISE = 25.0  # likewise; one bad fix must not widen the intervals all around it
_PARTS = 3  # into which a step's path is cut


class Screening(NamedTuple):
    """The verdict on M steps."""

    excess: np.ndarray  # [M] just enough extra variance to make the step believable
    surprise: np.ndarray  # [M] its squared error, in units of the variance that the model expects
    blur: np.ndarray  # [M, 2] the mean of the flow along its path, less the flow at its site


def path_parts(steps: DrifterSteps) -> np.ndarray:
    """Return sites `[S, 3, 4]` for the thirds of each step, on a parabola through its fixes.

    The parabola bends as the track does from the step before to the step after.
    """
    first = steps.followed()
    change = (steps.velocity[first + 1] - steps.velocity[first]) / (steps.time[first + 1] - steps.time[first])[:, None]
    acceleration = np.zeros_like(steps.velocity)
    neighbours = np.zeros((len(steps), 1))
    for rows in (first, first + 1):
        acceleration[rows] += change
        neighbours[rows] += 1
    acceleration /= np.maximum(neighbours, 1)
    span = steps.duration[:, None, None]
    lag = span * ((np.arange(_PARTS)[:, None] + 0.5) / _PARTS - 0.5)
    bend = (lag**2 + (span / _PARTS) ** 2 / 12 - span**2 / 4) / 2
    places = steps.position[:, None] + lag * steps.velocity[:, None] + bend * acceleration[:, None]
    return np.concatenate([places, steps.time[:, None, None] + lag, np.broadcast_to(span / _PARTS, lag.shape)], axis=-1)


def screen(model: BandModel, steps: DrifterSteps, judged: np.ndarray, parts: np.ndarray | None) -> Screening:
    """Predict some of the steps from the others.

    Args:
        model: The flow's prior and the tracers' noise.
        steps: The steps and their neighbours.
        judged: The indices `[M]` of the steps to judge.
        parts: The `path_parts` of those. For a filter, pass None and order the steps by their ends. Each is then
            predicted from those before it alone, and its blur is left at zero.

    Returns:
        The verdict on the judged steps.
    """
    covariance = lower_covariance(model, steps)
    noise = model.noise_variance(torch.from_numpy(steps.duration)).numpy()
    excess = np.zeros(len(steps))
    for _ in range(_REWEIGHTINGS):
        factor = factorise(covariance + np.diag(np.repeat(excess, 2)))
        innovations = solve_triangular(factor, steps.velocity.ravel(), lower=True, check_finite=False)
        if parts is None:
            variance = factor.diagonal() ** 2
            error = factor.diagonal() * innovations
        else:
            root, _ = dtrtri(factor.T)  # the precision is this times its transpose
            weights = root @ innovations
            variance = 1 / np.einsum("ij,ij->i", root, root)
            error = variance * weights
        squared_error = np.mean(error.reshape(-1, 2) ** 2, axis=1)
        variance = np.maximum(variance.reshape(-1, 2).mean(axis=1) - excess, noise / 100)
        excess = np.maximum(squared_error / _BELIEVABLE - variance, 0)
    surprise = np.minimum(squared_error / variance, _MOST_SURPRISE)
    blur = np.zeros((len(judged), 2))
    if parts is not None:
        sites = Sites(np.concatenate([steps.sites[judged, None], parts], axis=1).reshape(-1, 4))
        on_steps = torch.from_numpy(weights).view(-1, 2, 1)
        by_step = weighted_sum(model, steps.sites, sites, lambda _: on_steps, torch.float64).reshape(len(judged), -1, 2)
        blur = by_step[:, 1:].mean(axis=1) - by_step[:, 0]
    return Screening(excess[judged], surprise[judged], blur)
