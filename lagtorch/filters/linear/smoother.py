"""The exact smoother and the sampler of a linear stochastic model.

Keeping every step's gain for the backward pass would take gigabytes. So the forward pass keeps the filter's state only
at the start of each stretch of steps, and the backward pass filters each stretch again before it walks back over it.
"""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lagtorch.filters.context import Context
from lagtorch.filters.estimates import Estimate, Snapshot
from lagtorch.filters.kalman import matvec
from lagtorch.filters.linear.base import LinearFilter
from lagtorch.filters.linear.passes import FusedPasses, TorchPasses
from lagtorch.flows.linear import LinearModel
from lagtorch.tracers.steps import Schedule

_CACHED_NUMBERS = 1_000_000


class Checkpoint(NamedTuple):
    """The filter's state at `start`, and what the tracks from there on add to it."""

    start: int
    mean: Tensor
    covariance: Tensor
    scores: Tensor  # r at the steps from `start` to the next checkpoint
    information: Tensor | None

    def smoothed_mean(self) -> Tensor:
        return self.mean + matvec(self.covariance, self.scores[:, 0])


class Sweep:
    """A forward and a backward pass, with checkpoints at the steps `stops` among others."""

    def __init__(
        self, model: LinearModel, context: Context, schedule: Schedule, stops: np.ndarray, purpose: str | None = None
    ) -> None:
        self.model, self.context = model, context
        steps, size, rows = schedule.count, model.basis.size, 2 * context.tracks.tracers
        # The first length balances the memory of checkpoints and of gains; small problems can afford longer ones.
        longest = min(max(math.isqrt(steps * size // rows), _CACHED_NUMBERS // (rows * size), 1), steps)
        self.bounds = np.union1d(np.arange(0, steps, longest), [*stops, steps]).tolist()
        self.passes = (FusedPasses if context.backend == "fused" else TorchPasses)(
            model, context, schedule, longest, purpose
        )

    def checkpoints(self, mean: Tensor, with_information: bool) -> Iterator[Checkpoint]:
        """From the last step back to the first, for a filter that starts at `mean` with the equilibrium covariance."""
        context, steps = self.context, self.bounds[-1]
        states = [(mean, context.batched(self.model.equilibrium()[1], 2))]
        for start, stop in pairwise(self.bounds):
            states.append(self.passes.forward(*states[-1], start, stop, keep=False))
            context.report(0.4 * stop / steps)
        mean, covariance = states.pop()
        scores, information = (
            torch.zeros_like(mean[:, None]),
            torch.zeros_like(covariance) if with_information else None,
        )
        yield Checkpoint(steps, mean, covariance, scores, information)
        for stop, start in pairwise(reversed(self.bounds)):
            mean, covariance = states.pop()
            self.passes.forward(mean, covariance, start, stop, keep=True)
            scores, information = self.passes.backward(scores[:, 0], information, start, stop)
            context.report(1 - 0.6 * start / steps)
            yield Checkpoint(start, mean, covariance, scores, information)


def sample_path(model: LinearModel, context: Context, schedule: Schedule, purpose: str) -> Tensor:
    """Draw one path `[B, steps + 1, n]` of the state given all the tracks, with the stream `purpose`."""
    sweep = Sweep(model, context, schedule, np.zeros(0, int), purpose)
    path = context.zeros(schedule.count + 1, model.basis.size)
    first = model.init(context.streams.normal(f"{purpose}/first", model.basis.size))
    for checkpoint in sweep.checkpoints(first, with_information=False):
        path[:, checkpoint.start : checkpoint.start + checkpoint.scores.shape[1]] = checkpoint.scores
    path[:, 0] = checkpoint.smoothed_mean()
    for start, stop in pairwise(sweep.bounds):
        later = slice(start + 1, stop + 1)
        path[:, later] = sweep.passes.trace(path[:, start].clone(), path[:, later].clone(), start, stop)
    return path


class Smoother(LinearFilter):
    """The mean and covariance given all the tracks, later ones too."""

    causal = False

    def estimates(self, context: Context, times: np.ndarray, lead: float | None = None) -> Iterator[Snapshot]:
        self.bind(context)
        schedule = Schedule(context.tracks, stops=times)
        steps = schedule.steps_at(times)
        sweep = Sweep(self.model, context, schedule, steps)
        for checkpoint in sweep.checkpoints(self.equilibrium.mean, with_information=True):
            for index in np.flatnonzero(steps == checkpoint.start).tolist():
                assert checkpoint.information is not None
                covariance = (
                    checkpoint.covariance - checkpoint.covariance @ checkpoint.information @ checkpoint.covariance
                )
                mean = checkpoint.smoothed_mean()
                later = None if lead is None else self.model.transition(lead, mean).mean(mean)
                yield Snapshot(index, Estimate(mean, (covariance + covariance.mT) / 2), later)
