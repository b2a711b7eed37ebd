"""Maximum likelihood for one run, by L-BFGS."""

import math
from dataclasses import replace

import numpy as np
import torch
from scipy.optimize import OptimizeResult, minimize

from lagtorch.filters.context import Context
from lagtorch.filters.learned.left_out import LeftOut
from lagtorch.filters.learned.likelihood.coordinates import Coordinates
from lagtorch.filters.learned.likelihood.objective import log_likelihood
from lagtorch.filters.learned.noise_floor import learning_schedule
from lagtorch.filters.learned.sampling import learn_by_sampling
from lagtorch.flows.basis import Basis
from lagtorch.flows.linear import LinearModel
from lagtorch.tracers.tracks import Tracks

_TOLERANCE = 0.1  # of the log-likelihood
_SAMPLING_ROUNDS = 2  # cheap, and they find each frequency by a global search
_NOISE_STEPS = 20_000
# Independent modes cannot follow a mean flow that sweeps them, and so they miss changes over about this time.
_SWEEPING_TIME = 0.4
# The left-out velocity is only roughly like noise. Where that noise is set too high, the likelihood peaks at modes with
# no variance at all. So a prior with this standard deviation holds each log variance near that of the start.
_LOG_VARIANCE_SPREAD = 0.5


def guess_tracer_noise(tracks: Tracks) -> float:
    """Estimate sigma_x from the changes of each tracer's velocity between steps, in which the flow nearly cancels."""
    fix_indices = tracks.fix_rows[1:]
    total = count = 0.0
    for start in range(0, len(fix_indices) - 1, _NOISE_STEPS):
        _, moves, spans, _ = (
            tensor[0] for tensor in tracks.displacements_at(fix_indices[start : start + _NOISE_STEPS + 1])
        )
        both = (spans[1:] > 0) & (spans[:-1] > 0)
        change = (moves / spans[..., None]).diff(dim=0).square().sum(-1) / (1 / spans[1:] + 1 / spans[:-1])
        total += float(change[both].sum())
        count += 2 * float(both.sum())
    return math.sqrt(total / count) if total > 0 else tracks.noise


def maximise_likelihood(
    basis: Basis,
    context: Context,
    interval: float,
    rounds: int,
    midpoint: bool | None,
    learn_noise: bool,
    left_out: LeftOut | None = None,
) -> tuple[list[LinearModel], float]:
    """Fit a linear stochastic model to one run's tracks, from a start that two rounds of sampling give.

    Args:
        basis: The modes and the mean flow to learn.
        context: Holds the one run.
        interval: The time between the positions that are used.
        rounds: The most steps of L-BFGS.
        midpoint: Whether a displacement measures the velocity halfway along it. None leaves that to the tracks.
        learn_noise: Whether the tracer noise is fitted too.
        left_out: The part of this run's flow that `basis` lacks, which counts as noise in the observations.

    Returns:
        The model at the start and after each round, and the tracer noise.
    """
    tracks = context.tracks.thinned(interval, midpoint)
    # Between sparse fixes the flow does not cancel, so the stated noise is the better start.
    if learn_noise and not tracks.sparse:
        tracks = tracks.replace(noise=guess_tracer_noise(context.tracks))
    context = replace(context, tracks=tracks)
    first = learn_by_sampling(basis, context.during(0, 0.1), interval, _SAMPLING_ROUNDS, left_out=left_out)[-1].select(
        0
    )
    coordinates = Coordinates(first, tracks.noise, tracks, learn_noise)
    bounds = coordinates.bounds()
    schedule = learning_schedule(context, max(interval, _SWEEPING_TIME if basis.mean_axes else 0))
    if left_out is not None:
        left_out.add_noise(schedule)
    context = context.during(0.1, 1)
    points = [np.zeros(len(bounds))]
    losses = [math.inf]

    @torch.enable_grad()
    def loss_and_gradient(point: np.ndarray) -> tuple[float, np.ndarray]:
        leaf = torch.tensor(point, device=context.device, requires_grad=True)
        model, noise = coordinates.at(leaf)
        done = min(len(points) / rounds, 1.0)
        loss = -log_likelihood(model, context.during(done, done), schedule, noise)[0]
        if left_out is not None:
            loss = loss + ((model.variance / first.variance).log() / _LOG_VARIANCE_SPREAD).square().sum() / 2
        return loss.item(), torch.autograd.grad(loss, leaf)[0].numpy(force=True)

    def after_round(intermediate_result: OptimizeResult) -> None:
        points.append(intermediate_result.x.copy())
        losses.append(intermediate_result.fun)
        # One small gain may be a short step in a valley.
        if len(losses) > 2 and losses[-3] - losses[-1] < 2 * _TOLERANCE:
            raise StopIteration

    if rounds:
        options = {"maxiter": rounds, "maxcor": rounds, "ftol": 0.0, "gtol": 1e-3}
        minimize(
            loss_and_gradient, points[0], (), "L-BFGS-B", True, bounds=bounds, callback=after_round, options=options
        )
    found = [coordinates.at(torch.tensor(point, device=context.device)) for point in points]
    return [model for model, _ in found], float(found[-1][1])
