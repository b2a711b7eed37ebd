"""The swept filter and its gradient over a whole record, parallel in time.

Repeated scans would need hundreds of rounds to settle there. But a record is much longer than the filter's memory. So
it is cut into blocks, which take plain steps side by side, each from where its neighbour ended in the round before. The
result is exact after as many rounds as there are blocks, and right to nine digits after ten to fifteen.

A record has S steps, which is a whole number of blocks or else less than one. The arguments are those of
`filter_swept`.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from lagtorch.filters.kalman import symmetrised
from lagtorch.filters.learned.swept.dynamics import Step
from lagtorch.filters.learned.swept.iterated import filter_swept, iterate, join_series, steady, take_cycles
from lagtorch.filters.scan import Law

BLOCK = 128  # steps; shorter blocks need more rounds, and so more arithmetic
_DIGITS = 0.55  # that is nine digits, which is far more than the optimiser needs


def _take_blocks(starts: Law, rows: Tensor, values: Tensor, step: Step) -> tuple[list[Law], Tensor]:
    """Step all blocks from their `starts`. Returns their laws at each step, and the log-density of all the values."""
    block = len(rows) // len(starts.mean)
    laws = [starts]
    log_densities = []
    for offset in range(block):
        some = slice(offset, None, block)
        cycles = take_cycles(laws[-1], rows[some], values[some], step.at(some))
        laws.append(cycles.forecast.last)
        log_densities.append(cycles.log_density)
    return laws, torch.stack(log_densities).sum()


def _in_order(by_step: Sequence[Tensor]) -> Tensor:
    """Turn the values of all blocks at each of their steps into one series."""
    return torch.stack(list(by_step), 1).flatten(0, 1)


def filter_record(law: Law, rows: Tensor, values: Tensor, step: Step, guess: Law | None, block: int) -> Law:
    """Give the law before each step and after the last. `guess` is like that result, as from a similar model."""
    if not step.angles.shape[-1]:  # without a mean flow the model is linear, and one scan is exact
        return filter_swept(law, rows, values, step)
    count = len(rows)
    block = min(block, count)
    first = steady(law, 0)

    def improve(laws: Law) -> Law:
        starts = join_series(first, laws.at(slice(block, count, block)))
        reached, _ = _take_blocks(starts, rows, values, step)
        return join_series(first, Law._make(map(_in_order, zip(*reached[1:], strict=True))))

    guess = steady(law, count) if guess is None else join_series(first, guess.at(slice(1, None)))
    settled = iterate(improve, guess, count // block, _DIGITS)
    return settled or filter_record(law, rows, values, step, None, block=count)


@torch.enable_grad()
def differentiate_record(laws: Law, rows: Tensor, values: Tensor, step: Step, by_last: Law, block: int) -> Law:
    """Give the log-likelihood's gradient by each law, `[S + 1, ...]`.

    `laws` are the filter's before each step, and `by_last` is the gradient by the law after the last.
    """
    count = len(rows)
    block = min(block, count)
    starts = Law._make(part[::block].detach().requires_grad_() for part in laws)
    (*passed, ends), log_density = _take_blocks(starts, rows, values, step)
    inputs = [part for law in passed for part in law]

    def improve(by_laws: Law) -> Law:
        weights = torch.ones_like(log_density), *by_laws.at(slice(block, None, block))
        found = torch.autograd.grad([log_density, *ends], inputs, weights, retain_graph=True)
        return join_series(Law(_in_order(found[0::2]), symmetrised(_in_order(found[1::2]))), steady(by_last, 0))

    settled = iterate(improve, steady(by_last, count), count // block, _DIGITS)
    return settled or differentiate_record(laws, rows, values, step, by_last, block=count)
