"""How the flow's shear and strain stretch the errors of a displacement.

A tracer that diffuses, or whose last fix was wrong, meets another velocity than its noiseless copies do. Let G be the
velocity's gradient times the time between the fixes, D the variance that diffusion adds in that time, c the variance
of the copies' start, and e the error of the new fix. A kick at a share s of the way then ends as `I + (1 - s) G` times
itself, to first order. The sum over the start, the diffusion and the new fix is the covariance

    (c + D + e^2) I + (c + D / 2) (G + G') + (c + D / 3) G G'.

The first term is the plain variance. The others matter once the entries of G near one.
"""

import math

import numpy as np
import torch
from torch import Tensor

from lagtorch.filters.ensemble.anchors import Errors
from lagtorch.filters.ensemble.fixes import FixesAtTime
from lagtorch.flows.basis import Basis
from lagtorch.flows.waves import Constant

_OFFSET = 1e-3  # of the finite differences


class Shear:
    """Finds the gradient of the velocity that tracers feel on this `basis`, and what it does to their errors."""

    def __init__(self, basis: Basis) -> None:
        felt = np.flatnonzero(basis.layers == 0)
        k = basis.wavenumbers[felt].astype(float)
        self._coefficients = Constant((len(basis.mean_axes) + 2 * felt[:, None] + [0, 1]).ravel())
        # A finite difference multiplies each wave by a number: [component, direction, K].
        differences = np.expm1(1j * _OFFSET * k.T) / _OFFSET
        factors = 2 * basis.vectors[felt].T[:, None] * differences
        self._factors = Constant(factors)
        self._conjugates = Constant(factors.conj())
        # Re(z exp(i k.x)) is Re z times cos(k.x), plus Im z times cos(k.x + pi / 2).
        self._wavenumbers = Constant(k.repeat(2, 0))
        self._phases = Constant(np.tile([0, math.pi / 2], len(k)))
        self._identity = Constant(np.eye(2))

    def _gradient(self, members: Tensor, places: Tensor) -> Tensor:
        """Compute that of members `[B, E, n]` at places `[B, L, 2]`: `[B, L, component, E, direction]`."""
        parts = members.index_select(-1, self._coefficients.like(members))
        waves = torch.nn.functional.linear(places, self._wavenumbers.like(places), self._phases.like(places)).cos()
        # Complex products are slow, so the factors go with the members or with the places, whichever are fewer.
        if members.shape[1] < places.shape[1]:
            terms = _times(parts, self._factors).transpose(1, 2)
            return (waves @ terms.flatten(1, 3).mT).unflatten(-1, (2, -1, 2))
        terms = _times(waves, self._conjugates)
        return (terms.flatten(1, 3) @ parts.mT).unflatten(1, (-1, 2, 2)).mT

    def covariance(self, members: Tensor, fixes: FixesAtTime, errors: Errors) -> Tensor:
        """Compute the covariance of each displacement's error, as a mean over the members' gradients at the new fix.

        Args:
            members: The forecast, `[B, E, n]`.
            fixes: The new fixes.
            errors: The variances without the shear.

        Returns:
            A matrix for each tracer, `[B, L, 2, 2]`.
        """
        spans = fixes.spans[:, ::2, None, None]
        gradient = self._gradient(members, fixes.positions[:, 0].unflatten(-1, (-1, 2)))
        mean = gradient.mean(3)
        entries = gradient.flatten(3)  # so that one product sums over the members too
        start, diffusion, total = (variance[:, ::2, None, None] for variance in errors)
        linear = start.add(diffusion, alpha=1 / 2) * spans
        quadratic = start.add(diffusion, alpha=1 / 3) * spans.square()
        covariance = torch.addcmul(total * self._identity.like(total), linear, mean + mean.mT)
        return covariance.addcmul(quadratic, entries @ entries.mT, value=1 / members.shape[1])


def _times(pairs: Tensor, factors: Constant) -> Tensor:
    """Multiply K complex numbers, as real pairs `[..., 2K]`, by each row of `[2, 2, K]`: `[..., 2, 2, 2K]`."""
    numbers = torch.view_as_complex(pairs.view(*pairs.shape[:-1], 1, 1, pairs.shape[-1] // 2, 2))
    return torch.view_as_real(numbers * factors.like(numbers)).flatten(-2)


def decorrelate(values: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Take from each tracer's y the multiple of its x that makes their errors independent.

    Args:
        values: Displacements, `[B, E, 2L]`.
        covariance: Of their errors, `[B, L, 2, 2]`.

    Returns:
        The new values `[B, E, 2L]`, and the variances of their errors `[B, 2L]`.
    """
    variance = covariance.diagonal(0, -2, -1)
    shared = covariance[..., :1, 1]
    slopes = torch.nn.functional.pad(shared / variance[..., :1], (1, 0))  # none for x itself
    pairs = values.unflatten(-1, (-1, 2))
    changed = torch.addcmul(pairs, pairs[..., :1], slopes[:, None], value=-1)
    return changed.flatten(-2), torch.addcmul(variance, slopes, shared, value=-1).flatten(-2)
