"""The Kalman update for observations with unit noise."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lagtorch.filters.observations import Observation

_LARGEST_UNROLLED = 16


class Update(NamedTuple):
    shift: Tensor  # of the mean: [..., n]
    covariance: Tensor  # [..., n, n]
    gain: Tensor  # [..., n, m]
    log_density: Tensor  # of the innovation, less the constant in 2 pi


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix * vector[..., None, :]).sum(-1)


def _plus_identity(matrix: Tensor) -> Tensor:
    return matrix + torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def _solve(matrix: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """The solution, and the pivots whose product is the determinant."""
    factors, order, _ = torch.linalg.lu_factor_ex(matrix)
    return torch.linalg.lu_solve(factors, order, right), factors.diagonal(0, -2, -1)


def _eliminate(matrix: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """`_solve` for a small positive definite matrix, in plain arithmetic that the compiler turns into one loop nest."""
    size, system, pivots = matrix.shape[-1], torch.cat([matrix, right], -1), []
    identity = torch.eye(size, dtype=matrix.dtype, device=matrix.device)
    for k in range(size):
        pivots.append(system[..., k, k, None])
        system = system - ((system[..., k] - identity[k]) / pivots[-1])[..., None] * system[..., k, None, :]
    return system[..., size:], torch.cat(pivots, -1)


def kalman_update(covariance: Tensor, rows: Tensor, innovation: Tensor) -> Update:
    """Condition on `y = rows @ state + unit noise`, given `innovation = y - rows @ mean`.

    It solves in the smaller of observation space and state space. A run that has gone non-finite raises nothing and
    leaves the rest of the batch alone.
    """
    if rows.shape[-2] < rows.shape[-1]:
        cross = rows @ covariance
        solve = _eliminate if torch.compiler.is_compiling() and rows.shape[-2] <= _LARGEST_UNROLLED else _solve
        weighted, pivots = solve(_plus_identity(cross @ rows.mT), cross)
        gain = weighted.mT
        updated = covariance - gain @ cross
    else:
        updated, pivots = _solve(_plus_identity(covariance @ (rows.mT @ rows)), covariance)
        gain = updated @ rows.mT
    shift = matvec(gain, innovation)
    misfit = (innovation * (innovation - matvec(rows, shift))).sum(-1)
    log_determinant = pivots.abs().log().sum(-1)
    return Update(shift, (updated + updated.mT) / 2, gain, -(misfit + log_determinant) / 2)


def log_density_constant(observation: Observation) -> Tensor:
    """What turns an update's `log_density` into that of the displacements. Double, as it is summed over many steps."""
    count = observation.mask.sum(-1, dtype=torch.float64)
    constant = -count * math.log(math.tau * observation.tracer_noise**2 * observation.dt)
    return constant if observation.log_jacobian is None else constant + observation.log_jacobian
