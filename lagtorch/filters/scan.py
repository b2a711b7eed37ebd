r"""The Kalman filter and other linear recursions, parallel in time.

Given the tracks, what some consecutive steps do to the state can be written down before the state is known. That is
called an element, and two neighbouring elements can be joined into one. Joining is associative. So S steps are joined
in pairs, the pairs in pairs, and so on, in about log2(S) rounds of a few large tensor calls (Särkkä and
García-Fernández, 2021).

A join costs O(n^3). Where that outweighs the calls that it saves, the steps are taken one after another instead.

The functions are pure and differentiable, and read nothing back from the device. Time is the first axis of every
tensor, and any batch axes follow it.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from lagtorch.filters.kalman import Gaussian, condition, matvec, solve_plus_identity, symmetrised

_CPU_NUMBERS = 200_000  # in one matrix for each step of a window, which then stays in the processor's cache
_DEVICE_NUMBERS = 4_000_000
_CPU_OPERATIONS = 150_000  # n^3 for a batch, at which a join takes as long as the tensor calls of a step
_SHORTEST_WINDOW = 8


class LinearSteps(NamedTuple):
    """S steps of a linear Gaussian model. Each observes the state, and then moves it.

    The observation is `values = operator @ x + unit noise`, and a row of zeros with a value of zero observes nothing.
    The move is `x <- matrix @ x + shift + w`, where w has the covariance `noise`.
    """

    operator: Tensor  # [S, ..., m, n]
    values: Tensor  # [S, ..., m]
    matrix: Tensor  # [S, ..., n, n]
    shift: Tensor  # [S, ..., n]
    noise: Tensor  # [S, ..., n, n]


class _Element(NamedTuple):
    """Consecutive steps with their observations, from an unknown first state x. Vectors are columns, `[..., n, 1]`.

    Given x and the observations, the last state is `N(matrix x + shift, noise)`. Given x, the observations have the
    log-density `log_weight + information_vector' x - x' information x / 2`, less the constant in 2 pi.
    """

    matrix: Tensor
    shift: Tensor
    noise: Tensor
    information: Tensor
    information_vector: Tensor
    log_weight: Tensor


class _Affine(NamedTuple):
    """The map `x <- matrix x + offset` of columns, or `P <- matrix P matrix' + offset` of covariances."""

    matrix: Tensor
    offset: Tensor


class _Value(NamedTuple):
    """What an `_Affine` acts on."""

    value: Tensor


Joinable = TypeVar("Joinable", _Element, _Affine)
State = TypeVar("State", Gaussian, _Value)
Series = TypeVar("Series", _Element, _Affine, Gaussian, _Value)


def window_length(numbers_per_step: int, device: torch.device) -> int:
    """Say how many steps to take at once, given the size of a step's largest matrix. This bounds the memory."""
    return max((_CPU_NUMBERS if device.type == "cpu" else _DEVICE_NUMBERS) // numbers_per_step, 1)


def scan_pays(matrix: Tensor) -> bool:
    """Say whether a scan beats a loop over steps, for a step's matrices `[..., n, n]` like this one."""
    if matrix.device.type == "cpu":
        return matrix.numel() * matrix.shape[-1] <= _CPU_OPERATIONS
    return window_length(matrix.numel(), matrix.device) >= _SHORTEST_WINDOW


def _join(first: _Element, second: _Element) -> _Element:
    r"""Join two neighbouring elements.

    Write $(A, b, C)$ for an element's matrix, shift and noise, and $(J, \eta)$ for its information matrix and vector.
    The state between the elements is first conditioned on the second one's observations,

    $$(\bar A, \bar b, \bar C) = (I + C_1 J_2)^{-1} (A_1, b_1 + C_1 \eta_2, C_1),$$

    and then carried to the end by $(A_2, b_2, C_2)$. About the first state the observations now say

    $$J = J_1 + A_1^T J_2 \bar A, \qquad \eta = \eta_1 + A_1^T (\eta_2 - J_2 \bar b).$$
    """
    size = first.matrix.shape[-1]
    # Stacked as rows and then transposed, the right-hand sides lie in memory as LAPACK wants them.
    shifted = first.shift + first.noise @ second.information_vector
    unconditioned = torch.cat([first.matrix.mT, shifted.mT, first.noise.mT], -2).mT
    conditioned, pivots = solve_plus_identity(first.noise @ second.information, unconditioned)
    matrix, shift, _ = conditioned.split([size, 1, size], -1)
    end_matrix, end_shift, end_noise = (second.matrix @ conditioned).split([size, 1, size], -1)
    residual = second.information_vector - second.information @ shift
    fit = (second.information_vector * shift + residual * first.shift)[..., 0] - pivots.abs().log()
    return _Element(
        end_matrix,
        end_shift + second.shift,
        end_noise @ second.matrix.mT + second.noise,
        first.information + first.matrix.mT @ (second.information @ matrix),
        first.information_vector + first.matrix.mT @ residual,
        first.log_weight + second.log_weight + fit.sum(-1) / 2,
    )


def _filter_through(prior: Gaussian, element: _Element) -> Gaussian:
    """Carry a Gaussian through an element. This is `_join` after one that forgets its start, at half the cost."""
    size = element.matrix.shape[-1]
    mean = prior.mean[..., None] + prior.covariance @ element.information_vector
    unconditioned = torch.cat([mean.mT, prior.covariance.mT], -2).mT
    conditioned, _ = solve_plus_identity(prior.covariance @ element.information, unconditioned)
    mean, covariance = (element.matrix @ conditioned).split([1, size], -1)
    return Gaussian((mean + element.shift)[..., 0], covariance @ element.matrix.mT + element.noise)


def _take(elements: Series, index: int | slice) -> Series:
    return type(elements)._make(part[index] for part in elements)


def _concatenate(first: Joinable, second: Joinable) -> Joinable:
    return type(first)._make(map(torch.cat, zip(first, second, strict=True)))


def _combine_pairs(combine: Callable[[Joinable, Joinable], Joinable], elements: Joinable) -> Joinable:
    """Combine the first element with the second, the third with the fourth, and so on. An odd one is left out."""
    return combine(_take(elements, slice(0, -1, 2)), _take(elements, slice(1, None, 2)))


def _accumulate(
    combine: Callable[[Joinable, Joinable], Joinable],
    apply: Callable[[State, Joinable], State],
    first: State,
    elements: Joinable,
) -> State:
    """Apply S elements in turn to the state `first` `[1, ...]`, and return it with each result: `[S + 1, ...]`.

    The pairs of elements give every other state, and one more element leads from each of those to the next.
    """
    count = len(elements.matrix)
    even = first if count == 1 else _accumulate(combine, apply, first, _combine_pairs(combine, elements))
    odd = apply(_take(even, slice((count + 1) // 2)), _take(elements, slice(0, None, 2)))
    return type(first)._make(map(_interleave, even, odd))


def _interleave(even: Tensor, odd: Tensor) -> Tensor:
    both = even.new_empty(len(even) + len(odd), *even.shape[1:])
    both[0::2] = even
    both[1::2] = odd
    return both


def _as_elements(steps: LinearSteps) -> _Element:
    operator, values, matrix, shift, noise = steps
    log_weight = values.square().sum(-1) / -2
    information = operator.mT @ operator
    return _Element(matrix, shift[..., None], noise, information, operator.mT @ values[..., None], log_weight)


def _filter_in_turn(prior: Gaussian, steps: LinearSteps) -> tuple[list[Gaussian], Tensor]:
    priors = [prior]
    log_densities = []
    for operator, values, matrix, shift, noise in zip(*steps, strict=True):
        (mean, covariance), log_density = condition(priors[-1], operator, values)
        priors.append(Gaussian(matvec(matrix, mean) + shift, matrix @ covariance @ matrix.mT + noise))
        log_densities.append(log_density)
    return priors, torch.stack(log_densities).sum(0)


def filter_to_end(prior: Gaussian, steps: LinearSteps) -> tuple[Gaussian, Tensor]:
    """Run the Kalman filter.

    Args:
        prior: The distribution of the first state.
        steps: The steps, with the same batch axes.

    Returns:
        The distribution after the last step, and the log-density `[...]` of all the values, less the constant in 2 pi.
    """
    if not scan_pays(prior.covariance):
        priors, log_density = _filter_in_turn(prior, steps)
        return priors[-1], log_density
    # The prior is an element that forgets its start.
    zero = torch.zeros_like(prior.covariance[None])
    start = _Element(zero, prior.mean[None, ..., None], prior.covariance[None], zero, zero[..., :1], zero[..., 0, 0])
    elements = _concatenate(start, _as_elements(steps))
    while (count := len(elements.matrix)) > 1:
        pairs = _combine_pairs(_join, elements)
        elements = _concatenate(pairs, _take(elements, slice(-1, None))) if count % 2 else pairs
    return Gaussian(elements.shift[0, ..., 0], symmetrised(elements.noise[0])), elements.log_weight[0]


def filter_each(prior: Gaussian, steps: LinearSteps) -> Gaussian:
    """Run the same filter, and return its Gaussian before each step and after the last: `[S + 1, ...]`."""
    if not scan_pays(prior.covariance):
        priors, _ = _filter_in_turn(prior, steps)
        return Gaussian(*map(torch.stack, zip(*priors, strict=True)))
    first = Gaussian(prior.mean[None], prior.covariance[None])
    means, covariances = _accumulate(_join, _filter_through, first, _as_elements(steps))
    return Gaussian(means, symmetrised(covariances))


def _carry(apply: Callable[[Tensor, _Affine], Tensor], first: Tensor, maps: _Affine) -> Tensor:
    """Apply S maps in turn to `first`, and return it with each result."""
    if not scan_pays(maps.matrix[0]):
        return torch.stack(list(itertools.accumulate(map(_Affine, *maps), apply, initial=first)))

    def compose(earlier: _Affine, later: _Affine) -> _Affine:
        return _Affine(later.matrix @ earlier.matrix, apply(earlier.offset, later))

    return _accumulate(compose, lambda state, step: _Value(apply(state.value, step)), _Value(first[None]), maps).value


def carry_columns(first: Tensor, matrices: Tensor, offsets: Tensor) -> Tensor:
    """Run the recursion `x <- matrix x + offset`.

    Args:
        first: The first x, `[..., n, k]`. Its k columns are carried side by side.
        matrices: `[S, ..., n, n]`.
        offsets: `[S, ..., n, k]`.

    Returns:
        Every x from the first to the last, `[S + 1, ..., n, k]`.
    """
    return _carry(lambda columns, step: step.matrix @ columns + step.offset, first, _Affine(matrices, offsets))


def carry_vectors(first: Tensor, matrices: Tensor, offsets: Tensor) -> Tensor:
    """Run the same recursion for vectors `[..., n]`."""
    return carry_columns(first[..., None], matrices, offsets[..., None])[..., 0]


def carry_symmetric(first: Tensor, matrices: Tensor, offsets: Tensor) -> Tensor:
    """Run the recursion `P <- matrix P matrix' + offset` for symmetric P `[..., n, n]`, and return every P."""
    maps = _Affine(matrices, offsets)
    return _carry(lambda value, step: step.matrix @ value @ step.matrix.mT + step.offset, first, maps)
