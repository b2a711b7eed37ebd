"""The exact smoother and the sampler of a linear stochastic model. `passes` has their equations.

Keeping every step's gain for the backward pass can take gigabytes. So the forward pass keeps the filter's Gaussian only
at a checkpoint before each chunk of steps, and the backward pass filters each chunk again before it walks back over it.
"""

import copy
import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lagtorch.filters.context import Context
from lagtorch.filters.estimates import Ensemble, Estimate, Snapshot
from lagtorch.filters.kalman import Gaussian, matvec, symmetrised
from lagtorch.filters.linear.base import LinearFilter
from lagtorch.filters.linear.passes import FusedPasses, TorchPasses
from lagtorch.flows.basis import Basis
from lagtorch.flows.linear import LinearModel
from lagtorch.tracers.steps import Schedule

_CHUNK_NUMBERS = 1_000_000  # gains that a chunk may always keep
_LAST_CHUNK_NUMBERS = 20_000_000  # gains that the last chunk may keep
_TABLE_VECTORS = 30  # states' worth of numbers that it takes to work out the transition of an uneven step


class Checkpoint(NamedTuple):
    """The filter's prior before the step `start`, and what the tracks from there on add to it."""

    start: int
    prior: Gaussian
    scores: Tensor  # r before each step from `start` to the next checkpoint: [B, S, n]
    information: Tensor | None  # N before the step `start`

    def smoothed_mean(self) -> Tensor:
        """Compute the mean given all the tracks, `[B, n]`."""
        return self.prior.mean + matvec(self.prior.covariance, self.scores[:, 0])

    def smoothed_covariance(self) -> Tensor:
        """Compute the covariance given all the tracks, `[B, n, n]`."""
        assert self.information is not None
        covariance = self.prior.covariance
        return symmetrised(covariance - covariance @ self.information @ covariance)


def _chunk_starts(size: int, context: Context, schedule: Schedule) -> list[int]:
    count = schedule.count
    vectors_per_step = 2 * context.tracks.tracers + (0 if schedule.even else _TABLE_VECTORS)
    balanced = math.isqrt(count * size // vectors_per_step)  # checkpoints and gains then take the same memory
    length = max(balanced, _CHUNK_NUMBERS // (vectors_per_step * size), 1)
    # The last chunk is filtered only once. A long one is worth its memory if it is much of the record.
    last = min(_LAST_CHUNK_NUMBERS // (vectors_per_step * size), count)
    if context.backend == "fused" and 3 * last >= count:
        return [*range(0, count - last, length), count - last]
    return list(range(0, count, length))


class ForwardBackward:
    """A forward and a backward pass over a whole record.

    Args:
        model: The linear model.
        context: The runs.
        schedule: The record's steps.
        stops: Steps before which there must be a checkpoint.
        purpose: The stream that perturbs the problem, for sampling.
    """

    def __init__(
        self, model: LinearModel, context: Context, schedule: Schedule, stops: Sequence[int], purpose: str | None = None
    ) -> None:
        self.model = model
        self.context = context
        self.schedule = schedule
        bounds = sorted({*_chunk_starts(model.basis.size, context, schedule), *stops, schedule.count})
        self.chunks = list(pairwise(bounds))
        passes = FusedPasses if context.backend == "fused" else TorchPasses
        self.passes = passes(model, context, int(np.diff(bounds).max()), purpose)

    def checkpoints(self, first: Gaussian, with_information: bool) -> Iterator[Checkpoint]:
        """Yield them from the last to the first, for a filter that starts from `first`."""
        count = self.schedule.count
        priors = [first]
        for start, stop in self.chunks:
            priors.append(self.passes.forward(priors[-1], self.schedule.steps(start, stop), keep=stop == count))
            self.context.report(0.4 * stop / count)
        prior = priors.pop()
        scores = torch.zeros_like(first.mean[:, None])
        information = torch.zeros_like(prior.covariance) if with_information else None
        yield Checkpoint(count, prior, scores, information)
        for start, stop in reversed(self.chunks):
            prior = priors.pop()
            if stop < count:
                self.passes.forward(prior, self.schedule.steps(start, stop), keep=True)
            scores, information = self.passes.backward(scores[:, 0], information)
            self.context.report(1 - 0.6 * start / count)
            yield Checkpoint(start, prior, scores, information)


def sample_path(model: LinearModel, context: Context, schedule: Schedule, purpose: str) -> Tensor:
    """Draw one path of the state from its distribution given all the tracks.

    Args:
        model: The linear model, or a batch with one for each run.
        context: The runs.
        schedule: The record's steps.
        purpose: The name of the stream of noise. The same name gives the same path.

    Returns:
        The state before each step and after the last, `[B, steps + 1, n]`.
    """
    smoother = ForwardBackward(model, context, schedule, (), purpose)
    # The path holds the scores at first, and each is then replaced by its state.
    path = context.zeros(schedule.count + 1, model.basis.size)
    draw = model.init(context.streams.normal(f"{purpose}/first", model.basis.size))
    first = Gaussian(draw, context.batched(model.equilibrium()[1], 2))
    for checkpoint in smoother.checkpoints(first, with_information=False):
        path[:, checkpoint.start : checkpoint.start + checkpoint.scores.shape[1]] = checkpoint.scores
    path[:, 0] = checkpoint.smoothed_mean()
    for start, stop in smoother.chunks:
        later = slice(start + 1, stop + 1)
        path[:, later] = smoother.passes.trace(
            path[:, start].clone(), path[:, later].clone(), schedule.steps(start, stop)
        )
    return path


class Smoother(LinearFilter):
    """The exact mean and covariance of a linear flow given all the tracks, later ones too."""

    causal = False

    def estimates(self, context: Context, times: np.ndarray, lead: float | None = None) -> Iterator[Snapshot]:
        """Yield the smoothed estimate at each of the times, from the last to the first."""
        self.bind(context)
        schedule = self.schedule(context)
        schedule.add_stops(times)
        steps = schedule.steps_at(times)
        smoother = ForwardBackward(self.model, context, schedule, steps.tolist())
        first = self._first_estimate()
        assert first.covariance is not None
        for checkpoint in smoother.checkpoints(Gaussian(first.mean, first.covariance), with_information=True):
            for index in np.flatnonzero(steps == checkpoint.start).tolist():
                mean = checkpoint.smoothed_mean()
                forecast = None if lead is None else self.model.transition(lead, mean).mean(mean)
                yield Snapshot(index, self.estimate(Estimate(mean, checkpoint.smoothed_covariance())), forecast)


class SmootherOf(Smoother):
    """The smoother that goes with a linear filter. It has the same model, and leaves out the same modes."""

    def __init__(self, filter: LinearFilter) -> None:
        self.filter = filter
        self.knows = filter.knows

    def modes(self, basis: Basis) -> Basis:
        return self.filter.modes(basis)

    def choose_model(self, context: Context) -> LinearModel:
        self.filter = copy.copy(self.filter)  # each run learns for itself
        self.filter.bind(context)
        self.reported_basis = self.filter.reported_basis
        return self.filter.model

    def schedule(self, context: Context) -> Schedule:
        return self.filter.schedule(context)

    def estimate(self, state: Estimate) -> Estimate | Ensemble:
        return self.filter.estimate(state)
