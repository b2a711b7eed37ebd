"""From one run's tracks to a swept model."""

import math

import numpy as np
import psutil
import torch

from lagtorch.errors import LagtorchError
from lagtorch.filters.context import Context
from lagtorch.filters.learned.left_out import LeftOut
from lagtorch.filters.learned.noise_floor import learning_schedule
from lagtorch.filters.learned.swept.dynamics import turning_rates
from lagtorch.filters.learned.swept.fit import Fit
from lagtorch.filters.learned.swept.fused import FusedFitPasses
from lagtorch.filters.learned.swept.model import SweptModel
from lagtorch.filters.learned.swept.passes import TorchFitPasses
from lagtorch.filters.learned.swept.summary import divide_time, summarise
from lagtorch.filters.learned.swept.terms import Terms
from lagtorch.flows.basis import Basis
from lagtorch.kernels.observe import Layout

_FIRST_DAMPING = 0.5
_MIXING_NOISE = 0.2


def stored_numbers(size: int, intervals: int) -> int:
    """Count what learning keeps: each interval's observation and covariance, and some vectors."""
    width = Layout(size).width
    return intervals * width * (2 * width + 12)


def _start(basis: Basis, context: Context, interval: float, penalty: float, left_out: LeftOut | None) -> Fit:
    longest_step = interval if context.tracks.sparse else math.inf
    schedule = learning_schedule(context, interval, longest_step)
    if left_out is not None:
        left_out.add_noise(schedule)
    intervals = divide_time(schedule, interval)
    fused = context.backend == "fused"
    needed = 8 * stored_numbers(basis.size, intervals.number)
    free = psutil.virtual_memory().available
    if needed > free:
        raise LagtorchError(
            f"Learning a swept model of {basis.size} coefficients on {intervals.number:,} intervals needs "
            f"{needed / 1e9:,.1f} GB of memory, and {free / 1e9:.1f} GB are free. Raise interval or use fewer modes."
        )
    summary = summarise(basis, intervals, context.device, fused)
    if left_out is not None:
        # The summary would subtract the stated noise from the tracers' energy, and that noise is inflated.
        variance = float(left_out.eddy_variance - left_out.left_variance) / basis.size / basis.energy_weights
        summary = summary._replace(covariance=summary.covariance.new_tensor(np.diag(variance)))
    terms = Terms(basis)
    energy = float(summary.covariance[0, 0]) * terms.scales[0] ** 2
    guess = terms.relaxing(_FIRST_DAMPING, summary.mean.numpy(force=True), energy)
    rates = torch.as_tensor(turning_rates(basis), device=context.device)
    passes = FusedFitPasses(summary) if fused else TorchFitPasses(summary)
    return Fit(passes, terms, rates, intervals.length, guess, penalty)


def learn_swept(
    basis: Basis, context: Context, interval: float, rounds: int, penalty: float, left_out: LeftOut | None = None
) -> SweptModel:
    """Learn a swept model from one run's tracks, in float64.

    Args:
        basis: The modes and the mean flow to learn.
        context: Holds the one run.
        interval: The time over which steps are pooled.
        rounds: The most steps of the optimiser.
        penalty: Scales the cost of each optional term.
        left_out: The part of this run's flow that `basis` lacks, which counts as noise in the observations.
    """
    fit = _start(basis, context, interval, penalty, left_out)
    # Waves along one direction do not stir the tracers along it, so only their noise changes their distances.
    are_parallel = np.linalg.matrix_rank(basis.wavenumbers.T @ basis.wavenumbers) == 1
    may_alias = are_parallel and context.tracks.noise < _MIXING_NOISE
    for number in range(rounds):
        context.report(1 - (1 - number / rounds) ** 2)  # most fits end halfway
        if not (fit.improve() or (may_alias and fit.undo_aliasing())):
            break
    return SweptModel(basis, *fit.terms.assemble(fit.point.parameters), *fit.passes.moments())
