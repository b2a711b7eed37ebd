"""The sliding window of 4D-Var, and its cost function.

With L a root of the background covariance, the node at the window's start is `background + L v`. The cost is half the
sum of the squares of v, of the model's noises, and of the whitened misfits of all the window's fixes.

When the window slides, its new first node z has been analysed on fixes that stay in the window. As the background it
would count them twice. But at a minimum the background's pull on z balances theirs, so the background without them is
`z + L L' g`, with g the gradient of their cost at z. The adjoint has found g on its way. The next minimisation starts
from z itself, at `v = -L' g`, where only the new fixes give a gradient.
"""

import torch
from torch import Tensor

from lagtorch.filters.ensemble.fixes import FixesAtTime
from lagtorch.filters.variational.backgrounds import Background, Root
from lagtorch.filters.variational.intervals import Interval
from lagtorch.filters.variational.minimise import Point, minimise


@torch.enable_grad()
def transposed(root: Root, gradient: Tensor) -> Tensor:
    """Compute `L' g`, `[B, 1, size]`, for the gradient by a node."""
    normals = gradient.new_zeros(len(gradient), 1, root.size, requires_grad=True)
    return torch.autograd.grad(root.apply(normals), normals, gradient)[0]


class Window:
    """The intervals that the next analysis will fit, and the best path through them so far.

    Attributes:
        intervals: The oldest comes first.
        time: That of the newest fixes.
        end: The path's node at that time, `[B, 1, n + 2L]`.
    """

    def __init__(self, background: Background) -> None:
        self.background = background
        self.model = background.model
        self.intervals: list[Interval] = []
        self.time = float(self.model.context.tracks.times[0])
        self.end = self.model.first_node(background.first_state)
        self._start = self.end
        self._pull = torch.zeros_like(self._start)  # g
        self._noises: list[Tensor] = []
        self._scale: Tensor | None = None

    def extend(self, fixes: FixesAtTime) -> None:
        """Forecast the path to the next fixes, and take them into the window."""
        interval, forecast = self.model.interval_to(fixes, self.time, self.end)
        self.end, misfits = self.model.observe(interval, forecast)
        self.time = fixes.time
        self.intervals.append(interval)
        self._noises.append(self.model.context.zeros(1, interval.steps * self.model.noise_size))
        self.background.add_interval(interval, misfits)

    def analyse(self, staying: int, iterations: int, tolerance: float) -> None:
        """Minimise the cost, and then let go of all but the newest `staying` intervals."""
        leaving = max(len(self.intervals) - staying, 0)
        root = self.background.root()
        first = -transposed(root, self._pull)
        sizes = [root.size, *(noise.shape[-1] for noise in self._noises)]

        @torch.enable_grad()
        def evaluate(controls: Tensor) -> Point:
            controls = controls.detach().requires_grad_()
            normals, *noises = controls.split(sizes, -1)
            nodes, misfits = self._path(self._start + root.apply(normals - first), noises)
            cost = torch.cat([controls, *misfits], -1).square().sum(-1, keepdim=True) / 2
            gradient, pull = torch.autograd.grad(cost.sum(), [controls, nodes[leaving]], materialize_grads=True)
            return Point(controls.detach(), cost.detach(), gradient, torch.cat([*nodes, pull], 1).detach())

        guess = torch.cat([first, *self._noises], -1)
        precondition = self.background.preconditioner(self.intervals)
        best, self._scale = minimise(evaluate, guess, precondition, self._scale, iterations, tolerance)
        nodes, self._pull = best.extras[:, :-1], best.extras[:, -1:]
        noises = best.controls.split(sizes, -1)[1:]
        self.background.slide(self.intervals, nodes, noises, leaving)
        self._start, self.end = nodes[:, leaving, None], nodes[:, -1:]
        self._noises = list(noises[leaving:])
        del self.intervals[:leaving]

    def _path(self, start: Tensor, noises: list[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
        """Run through the window. Give its nodes, the first too, and each interval's whitened misfits."""
        nodes, misfits = [start], []
        for interval, noise in zip(self.intervals, noises, strict=True):
            node, misfit = self.model.observe(interval, self.model.carry(nodes[-1], interval.dt, interval.steps, noise))
            nodes.append(node)
            misfits.append(misfit)
        return nodes, misfits
