"""From one run's tracks to a swept model."""

import psutil
import torch

from lagtorch.errors import LagtorchError
from lagtorch.filters.context import Context
from lagtorch.filters.learned.swept.dynamics import turning_rates
from lagtorch.filters.learned.swept.fit import Fit
from lagtorch.filters.learned.swept.fused import FusedPasses
from lagtorch.filters.learned.swept.model import SweptModel
from lagtorch.filters.learned.swept.passes import TorchPasses
from lagtorch.filters.learned.swept.summary import divide_time, summarise
from lagtorch.filters.learned.swept.terms import Terms
from lagtorch.flows.basis import Basis
from lagtorch.kernels.observe import Layout

_FIRST_DAMPING = 0.5


def stored_numbers(size: int, intervals: int) -> int:
    """Learning keeps each interval's observation and covariance, and some vectors."""
    width = Layout(size).width
    return intervals * width * (2 * width + 12)


def _start(basis: Basis, context: Context, interval: float, penalty: float) -> Fit:
    intervals, fused = divide_time(context.tracks, interval), context.backend == "fused"
    needed, free = 8 * stored_numbers(basis.size, intervals.number), psutil.virtual_memory().available
    if needed > free:
        raise LagtorchError(
            f"Learning a swept model of {basis.size} coefficients on {intervals.number:,} intervals needs "
            f"{needed / 1e9:,.1f} GB of memory, and {free / 1e9:.1f} GB are free. Raise interval or use fewer modes."
        )
    summary, terms = summarise(basis, context.tracks, intervals, context.device, fused), Terms(basis)
    energy = float(summary.covariance[0, 0]) * terms.scales[0] ** 2
    guess = terms.relaxing(_FIRST_DAMPING, summary.mean.numpy(force=True), energy)
    rates = torch.as_tensor(turning_rates(basis), device=context.device)
    return Fit(FusedPasses(summary) if fused else TorchPasses(summary), terms, rates, intervals.length, guess, penalty)


def learn_swept(basis: Basis, context: Context, interval: float, rounds: int, penalty: float) -> SweptModel:
    """`context` holds one run. Learning is in float64, and draws no noise."""
    fit = _start(basis, context, interval, penalty)
    for number in range(rounds):
        context.report(1 - (1 - number / rounds) ** 2)  # most fits end halfway
        if not fit.improve():
            break
    return SweptModel(basis, *fit.terms.assemble(fit.point.parameters), *fit.passes.moments())
