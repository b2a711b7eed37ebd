"""How the members' copies of a tracer are tied to its fixes.

A copy starts at the tracer's last fix. The tracer was really somewhere near, with the variance c, and has diffused
since, with the variance D. With e the error of the new fix, the displacement's error has the variance `c + D + e^2`.

A copy may simply start again at the new fix, and then c is e^2. Successive displacements share that fix's error, which
this ignores. With `shared_error`, each copy takes a Kalman step toward the fix instead, with the gain
`k = (c + D) / (c + D + e^2)`, and c becomes `k e^2`. Given a member's flow, its errors are then independent.

An iterative filter draws a share of c and of D as kicks, which are controls. Only the rest stays in the variance.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from lagtorch.filters.context import Context
from lagtorch.filters.ensemble.algebra import centred
from lagtorch.filters.ensemble.fixes import FixesAtTime, first_positions
from lagtorch.tracers.tracks import nearest_image


class Errors(NamedTuple):
    """The variances that make up a displacement's error and are not drawn as kicks. Each is `[B, 2L]`."""

    start: Tensor  # of the place that the copies started from
    diffusion: Tensor
    total: Tensor  # with that of the new fix; 1 where there is no displacement


class Restart(NamedTuple):
    """Moves the copies of the tracers that have a fix. Each field is `[B, 1, 2L]`."""

    arrived: Tensor
    positions: Tensor  # the fixes, within the square
    ends: Tensor  # the same fixes, where the copies would be had they followed the observed displacement
    kept: Tensor | None  # 1 - k, the share of a copy's miss that it keeps; None is 0

    def __call__(self, places: Tensor) -> Tensor:
        """Give the places `[B, E, 2L]` from which the copies go on."""
        if self.kept is None:
            return torch.where(self.arrived, self.positions, places)
        return torch.where(self.arrived, self.positions + self.kept * (places - self.ends), places)


class Anchors:
    """Each tracer's last fix in one run, and how well its copies knew their place there.

    Args:
        context: Gives the tracks and the noise.
        drawn_share: The share of c and of D that is drawn as kicks.
        shared_error: Whether copies take a Kalman step toward a fix, and do not start again at it.

    Attributes:
        origins: The last fixes, `[B, 1, 2L]`.
    """

    def __init__(self, context: Context, drawn_share: float, shared_error: bool) -> None:
        self._context = context
        self._drawn_share = drawn_share
        self._shared_error = shared_error
        self._fix_variance = context.tracks.error**2
        self.origins = first_positions(context)
        self._start_variance = torch.full_like(self.origins, self._fix_variance)
        self._has_just_started = torch.ones_like(self.origins, dtype=torch.bool)

    def kicks(self, dt: float, steps: range, members: int, is_first: bool) -> Tensor:
        """Draw the kicks of some steps, `[steps, B, E, 2L]`. The first after a fix also holds the start's error."""
        draws = self._context.streams.by_step("kicks", (members, self.origins.shape[-1]), steps.start, steps.stop)
        variance = self.origins.new_full((len(steps), *self.origins.shape), self._context.tracks.noise**2 * dt)
        if is_first:
            variance[0] += self._start_variance * self._has_just_started
        return centred(draws) * (self._drawn_share * variance).sqrt()

    def unfolded(self, fixes: FixesAtTime, places: Tensor) -> FixesAtTime:
        """Folded tracks do not tell how often a tracer went round, so take the image nearest to the forecast."""
        if not self._context.tracks.wrapped:
            return fixes
        expected = places.detach().mean(1, keepdim=True) - self.origins
        return fixes._replace(moves=(expected + nearest_image(fixes.moves - expected)) * fixes.usable)

    def errors(self, fixes: FixesAtTime) -> Errors:
        """Give the variances of the displacements that end at these fixes."""
        left = 1 - self._drawn_share
        diffusion = left * self._context.tracks.noise**2 * fixes.spans
        if not self._drawn_share and not self._shared_error:
            return Errors(self._start_variance[:, 0], diffusion, fixes.variance)
        start = left * self._start_variance[:, 0]
        return Errors(start, diffusion, (start + diffusion + self._fix_variance).where(fixes.spans > 0, 1.0))

    def move_on(self, fixes: FixesAtTime, errors: Errors) -> Restart:
        """Take these fixes as the last, and give what they do to the copies."""
        restart = Restart(fixes.arrived, fixes.positions, self.origins, None)
        if self._shared_error:
            kept = fixes.usable * self._fix_variance / errors.total[:, None]
            restart = restart._replace(ends=self.origins + fixes.moves, kept=kept)
            self._start_variance = torch.where(fixes.arrived, (1 - kept) * self._fix_variance, self._start_variance)
        self.origins = torch.where(fixes.arrived, fixes.positions, self.origins)
        self._has_just_started = fixes.arrived
        return restart
