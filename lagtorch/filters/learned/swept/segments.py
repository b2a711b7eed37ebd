"""The swept filter and its gradient over a whole record, parallel in time.

Repeated scans would need hundreds of rounds to settle there. But a record is much longer than the filter's memory. So
it is cut into segments, as in multiple shooting. They take plain steps side by side, each from where its neighbour
ended in the round before. The result is exact after as many rounds as there are segments, and right to nine digits
after ten to fifteen.

A record has S steps, which is a whole number of segments or else less than one. The arguments are those of
`filter_swept`.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from lagtorch.filters.kalman import Gaussian, symmetrised
from lagtorch.filters.learned.swept.dynamics import Step
from lagtorch.filters.learned.swept.iterated import filter_swept, iterate, join_series, repeated, take_cycles

SEGMENT = 128  # steps; shorter segments need more rounds, and so more arithmetic
_DIGITS = 0.55  # that is nine digits, which is far more than the optimiser needs


def _take_segments(starts: Gaussian, operator: Tensor, values: Tensor, step: Step) -> tuple[list[Gaussian], Tensor]:
    """Step all segments from their `starts`. Returns their Gaussians at each step, and the values' log-density."""
    length = len(operator) // len(starts.mean)
    priors = [starts]
    log_densities = []
    for offset in range(length):
        some = slice(offset, None, length)
        cycles = take_cycles(priors[-1], operator[some], values[some], step.at(some))
        priors.append(cycles.forecast.last)
        log_densities.append(cycles.log_density)
    return priors, torch.stack(log_densities).sum()


def _in_order(at_each_step: Sequence[Tensor]) -> Tensor:
    """Turn the values of all segments at each of their steps into one series."""
    return torch.stack(list(at_each_step), 1).flatten(0, 1)


def filter_record(
    prior: Gaussian, operator: Tensor, values: Tensor, step: Step, guess: Gaussian | None, length: int
) -> Gaussian:
    """Give the Gaussian before each step and after the last. `guess` is like that result, from a similar model."""
    if not step.angles.shape[-1]:  # without a mean flow the model is linear, and one scan is exact
        return filter_swept(prior, operator, values, step)
    count = len(operator)
    length = min(length, count)
    first = repeated(prior, 0)

    def improve(priors: Gaussian) -> Gaussian:
        starts = join_series(first, priors.at(slice(length, count, length)))
        reached, _ = _take_segments(starts, operator, values, step)
        return join_series(first, Gaussian._make(map(_in_order, zip(*reached[1:], strict=True))))

    guess = repeated(prior, count) if guess is None else join_series(first, guess.at(slice(1, None)))
    settled = iterate(improve, guess, count // length, _DIGITS)
    return settled or filter_record(prior, operator, values, step, None, length=count)


@torch.enable_grad()
def differentiate_record(
    priors: Gaussian, operator: Tensor, values: Tensor, step: Step, grad_last: Gaussian, length: int
) -> Gaussian:
    """Give the log-likelihood's gradient with respect to each prior, `[S + 1, ...]`.

    `priors` are the filter's before each step, and `grad_last` is the gradient for the Gaussian after the last.
    """
    count = len(operator)
    length = min(length, count)
    starts = Gaussian._make(part[::length].detach().requires_grad_() for part in priors)
    (*passed, ends), log_density = _take_segments(starts, operator, values, step)
    inputs = [part for gaussian in passed for part in gaussian]

    def improve(grad_priors: Gaussian) -> Gaussian:
        weights = torch.ones_like(log_density), *grad_priors.at(slice(length, None, length))
        found = torch.autograd.grad([log_density, *ends], inputs, weights, retain_graph=True)
        return join_series(
            Gaussian(_in_order(found[0::2]), symmetrised(_in_order(found[1::2]))), repeated(grad_last, 0)
        )

    settled = iterate(improve, repeated(grad_last, count), count // length, _DIGITS)
    return settled or differentiate_record(priors, operator, values, step, grad_last, length=count)
