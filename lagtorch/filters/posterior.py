"""A filter's estimates at chosen times, kept in memory."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lagtorch.errors import LagtorchError
from lagtorch.filters.base import Estimate
from lagtorch.filters.runner import Run, check_applies, make_context, map_runs
from lagtorch.flows.basis import Basis
from lagtorch.flows.flow import Flow
from lagtorch.flows.linear import LinearModel
from lagtorch.parallel import Progress
from lagtorch.runtime import Runtime
from lagtorch.tracers.tracks import Tracks, as_numbers

_DEFAULT_TIMES = 500


@dataclass(frozen=True)
class Posterior:
    """The `mean` [B, T, n] in `basis` at `times` [T], with a `covariance` [B, T, n, n], a `variance`, or neither.

    `log_likelihood` [B, T] is that of the tracks up to each time, and `equilibrium` the forecast model's own law, for
    filters that have them. `members` is the size of the ensemble that a covariance came from.
    """

    basis: Basis
    times: Tensor
    mean: Tensor
    covariance: Tensor | None = None
    variance: Tensor | None = None
    log_likelihood: Tensor | None = None
    equilibrium: Estimate | None = None
    members: float = math.inf

    def __repr__(self) -> str:
        return f"Posterior({self.basis}, batch={len(self.mean)}, times={len(self.times)})"

    def velocity(self, positions: Any) -> tuple[Tensor, Tensor | None]:
        """The velocity's mean and standard deviation at `positions` [P, 2]: [B, T, P, 2] each."""
        points = as_numbers("positions", positions)
        if points.ndim != 2 or points.shape[1] != 2:
            raise LagtorchError(f"positions must be [points, 2], not {list(points.shape)}.")
        matrix = self.basis.matrix(points).to(self.mean)
        mean = (self.mean @ matrix.T).unflatten(-1, (-1, 2))
        if self.covariance is not None:
            variance = torch.stack([(matrix @ each * matrix).sum(-1) for each in self.covariance.unbind(1)], 1)
        elif self.variance is not None:
            variance = self.variance @ matrix.square().T
        else:
            return mean, None
        return mean, variance.clamp(min=0).sqrt().unflatten(-1, (-1, 2))


def choose_times(tracks: Tracks, at: Any) -> np.ndarray:
    """The times `at`, checked. By default every step's, or every whole time unit's if the steps are many."""
    times = tracks.times.numpy()
    if at is None:
        if len(times) <= _DEFAULT_TIMES + 1:
            return times
        span = times[-1] - times[0]
        wanted = (
            np.arange(math.ceil(times[0]), times[-1])
            if 5 <= span <= len(times)
            else times[:: len(times) // _DEFAULT_TIMES]
        )
        return times[np.union1d(tracks.steps_at(wanted), [0, tracks.steps])]
    wanted, slack = np.atleast_1d(as_numbers("at", at).numpy()), 1e-6 * tracks.lengths.min()
    if wanted.ndim != 1 or not len(wanted) or not (np.diff(wanted) >= 0).all():
        raise LagtorchError("at must be one or more times in increasing order.")
    if not (times[0] - slack <= wanted[0] and wanted[-1] <= times[-1] + slack):
        raise LagtorchError(f"at must lie within the tracks' times, {times[0]:g} to {times[-1]:g}.")
    return times[tracks.steps_at(wanted)]


def check_batch(flow: Flow | Basis | None, tracks: Tracks) -> None:
    if isinstance(flow, LinearModel) and list(flow.batch_shape) not in ([], [1], [tracks.batch]):
        raise LagtorchError(f"A batch of {list(flow.batch_shape)} models does not fit {tracks.batch} runs of tracks.")


def flow_for(flow: Any, runs: slice) -> Any:
    """The flow for some of the runs: a batch of linear models has one for each."""
    return flow.select(runs) if isinstance(flow, LinearModel) and flow.batch_shape.numel() > 1 else flow


def _join(estimates: Sequence[Estimate], join: Any, axis: int) -> Estimate:
    return Estimate(*(None if parts[0] is None else join(parts, axis) for parts in zip(*estimates, strict=True)))  # type: ignore[arg-type]


def compute_posterior(
    filter: Any,
    tracks: Tracks,
    flow: Flow | Basis | None,
    at: Any,
    seed: int,
    runtime: Runtime,
    progress: Progress | None = None,
) -> Posterior:
    """Run b of the batch draws its noise from seed `seed + b`."""
    check_applies(type(filter).__name__, filter, flow)
    check_batch(flow, tracks)
    times, seeds, with_gradients = choose_times(tracks, at), range(seed, seed + tracks.batch), torch.is_grad_enabled()

    def work(runs: slice, report: Progress) -> tuple[Run, Estimate]:
        run = Run(filter, make_context(filter, flow_for(flow, runs), tracks.select(runs), seeds[runs], runtime, report))
        with torch.set_grad_enabled(with_gradients):
            # A filter may write its next state over this one.
            found = {index: _join([each], torch.cat, 0) for index, each in run.estimates(times)}
        return run, _join([found[index] for index in range(len(times))], torch.stack, 1)

    runs, estimates = zip(*map_runs(work, filter, flow, tracks.batch, runtime, progress), strict=True)
    priors = [prior for run in runs if (prior := getattr(run.filter, "equilibrium", None))]
    return Posterior(
        runs[0].basis,
        torch.tensor(times),
        *_join(estimates, torch.cat, 0),
        equilibrium=_join(priors, torch.cat, 0) if priors else None,
        members=getattr(filter, "members", math.inf),
    )
