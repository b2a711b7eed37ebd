"""The latest intervals between fixes, the state at their start, and the network's correction of that state."""

from collections import deque

import torch
from torch import Tensor
from torch.nn import functional

from lagtorch.filters.ensemble.fixes import FixesAtTime
from lagtorch.filters.estimates import Estimate
from lagtorch.filters.neural.grid import Grid
from lagtorch.filters.neural.network import Evidence, Network
from lagtorch.filters.variational.intervals import Interval, Model

# Far from the truth, the gradient over a long window misleads. So the window gains an interval after this many fixes.
_FIXES_TO_GROW = 4
# Beyond this sum of squared standard deviations, a tracer's miss pulls no harder. It may have left by another stream.
_LARGEST_MISS = 8.0
_USUAL_TRACERS = 100


class Window:
    """One run of `neural`, from a fluid at rest unless it is given a start.

    Args:
        model: Runs the flow and the tracers.
        network: Corrects the first state.
        length: The most intervals that the window holds.

    Attributes:
        time: The time of the newest fixes.
        variance: Of the error of each coefficient at that time, `[B, n]`. It is None before the first correction.
    """

    def __init__(self, model: Model, network: Network, length: int) -> None:
        rest = model.context.zeros(model.size)
        self.time = float(model.context.tracks.times[0])
        self.variance: Tensor | None = None
        self._model = model
        self._network = network
        self._length = length
        self._grid = Grid(model.context.flow.basis, rest)
        self._start = model.first_node(model.context.first_estimate(Estimate(rest)).mean[:, None])
        self._correction = rest
        self._intervals: deque[Interval] = deque()
        self._fixes_seen = 0

    def assimilate(self, fixes: FixesAtTime) -> None:
        """Move the window on to these fixes, and correct its first state once."""
        if len(self._intervals) >= min(self._length, 1 + self._fixes_seen // _FIXES_TO_GROW):
            self._start, _ = self._through(self._intervals.popleft(), self._start)
        self._correction, self.variance = self._network(self._grid, self._evidence(fixes))
        places = self._start.shape[-1] - self._model.size
        self._start = self._start + functional.pad(self._correction, (0, places))[:, None]
        self.time = fixes.time
        self._fixes_seen += 1

    def end(self) -> Tensor:
        """Run the first state to the newest fixes, and give the state there, `[B, n]`."""
        node = self._start
        for interval in self._intervals:
            node, _ = self._through(interval, node)
        return self._state(node)

    def cut_gradients(self) -> None:
        """Let no later gradient pass through the corrections so far."""
        self._start = self._start.detach()
        self._correction = self._correction.detach()

    @torch.enable_grad()
    def _evidence(self, fixes: FixesAtTime) -> Evidence:
        """Add the interval that ends at these fixes, and take the gradient of the misfit by the adjoint."""
        start = self._start.detach().requires_grad_()
        node = start
        misses = []
        for interval in self._intervals:
            node, miss = self._through(interval, node)
            misses.append(miss)
        newest, forecast = self._model.interval_to(fixes, self.time, node)
        self._intervals.append(newest)
        misses.append(self._model.observe(newest, forecast)[1])

        squares = torch.cat(misses, 1).unflatten(-1, (-1, 2)).square().sum(-1)  # [B, intervals, L]
        misfits = _LARGEST_MISS * ((1 + squares / _LARGEST_MISS).sqrt() - 1)
        pull, newest_pull = map(self._state, torch.autograd.grad(-misfits.sum(), [start, node]))
        # The pulls of the intervals agree in part, so their sum grows more slowly than their number.
        pull = pull / len(misses) ** 0.7
        summaries = _summaries(misfits.detach(), fixes)
        return Evidence(self._state(self._start), pull, newest_pull, self._correction, summaries)

    def _through(self, interval: Interval, node: Tensor) -> tuple[Tensor, Tensor]:
        return self._model.observe(interval, self._model.carry(node, interval.dt, interval.steps))

    def _state(self, node: Tensor) -> Tensor:
        return self._model.split(node)[0][:, 0]


def _summaries(misfits: Tensor, fixes: FixesAtTime) -> Tensor:
    """Give the logarithms of the number of tracers and of intervals, and of a tracer's misfit: the newest and mean."""
    tracers = (fixes.total[:, 0, 0] / 2).clamp(min=1)
    intervals = torch.full_like(tracers, misfits.shape[1])
    per_tracer = 0.1 + misfits.sum(2) / tracers[:, None]
    return torch.stack([tracers / _USUAL_TRACERS, intervals, per_tracer[:, -1], per_tracer.mean(1)], 1).log()
