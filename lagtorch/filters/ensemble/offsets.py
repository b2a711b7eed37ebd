"""How `EnKBF` allows for the error of a fix, which the displacements before and after it share.

Each member carries an *offset* d for each tracer: where it holds the tracer to have been at its last fix, less that
fix. Given the member's flow, the true offset has the variance c about d. So a displacement y over the time T is

    y = d + T velocity + an error of the variance S = c + sigma_x^2 T + e^2,

with e the error of a fix, and these errors are independent. The offsets are analysed with the states. Then d becomes
`e^2 / S` times the member's miss `d + T velocity - y`, and c becomes `(1 - e^2 / S) e^2`. It is the Kalman step of
`lagtorch.filters.ensemble.anchors`. A tracer's first displacement starts from d = 0 and c = e^2.
"""

import torch
from torch import Tensor

from lagtorch.filters.kalman import matvec
from lagtorch.filters.observations import Observation
from lagtorch.flows.basis import Basis
from lagtorch.kernels.ensemble import LARGEST_OFFSET


def _for_both_axes(values: Tensor) -> Tensor:
    """From `[B, L]` to `[B, 2L]`."""
    return values.repeat_interleave(2, -1)


class OffsetStep:
    """One step's displacements, as an observation of the states and the offsets together.

    Args:
        states: `[B, n, E]`.
        offsets: d, `[B, 2L, E]`.
        variance: c, `[B, L]`.
        observation: It must have `spans` and `continues`.
        basis: That of the states.
        fix_variance: e^2.

    Attributes:
        members: The states above the offsets, `[B, n + 2L, E]`.
        matrix: H, `[B, 2L, n + 2L]`.
        values: y, `[B, 2L]`, such that `y = H member + unit noise`.
        variance: c after this step, `[B, L]`.
    """

    def __init__(
        self,
        states: Tensor,
        offsets: Tensor,
        variance: Tensor,
        observation: Observation,
        basis: Basis,
        fix_variance: float,
    ) -> None:
        assert observation.spans is not None and observation.continues is not None
        is_first = observation.mask & ~observation.continues
        offsets = offsets.masked_fill(_for_both_axes(is_first)[..., None], 0.0)
        variance = variance.masked_fill(is_first, fix_variance)
        total = variance + observation.tracer_noise**2 * observation.spans + fix_variance
        kept = fix_variance / total
        spans = _for_both_axes(observation.spans)
        moves = observation.displacement.flatten(1) * spans / observation.dt

        # The errors of the fixes also misplace the midpoint, so move it by the mean of the offsets at its two ends.
        start = offsets.mean(-1)
        miss = start + spans * matvec(observation.matrix, states.mean(-1)) - moves
        shift = (start + _for_both_axes(kept) * miss) / 2
        velocities = basis.matrix(observation.positions + shift.unflatten(-1, (-1, 2)))

        scale = _for_both_axes(observation.mask * total.rsqrt())
        self.members = torch.cat([states, offsets], 1)
        self.matrix = torch.cat([velocities * (scale * spans)[..., None], torch.diag_embed(scale)], -1)
        self.values = scale * moves
        self.variance = torch.where(observation.mask, (1 - kept) * fix_variance, variance)
        self._offset_per_miss = fix_variance * scale[..., None]
        self._size = states.shape[1]

    def split(self, analysed: Tensor) -> tuple[Tensor, Tensor]:
        """From the analysed `members`, give the states, and the offsets from each tracer's newest fix."""
        misses = self.matrix @ analysed - self.values[..., None]
        waiting = analysed[:, self._size :].clamp(-LARGEST_OFFSET, LARGEST_OFFSET)
        return analysed[:, : self._size], torch.where(
            self._offset_per_miss > 0, self._offset_per_miss * misses, waiting
        )
