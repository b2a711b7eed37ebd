"""How the flow's shear and strain stretch the errors of a displacement.

A tracer that diffuses, or whose last fix was wrong, meets another velocity than its noiseless copies do. Let G be the
velocity's gradient times the time between the fixes, D the variance that diffusion adds in that time, and e the error
of a fix. A kick at a share s of the way then ends as `I + (1 - s) G` times itself, to first order. The sum over the
first fix's error, the diffusion and the second fix's error is the covariance

    (D + 2 e^2) I + (e^2 + D / 2) (G + G') + (e^2 + D / 3) G G'.

The first term is the plain variance. The others matter once the entries of G near one.
"""

import torch
from torch import Tensor

from lagtorch.filters.ensemble.fixes import FixesAtTime
from lagtorch.flows.basis import Basis

_OFFSET = 1e-3  # of the finite differences


def sheared_covariance(basis: Basis, members: Tensor, fixes: FixesAtTime, error: float) -> Tensor:
    """Compute the covariance of each displacement's error, as a mean over the members' gradients at the new fix.

    Args:
        basis: The basis of the members.
        members: The forecast, `[B, E, n]`.
        fixes: The new fixes.
        error: The standard deviation of each coordinate of a fix.

    Returns:
        A matrix for each tracer, `[B, L, 2, 2]`.
    """
    offsets = torch.eye(3, 2, dtype=members.dtype, device=members.device)
    stencil = torch.add(fixes.positions.unflatten(-1, (-1, 1, 2)), offsets, alpha=_OFFSET)
    velocity = basis.velocity(members, stencil.flatten(2, 3)).unflatten(2, (-1, 3))
    spans = fixes.spans[:, ::2, None, None]
    # The axes of G's entries are (run, tracer, component, member, direction), so that one product sums over members.
    gradient = (velocity[..., :2, :] - velocity[..., 2:, :]).permute(0, 2, 4, 1, 3)
    mean = gradient.mean(3) * (spans / _OFFSET)
    entries = gradient.flatten(3)
    square = entries @ entries.mT * (spans.square() / (members.shape[1] * _OFFSET**2))
    variance = fixes.variance[:, ::2, None, None]
    diffusion = variance - 2 * error**2
    return variance * offsets[:2] + variance / 2 * (mean + mean.mT) + (error**2 + diffusion / 3) * square


def decorrelate(values: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Take from each tracer's y the multiple of its x that makes their errors independent.

    Args:
        values: Displacements, `[B, E, 2L]`.
        covariance: Of their errors, `[B, L, 2, 2]`.

    Returns:
        The new values `[B, E, 2L]`, and the variances of their errors `[B, 2L]`.
    """
    along_x, shared, _, along_y = covariance.flatten(-2).unbind(-1)
    slope = shared / along_x
    x, y = values.unflatten(-1, (-1, 2)).unbind(-1)
    changed = torch.stack([x, torch.addcmul(y, slope[:, None], x, value=-1)], -1)
    return changed.flatten(-2), torch.stack([along_x, along_y - slope * shared], -1).flatten(-2)
