"""The swept filter, parallel in time.

Its forecast is linearised about its own latest estimate, so it is not one scan. But given a guess at every step,
all the forecasts can be linearised at once, and a scan of that linear model gives a better guess. The plain filter is
the one fixed point of this iteration: after k rounds at least the first k steps are its own. Over a time unit or so,
all agree to rounding after about ten.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from lagtorch.filters.kalman import Gaussian, condition, matvec
from lagtorch.filters.learned.swept.dynamics import Forecast, Step, forecast
from lagtorch.filters.scan import LinearSteps, filter_each

_MOST_ROUNDS = 60


class Cycles(NamedTuple):
    """The filter's analysis and forecast, taken from each of S priors side by side."""

    analysis: Gaussian
    log_density: Tensor  # of each innovation
    forecast: Forecast


def take_cycles(priors: Gaussian, operator: Tensor, values: Tensor, step: Step) -> Cycles:
    """Update each prior on `values = operator @ x + unit noise`, and forecast it by `step`."""
    analysis, log_density = condition(priors, operator, values)
    return Cycles(analysis, log_density, forecast(analysis, step))


def _relative_change(new: Gaussian, old: Gaussian) -> float:
    """Measure the largest change in a series of Gaussians. A run that began with no finite mean does not count."""
    changes = []
    for after, before in ((new.mean[..., None], old.mean[..., None]), (new.covariance, old.covariance)):
        axes = 0, -2, -1
        changes.append((after - before).abs().amax(axes) / (after.abs().amax(axes) + 1e-30))
    return float(torch.maximum(*changes).where(old.mean[0].isfinite().all(-1), 0).max())


def iterate(
    improve: Callable[[Gaussian], Gaussian], guess: Gaussian, enough: int, digits: float = 0.7
) -> Gaussian | None:
    """Improve a series of Gaussians until only rounding changes it, or `enough` times, which is known to suffice.

    It has settled when a round leaves this share of the precision's `digits` unchanged. Each round waits once for the
    device. Returns None if the series does not settle.
    """
    rounding = torch.finfo(guess.mean.dtype).eps
    previous = math.inf
    for number in range(1, _MOST_ROUNDS + 1):
        better = improve(guess)
        if number == enough:
            return better
        change = _relative_change(better, guess)
        if change < rounding**digits or previous <= change < rounding**0.5:
            return better
        if not math.isfinite(change):
            break
        guess = better
        previous = change
    return None


def filter_swept(prior: Gaussian, operator: Tensor, values: Tensor, step: Step) -> Gaussian:
    """Run the swept filter over S steps, each of which updates and then forecasts.

    Args:
        prior: The distribution of the first state.
        operator: The observation operators, `[S, ..., m, n]`.
        values: What is observed, with unit noise: `[S, ..., m]`.
        step: Each step's own, `[S, ...]`.

    Returns:
        The Gaussian before each step and after the last, `[S + 1, ...]`.
    """

    def improve(priors: Gaussian) -> Gaussian:
        analysis, _, after = take_cycles(priors.at(slice(-1)), operator, values, step)
        jacobian = after.jacobian(step)
        shift = after.last.mean - matvec(jacobian, analysis.mean)
        noise = after.last_jacobian @ step.noise @ after.last_jacobian.mT
        return filter_each(prior, LinearSteps(operator, values, jacobian, shift, noise))

    count = len(operator)
    priors = iterate(improve, repeated(prior, count), enough=count if step.angles.shape[-1] else 1)
    if priors is not None:
        return priors
    # A guess that is far off spoils a long window. Shorter ones settle sooner.
    half = count // 2
    before = filter_swept(prior, operator[:half], values[:half], step.at(slice(half)))
    after = filter_swept(before.at(-1), operator[half:], values[half:], step.at(slice(half, None)))
    return join_series(before.at(slice(-1)), after)


def repeated(gaussian: Gaussian, count: int) -> Gaussian:
    """Repeat a Gaussian, as a first guess of the series over `count` steps."""
    return Gaussian._make(part.expand(count + 1, *part.shape) for part in gaussian)


def join_series(*series: Gaussian) -> Gaussian:
    """Put series of Gaussians end to end."""
    return Gaussian(*map(torch.cat, zip(*series, strict=True)))
