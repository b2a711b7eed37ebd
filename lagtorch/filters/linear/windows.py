"""The tracks and a linear model in the form that a scan takes. A window is as many steps as are taken at once."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from lagtorch.devices import upload
from lagtorch.filters.kalman import Gaussian
from lagtorch.filters.scan import LinearSteps, filter_to_end, window_length
from lagtorch.flows.basis import Basis
from lagtorch.flows.linear import LinearModel
from lagtorch.flows.transition import Transition, partners
from lagtorch.tracers.steps import Steps


def windows(steps: Steps, size: int, device: torch.device) -> Iterator[tuple[slice, Steps]]:
    """Cut steps into windows, for a state of this size. Yields where each lies among the steps, and its own steps."""
    batch, count, tracers = steps.weights.shape
    length = window_length(batch * size * max(size, 2 * tracers), device)
    for start in range(0, count, length):
        yield slice(start, start + length), steps.part(start, start + length)


def whiten(basis: Basis, steps: Steps, like: Tensor) -> tuple[Tensor, Tensor]:
    """Write each step's displacements as `y = H state + unit noise`.

    Returns:
        H `[S, B, 2L, n]` and y `[S, B, 2L]`, with the device and dtype of `like`.
    """
    places, moves, weights = (part.swapaxes(0, 1) for part in (steps.places, steps.moves, steps.weights))
    lengths = steps.lengths[:, None, None]
    per_move = np.repeat(weights / (steps.noise * np.sqrt(lengths)), 2, -1)

    def placed(array: np.ndarray) -> Tensor:
        return upload(torch.from_numpy(array), like.device, like.dtype)

    operator = basis.matrix(placed(places % math.tau)) * placed(per_move * lengths)[..., None]
    return operator, placed(moves.reshape(per_move.shape) * per_move)


def transition_tables(model: LinearModel, lengths: np.ndarray, like: Tensor) -> Tensor:
    """Tabulate the transitions as `[S, B, 7, n]`, for means `like`. If the lengths are all equal, S is 1."""
    if lengths.min() == lengths.max():
        tables = model.transition(float(lengths[0]), like).table[None]
    else:
        tables = model.tables(torch.from_numpy(lengths)).to(like)
    return tables.reshape(len(tables), -1, *tables.shape[-2:]).expand(-1, len(like), -1, -1)


def transitions_in(window: slice, tables: Tensor) -> Transition:
    """Take a window's part of what `transition_tables` gives."""
    return Transition(tables if len(tables) == 1 else tables[window], partners(tables.shape[-1], tables.device))


def linear_steps(operator: Tensor, values: Tensor, transition: Transition) -> LinearSteps:
    """Put a window's observations and transitions together."""
    moves = transition.matrix(), transition.shift, transition.noise_covariance()
    return LinearSteps(operator, values, *(part.expand(len(operator), *part.shape[1:]) for part in moves))


def filter_windows(
    gaussian: Gaussian, basis: Basis, steps: Steps, tables: Tensor, noise: Tensor | None = None
) -> tuple[Gaussian, Tensor]:
    """Run the exact filter over some steps.

    Args:
        gaussian: The distribution of the state before them, for B runs.
        basis: The basis of the state.
        steps: The steps.
        tables: Their `transition_tables`.
        noise: Each run's tracer noise `[B]`, if it is not that of the steps.

    Returns:
        The distribution after the steps, and their log-likelihood `[B]` in float64.
    """
    counts = (steps.weights > 0).sum(-1)
    constant = steps.log_jacobian.sum(1) - counts @ np.log(math.tau * steps.noise**2 * steps.lengths)
    log_likelihood = upload(torch.from_numpy(constant), gaussian.mean.device)
    for window, part in windows(steps, basis.size, gaussian.mean.device):
        operator, values = whiten(basis, part, gaussian.mean)
        if noise is not None:
            ratio = (steps.noise / noise).to(values)[:, None]
            operator = operator * ratio[..., None]
            values = values * ratio
        gaussian, log_density = filter_to_end(gaussian, linear_steps(operator, values, transitions_in(window, tables)))
        log_likelihood = log_likelihood + log_density
    if noise is not None:
        log_likelihood = log_likelihood + 2 * noise.new_tensor(counts.sum(1)) * (steps.noise / noise).log()
    return gaussian, log_likelihood
