r"""How the swept model moves a Gaussian.

The model is linear, except that the mean flow w, which is part of the state x, carries each mode $z_k$ along:

$$dx = (G x + f) \, dt + \sqrt{q} \, dW, \qquad \text{and also} \qquad dz_k = -i (k \cdot w) z_k \, dt.$$

A step is half a turn of the modes, the exact linear step, and half a turn (Strang splitting). Every tensor may have
any leading axes.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lagtorch.filters.kalman import Gaussian, matvec, symmetrised
from lagtorch.flows.basis import Basis


class Step(NamedTuple):
    """One step. Its linear part is `x <- matrix x + shift`, plus noise with the covariance `noise`."""

    matrix: Tensor  # [..., n, n]
    shift: Tensor  # [..., n]
    noise: Tensor  # [..., n, n]
    angles: Tensor  # [..., K, mean components]: a mode's half turn per unit of mean flow

    def at(self, index: int | slice | Tensor) -> "Step":
        """Take some of the steps along the first axis."""
        return Step._make(part[index] for part in self)


class Forecast(NamedTuple):
    """The Gaussian after each of a step's three stages, and the Jacobians of the two half turns."""

    turned: Gaussian
    stepped: Gaussian
    last: Gaussian
    first_jacobian: Tensor
    last_jacobian: Tensor

    def jacobian(self, step: Step) -> Tensor:
        """Compute the Jacobian of the whole forecast by this step."""
        return self.last_jacobian @ step.matrix @ self.first_jacobian


def turning_rates(basis: Basis) -> np.ndarray:
    """Give each mode's wavenumber along the mean flow's axes, `[K, mean components]`."""
    return basis.wavenumbers[:, list(basis.mean_axes)].astype(float)


def discretise(generator: Tensor, forcing: Tensor, diffusion: Tensor, rates: Tensor, dt: float | Tensor) -> Step:
    """Work out a step of the model, by one matrix exponential (Van Loan, 1978).

    Args:
        generator: G, `[..., n, n]`.
        forcing: f, `[..., n]`.
        diffusion: q, `[..., n]`.
        rates: What `turning_rates` gives.
        dt: The length of the step, or several lengths `[..., 1, 1]`.
    """
    n = forcing.shape[-1]
    blocks = generator.new_zeros(*generator.shape[:-2], 2 * n + 1, 2 * n + 1)
    blocks[..., :n, :n] = generator
    blocks[..., :n, n:-1] = torch.diag_embed(diffusion)
    blocks[..., n:-1, n:-1] = -generator.mT
    blocks[..., :n, -1] = forcing
    top = torch.linalg.matrix_exp(blocks * dt)[..., :n, :]
    matrix = top[..., :n]
    return Step(matrix, top[..., -1], symmetrised(top[..., n:-1] @ matrix.mT), rates * (dt / 2))


def _minus_i(identity: Tensor, first: int) -> Tensor:
    """Make the matrix that multiplies each mode by -i, and the `first` entries, which are the mean flow, by zero."""
    upper = torch.zeros_like(identity)
    upper[first::2] = identity[first + 1 :: 2]
    return upper - upper.T


def turn(gaussian: Gaussian, angles: Tensor) -> tuple[Gaussian, Tensor]:
    r"""Turn each mode by the angle $a \cdot w$, where a is its row of `angles`. Returns the result and the Jacobian.

    Both w and z are uncertain, so the new mean of z is $e^{-i a \cdot \bar w} (\bar z - i a \cdot Cov(w, z))$. A plain
    extended filter drops the last term, and is overconfident without it.

    The Gaussian's mean is `[..., n]`, `angles` is `[..., K, mean components]`, and the Jacobian is `[..., n, n]`.
    """
    mean, covariance = gaussian
    first = angles.shape[-1]  # the index of the first mode
    identity = torch.eye(mean.shape[-1], dtype=mean.dtype, device=mean.device)
    if first == 0:
        return gaussian, identity.expand_as(covariance)
    minus_i = _minus_i(identity, first)
    # This matrix gives each entry of the state its angle, which is zero for the mean flow.
    entry_angles = torch.nn.functional.pad(angles.repeat_interleave(2, -2), (0, len(identity) - first, first, 0))
    angle = entry_angles @ mean[..., None]
    rotation = torch.addcmul(angle.cos() * identity, angle.sin(), minus_i)
    correlated = (entry_angles * covariance).sum(-1, keepdim=True)
    turned = rotation @ (mean[..., None] + minus_i @ correlated)
    jacobian = torch.addcmul(rotation, entry_angles, minus_i @ turned)
    return Gaussian(turned[..., 0], jacobian @ covariance @ jacobian.mT), jacobian


def forecast(gaussian: Gaussian, step: Step) -> Forecast:
    """Carry a Gaussian through one step."""
    turned, first_jacobian = turn(gaussian, step.angles)
    stepped = Gaussian(
        matvec(step.matrix, turned.mean) + step.shift, step.matrix @ turned.covariance @ step.matrix.mT + step.noise
    )
    (mean, covariance), last_jacobian = turn(stepped, step.angles)
    return Forecast(turned, stepped, Gaussian(mean, symmetrised(covariance)), first_jacobian, last_jacobian)
