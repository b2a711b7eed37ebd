"""The Kalman update for observations with unit noise. Every tensor may have any leading axes."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lagtorch.filters.observations import Observation

_LARGEST_UNROLLED = 16


class Gaussian(NamedTuple):
    """A Gaussian distribution: its mean `[..., n]` and its covariance `[..., n, n]`."""

    mean: Tensor
    covariance: Tensor

    def at(self, index: int | slice) -> "Gaussian":
        """Take some times of a series of Gaussians."""
        return Gaussian(self.mean[index], self.covariance[index])


class Update(NamedTuple):
    """What an observation does to a Gaussian.

    Attributes:
        increment: The analysis increment, which is the change of the mean, `[..., n]`.
        covariance: The new covariance, `[..., n, n]`.
        gain: The Kalman gain, `[..., n, m]`.
        log_density: That of the innovation, less the constant in 2 pi, `[...]`.
    """

    increment: Tensor
    covariance: Tensor
    gain: Tensor
    log_density: Tensor


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    """Multiply `[..., m, n]` by `[..., n]`, in a form that `torch.compile` fuses with its neighbours."""
    return (matrix * vector[..., None, :]).sum(-1)


def symmetrised(matrix: Tensor) -> Tensor:
    """Average a matrix with its transpose."""
    return (matrix + matrix.mT) / 2


def solve_plus_identity(matrix: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """Solve `(I + matrix) x = right`. Returns x, and pivots whose product is the determinant, up to its sign.

    A run that has gone non-finite raises nothing and leaves the rest of the batch alone.
    """
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    factors, order, _ = torch.linalg.lu_factor_ex(matrix + identity)
    return torch.linalg.lu_solve(factors, order, right), factors.diagonal(0, -2, -1)


def _eliminate(matrix: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """Do the same for a small positive matrix, in plain arithmetic that the compiler turns into one loop nest."""
    size = matrix.shape[-1]
    identity = torch.eye(size, dtype=matrix.dtype, device=matrix.device)
    system = torch.cat([matrix + identity, right], -1)
    pivots = []
    for k in range(size):
        pivots.append(system[..., k, k, None])
        system = system - ((system[..., k] - identity[k]) / pivots[-1])[..., None] * system[..., k, None, :]
    return system[..., size:], torch.cat(pivots, -1)


def _solve_for_observations(cross_covariance: Tensor, operator: Tensor) -> tuple[Tensor, Tensor]:
    """From `cross_covariance = H P`, compute the transposed gain `(I + H P H')^-1 H P`, and the pivots."""
    is_unrolled = torch.compiler.is_compiling() and operator.shape[-2] <= _LARGEST_UNROLLED
    return (_eliminate if is_unrolled else solve_plus_identity)(cross_covariance @ operator.mT, cross_covariance)


def kalman_gain(covariance: Tensor, operator: Tensor) -> Tensor:
    r"""Compute the gain for the observation `y = H x + unit noise`.

    It is $K = P H^T (I + H P H^T)^{-1} = (I + P H^T H)^{-1} P H^T$. The form with the smaller system is used.

    Args:
        covariance: P, `[..., n, n]`.
        operator: The observation operator H, `[..., m, n]`.

    Returns:
        K, `[..., n, m]`.
    """
    cross_covariance = operator @ covariance
    if operator.shape[-2] < operator.shape[-1]:
        return _solve_for_observations(cross_covariance, operator)[0].mT
    return solve_plus_identity(cross_covariance.mT @ operator, cross_covariance.mT)[0]


def kalman_update(covariance: Tensor, operator: Tensor, innovation: Tensor) -> Update:
    r"""Condition a Gaussian on the observation `y = H x + unit noise`.

    With the gain K, the mean m gains $K (y - H m)$ and the covariance becomes $(I - K H) P = (I + P H^T H)^{-1} P$
    (Jazwinski, 1970).

    Args:
        covariance: P, `[..., n, n]`.
        operator: The observation operator H, `[..., m, n]`.
        innovation: `y - H m`, `[..., m]`.
    """
    if operator.shape[-2] < operator.shape[-1]:
        cross_covariance = operator @ covariance
        transposed_gain, pivots = _solve_for_observations(cross_covariance, operator)
        gain = transposed_gain.mT
        updated = covariance - gain @ cross_covariance
    else:
        updated, pivots = solve_plus_identity(covariance @ (operator.mT @ operator), covariance)
        gain = updated @ operator.mT
    increment = matvec(gain, innovation)
    misfit = (innovation * (innovation - matvec(operator, increment))).sum(-1)
    log_determinant = pivots.abs().log().sum(-1)
    return Update(increment, symmetrised(updated), gain, -(misfit + log_determinant) / 2)


def condition(prior: Gaussian, operator: Tensor, values: Tensor) -> tuple[Gaussian, Tensor]:
    """Apply `kalman_update` to a Gaussian, for the `values` y `[..., m]`. Returns the posterior and `log_density`."""
    update = kalman_update(prior.covariance, operator, values - matvec(operator, prior.mean))
    return Gaussian(prior.mean + update.increment, update.covariance), update.log_density


def best_multiple(increment: Tensor, operator: Tensor, innovation: Tensor) -> Tensor:
    """Find the multiple `[..., 1]` of a change of the mean that leaves the smallest innovation.

    It is `v.(H d) / |H d|^2`, for the increment d `[..., n]`, the operator H `[..., m, n]` and the innovation v
    `[..., m]`.
    """
    explained = matvec(operator, increment)
    return (explained * innovation).sum(-1, keepdim=True) / explained.square().sum(-1, keepdim=True).clamp(min=1e-30)


def log_density_constant(observation: Observation) -> Tensor:
    """Give what turns an update's `log_density` into that of the displacements: `[B]`, in float64 for long sums."""
    count = observation.mask.sum(-1, dtype=torch.float64)
    constant = -count * math.log(math.tau * observation.tracer_noise**2 * observation.dt)
    return constant if observation.log_jacobian is None else constant + observation.log_jacobian
