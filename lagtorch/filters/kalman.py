"""The Kalman update for observations with unit noise."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lagtorch.filters.interface import Observation


class Update(NamedTuple):
    shift: Tensor  # of the mean: [..., n]
    covariance: Tensor  # [..., n, n]
    gain: Tensor  # [..., n, m]
    log_density: Tensor  # of the innovation, less the constant in 2 pi


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix * vector[..., None, :]).sum(-1)


def _plus_identity(matrix: Tensor) -> Tensor:
    return matrix + torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def kalman_update(covariance: Tensor, rows: Tensor, innovation: Tensor) -> Update:
    """Condition on `y = rows @ state + unit noise`, given `innovation = y - rows @ mean`.

    It solves in the smaller of observation space and state space. A run that has gone non-finite raises nothing and
    leaves the rest of the batch alone.
    """
    if rows.shape[-2] < rows.shape[-1]:
        cross = rows @ covariance
        factors, pivots, _ = torch.linalg.lu_factor_ex(_plus_identity(cross @ rows.mT))
        gain = torch.linalg.lu_solve(factors, pivots, cross).mT
        updated = covariance - gain @ cross
    else:
        factors, pivots, _ = torch.linalg.lu_factor_ex(_plus_identity(covariance @ (rows.mT @ rows)))
        updated = torch.linalg.lu_solve(factors, pivots, covariance)
        gain = updated @ rows.mT
    shift = matvec(gain, innovation)
    misfit = (innovation * (innovation - matvec(rows, shift))).sum(-1)
    log_determinant = factors.diagonal(0, -2, -1).abs().log().sum(-1)
    return Update(shift, (updated + updated.mT) / 2, gain, -(misfit + log_determinant) / 2)


def log_density_constant(observation: Observation) -> Tensor:
    """What turns an update's `log_density` into that of the displacements. Double, as it is summed over many steps."""
    count = observation.mask.sum(-1, dtype=torch.float64)
    return -count * math.log(math.tau * observation.tracer_noise**2 * observation.dt)
