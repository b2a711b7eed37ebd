"""The exact step of a linear stochastic model, whose matrices are made of 2x2 blocks."""

from typing import NamedTuple

import torch
from torch import Tensor

from lagtorch.kernels.linear import MATRIX, NOISE, ROOT, SHIFT


def partners(size: int, device: torch.device) -> Tensor:
    """For each entry of a state, the other one in its block. The first of an odd state is alone."""
    odd = size % 2
    return (((torch.arange(size, device=device) + odd) ^ 1) - odd).clamp(min=0)


def dense(diagonal: Tensor, other: Tensor, partner: Tensor) -> Tensor:
    """The matrix [..., n, n] with this diagonal and, in each row, `other` at the partner's column."""
    return torch.diag_embed(diagonal) + torch.diag_embed(other)[..., partner]


class Transition(NamedTuple):
    """`x' = F x + c + w`, with w of covariance Q. `table` [..., 7, n] is laid out as `kernels.linear` says."""

    table: Tensor
    partner: Tensor

    def _times(self, which: int, vector: Tensor) -> Tensor:
        return self.table[..., which, :] * vector + self.table[..., which + 1, :] * vector[..., self.partner]

    def mean(self, mean: Tensor) -> Tensor:
        return self._times(MATRIX, mean) + self.table[..., SHIFT, :]

    def noise(self, draws: Tensor) -> Tensor:
        """w, from standard normal draws."""
        return self._times(ROOT, draws)

    def noise_covariance_times(self, vector: Tensor) -> Tensor:
        return self._times(NOISE, vector)

    def transform(self, matrix: Tensor) -> Tensor:
        """F matrix F'."""
        own, other = self.table[..., MATRIX, :], self.table[..., MATRIX + 1, :]
        matrix = own[..., :, None] * matrix + other[..., :, None] * matrix[..., self.partner, :]
        return own[..., None, :] * matrix + other[..., None, :] * matrix[..., self.partner]

    def covariance(self, covariance: Tensor) -> Tensor:
        noise = dense(self.table[..., NOISE, :], self.table[..., NOISE + 1, :], self.partner)
        return self.transform(covariance) + noise

    def variance(self, variance: Tensor) -> Tensor:
        """The diagonal of `covariance`, for a diagonal argument."""
        own, other = self.table[..., MATRIX, :], self.table[..., MATRIX + 1, :]
        return own**2 * variance + other**2 * variance[..., self.partner] + self.table[..., NOISE, :]

    def adjoint(self) -> "Transition":
        """The step with F' in place of F, and no constant or noise."""
        own, other = self.table[..., MATRIX, :], self.table[..., MATRIX + 1, :]
        rest = torch.zeros_like(self.table[..., SHIFT:, :])
        return Transition(torch.cat([torch.stack([own, other[..., self.partner]], -2), rest], -2), self.partner)
