"""How the swept model moves a Gaussian law.

The model is dx = (G x + f) dt + sqrt(q) dW, and each mode z_k also turns at the rate -k.w, where the mean flow w is
part of x. A step is half a turn, the exact linear step, and half a turn.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lagtorch.flows.basis import Basis


class Step(NamedTuple):
    matrix: Tensor  # [..., n, n]
    shift: Tensor  # [..., n]
    noise: Tensor  # [..., n, n]
    angles: Tensor  # [K, mean components]: a mode's half turn per unit of mean flow


def turning_rates(basis: Basis) -> np.ndarray:
    """[K, mean components]: the wavenumbers along the mean flow's axes."""
    return basis.wavenumbers[:, list(basis.mean_axes)].astype(float)


def discretise(generator: Tensor, forcing: Tensor, diffusion: Tensor, rates: Tensor, dt: float | Tensor) -> Step:
    """Van Loan's method: one matrix exponential gives the transition, the shift and the noise."""
    n = forcing.shape[-1]
    blocks = generator.new_zeros(*generator.shape[:-2], 2 * n + 1, 2 * n + 1)
    blocks[..., :n, :n] = generator
    blocks[..., :n, n:-1] = torch.diag_embed(diffusion)
    blocks[..., n:-1, n:-1] = -generator.mT
    blocks[..., :n, -1] = forcing
    top = torch.linalg.matrix_exp(blocks * dt)[..., :n, :]
    noise = top[..., n:-1] @ top[..., :n].mT
    return Step(top[..., :n], top[..., -1], (noise + noise.mT) / 2, rates * (dt / 2))


def _rotate(values: Tensor, angle: Tensor) -> Tensor:
    """Multiply each mode, along the second last axis of `values` [..., 2K, m], by exp(-i angle)."""
    real, imaginary = values[..., 0::2, :], values[..., 1::2, :]
    cos, sin = angle.cos()[..., None], angle.sin()[..., None]
    return torch.stack([cos * real + sin * imaginary, cos * imaginary - sin * real], -2).flatten(-3, -2)


def _times_minus_i(modes: Tensor) -> Tensor:
    return torch.stack([modes[..., 1::2, :], -modes[..., 0::2, :]], -2).flatten(-3, -2)


def turn(mean: Tensor, covariance: Tensor, angles: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Half a turn: the new mean and covariance, and the Jacobian.

    The rate of turning is a product of two uncertain numbers, so its mean holds their covariance. A plain extended
    filter drops that term, and is overconfident without it.
    """
    c = angles.shape[1]
    identity = torch.eye(mean.shape[-1], dtype=mean.dtype, device=mean.device).expand_as(covariance)
    if c == 0:
        return mean, covariance, identity
    angle = mean[..., :c] @ angles.mT
    by_row = angles.repeat_interleave(2, 0)
    correlated = (by_row * covariance[..., c:, :c]).sum(-1, keepdim=True)
    modes = _rotate(mean[..., c:, None] + _times_minus_i(correlated), angle)
    by_modes = _rotate(identity[..., c:, c:], angle)
    jacobian = torch.cat([identity[..., :c, :], torch.cat([by_row * _times_minus_i(modes), by_modes], -1)], -2)
    return torch.cat([mean[..., :c], modes[..., 0]], -1), jacobian @ covariance @ jacobian.mT, jacobian


def linear_step(mean: Tensor, covariance: Tensor, step: Step) -> tuple[Tensor, Tensor]:
    return (step.matrix @ mean[..., None])[..., 0] + step.shift, step.matrix @ covariance @ step.matrix.mT + step.noise


def predict(mean: Tensor, covariance: Tensor, step: Step) -> tuple[Tensor, Tensor]:
    mean, covariance, _ = turn(mean, covariance, step.angles)
    mean, covariance, _ = turn(*linear_step(mean, covariance, step), step.angles)
    return mean, (covariance + covariance.mT) / 2
