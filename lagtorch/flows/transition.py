"""The exact step of a linear stochastic model, whose matrices are made of 2x2 blocks."""

from typing import NamedTuple

import torch
from torch import Tensor

from lagtorch.kernels.linear import MATRIX, NOISE, ROOT, SHIFT


def partners(size: int, device: torch.device) -> Tensor:
    """Find, for each entry of a state, the other one in its block. The first of an odd state is alone."""
    odd = size % 2
    return (((torch.arange(size, device=device) + odd) ^ 1) - odd).clamp(min=0)


def dense(diagonal: Tensor, other: Tensor, partner: Tensor) -> Tensor:
    """Build the matrix `[..., n, n]` with this diagonal and, in each row, `other` at the partner's column."""
    return torch.diag_embed(diagonal) + torch.diag_embed(other)[..., partner]


class Transition(NamedTuple):
    """The step `x <- F x + c + w`, where w is Gaussian with the covariance Q.

    Attributes:
        table: F, c, Q and a square root of Q, `[..., 7, n]`, laid out as `kernels.linear` says.
        partner: What `partners` gives.
    """

    table: Tensor
    partner: Tensor

    def _entries(self, which: int) -> tuple[Tensor, Tensor]:
        """Give the diagonal of one of the matrices, and each row's other entry."""
        return self.table[..., which, :], self.table[..., which + 1, :]

    def _times(self, which: int, vector: Tensor) -> Tensor:
        own, other = self._entries(which)
        return own * vector + other * vector[..., self.partner]

    @property
    def shift(self) -> Tensor:
        """The constant c, `[..., n]`."""
        return self.table[..., SHIFT, :]

    def matrix(self) -> Tensor:
        """Build F, `[..., n, n]`."""
        return dense(*self._entries(MATRIX), self.partner)

    def noise_covariance(self) -> Tensor:
        """Build Q, `[..., n, n]`."""
        return dense(*self._entries(NOISE), self.partner)

    def noise_covariance_times(self, vector: Tensor) -> Tensor:
        """Multiply a vector by Q."""
        return self._times(NOISE, vector)

    def noise(self, draws: Tensor) -> Tensor:
        """Turn standard normals `[..., n]` into w."""
        return self._times(ROOT, draws)

    def mean(self, mean: Tensor) -> Tensor:
        """Step a mean m to `F m + c`."""
        return self._times(MATRIX, mean) + self.shift

    def covariance(self, covariance: Tensor) -> Tensor:
        """Step a covariance P to `F P F' + Q`, in O(n^2)."""
        own, other = self._entries(MATRIX)
        left = own[..., :, None] * covariance + other[..., :, None] * covariance[..., self.partner, :]
        return own[..., None, :] * left + other[..., None, :] * left[..., self.partner] + self.noise_covariance()

    def variance(self, variance: Tensor) -> Tensor:
        """Step a diagonal covariance, and keep only the diagonal."""
        own, other = self._entries(MATRIX)
        return own**2 * variance + other**2 * variance[..., self.partner] + self.table[..., NOISE, :]
