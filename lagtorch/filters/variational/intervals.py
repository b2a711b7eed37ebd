"""The forward model of 4D-Var, from one time of fixes to the next.

A *node* `[B, E, n + 2L]` is a state of the flow followed by the places of its copies of the tracers. The copies are
tied to their fixes as `ensemble/anchors.py` describes, which makes the misfits of a given path independent.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from lagtorch.filters.context import Context
from lagtorch.filters.ensemble.anchors import Anchors, Restart
from lagtorch.filters.ensemble.fixes import FixesAtTime
from lagtorch.filters.ensemble.forecast import Copies, Forcing, Forecaster
from lagtorch.filters.ensemble.learning import Learning
from lagtorch.filters.ensemble.shear import Shear, decorrelate
from lagtorch.flows.cost import counting
from lagtorch.flows.plugins import no_coarser_than
from lagtorch.tracers.steps import equal_steps


class Interval(NamedTuple):
    """The steps up to one time of fixes, and what those fixes say.

    Attributes:
        dt: The length of a step.
        steps: How many there are.
        fixes: The fixes at the end.
        targets: Where copies would end had they followed the observed displacements, `[B, 1, 2L]`.
        error: The covariance of each displacement's error, `[B, L, 2, 2]`.
        restart: What the fixes do to the copies.
    """

    dt: float
    steps: int
    fixes: FixesAtTime
    targets: Tensor
    error: Tensor
    restart: Restart

    def whitened(self, offsets: Tensor) -> Tensor:
        """Turn offsets of the copies `[B, E, 2L]` into units of independent errors. A tracer with no fix gives 0."""
        values, variance = decorrelate(offsets * self.fixes.usable, self.error)
        return values * variance.rsqrt()[:, None]

    @property
    def sensitivity(self) -> Tensor:
        """What a velocity error of variance 1 adds to the whitened misfits' sum of squares, `[B, 1, 1]`."""
        precision = torch.linalg.inv_ex(self.error).inverse.diagonal(0, -2, -1).flatten(1)
        return (self.fixes.spans.square() * precision).sum(-1)[:, None, None]


class Model:
    """Runs the context's flow and tracers, in steps of at most `dt`.

    Attributes:
        size: The number n of coefficients in a state.
        noise_size: How many normals a step takes: n, or 0 for a deterministic flow.
    """

    def __init__(self, context: Context, dt: float, shear: bool) -> None:
        self.context = context
        self.dt = dt
        self.size = context.flow.basis.size
        self.noise_size = 0 if context.flow.is_deterministic else self.size
        self._forecaster = Forecaster(context, 1, Learning(context, (), 0.0))
        self._anchors = Anchors(context, drawn_share=0.0, shared_error=True)
        self._shear = Shear(context.flow.basis) if shear else None

    @counting(None)
    def prior(self, count: int) -> Tensor:
        """Draw states from the flow's own start, `[B, count, n]`."""
        return no_coarser_than(self.context.flow, self.dt).prior(self.context.streams, count)

    def first_node(self, state: Tensor) -> Tensor:
        """Join the first state `[B, 1, n]` to the tracers' first fixes."""
        return torch.cat([state, self._anchors.origins], -1)

    def split(self, nodes: Tensor) -> tuple[Tensor, Tensor]:
        """Give the states and the places of some nodes."""
        return nodes[..., : self.size], nodes[..., self.size :]

    def carry(self, nodes: Tensor, dt: float, steps: int, noise: Tensor | None = None) -> Tensor:
        """Forecast nodes. `noise` holds the normals of one step after another, `[B, E, steps * noise_size]`."""
        by_step = None if noise is None or not self.noise_size else noise.unflatten(-1, (steps, -1)).movedim(2, 0)
        end = self._forecaster.forecast(Copies(*self.split(nodes), nodes[..., :0]), Forcing(dt, steps, by_step))
        return torch.cat([end.members, end.places], -1)

    def interval_to(self, fixes: FixesAtTime, time: float, node: Tensor) -> tuple[Interval, Tensor]:
        """Make the next interval, which starts from `node` at `time`, and give the noiseless forecast of its end."""
        steps, dt = equal_steps(fixes.time - time, self.dt)
        forecast = self.carry(node, dt, steps)
        state, places = self.split(forecast)
        fixes = self._anchors.unfolded(fixes, places)
        errors = self._anchors.errors(fixes)
        if self._shear is None:
            error = errors.total.unflatten(-1, (-1, 2)).diag_embed()
        else:
            error = self._shear.covariance(state, fixes, errors)
        targets = self._anchors.origins + fixes.moves
        return Interval(dt, steps, fixes, targets, error, self._anchors.move_on(fixes, errors)), forecast

    def observe(self, interval: Interval, forecast: Tensor) -> tuple[Tensor, Tensor]:
        """Give the nodes from which a forecast of the interval's end goes on, and its whitened misfits `[B, E, 2L]`."""
        states, places = self.split(forecast)
        return torch.cat([states, interval.restart(places)], -1), interval.whitened(places - interval.targets)
