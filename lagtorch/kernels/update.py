"""The Kalman update for observations with unit noise, and its adjoint for the smoother.

The observations `y = H x + unit noise` are taken a few at a time, so the cost is linear in the number of tracers. For
one such block, with P the covariance and m the mean,

    L L' = I + H P H',    U = L^-1 H P,    z = L^-1 (y - H m),    m += U' z,    P -= U' U.

Row i of U and of z is what observation i adds to those before it, so the smoother can undo them one by one. The
Cholesky factor L is formed four rows at a time, in loops short enough for the compiler to write out.
"""

import math
from typing import NamedTuple

from numba import njit
from numpy import ndarray
from numpy.typing import DTypeLike

from lagtorch.kernels.algebra import (
    add_scaled,
    add_to_four_rows,
    dot,
    four_dots,
    multiply,
    set_scaled,
    subtract_gram,
    symmetrise,
)
from lagtorch.kernels.jit import piece, round_up, workspace
from lagtorch.kernels.simd import LANES, load, store

BLOCK = 12  # observations for each pass over the covariance


class Analysis(NamedTuple):
    """One step's observations, and what its update leaves for the smoother in one of several slots."""

    rows: ndarray  # [m, width]: H
    values: ndarray  # [m]: y
    factors: ndarray  # [slots, m, width]: U
    scales: ndarray  # [slots, m]: the reciprocals of L's diagonal
    innovations: ndarray  # [slots, m]: z
    root: ndarray  # [4, BLOCK]: room for L


def make_analysis(tracers: int, width: int, dtype: DTypeLike, slots: int = 1) -> Analysis:
    """Make room for the observations of this many tracers, and for the updates of `slots` steps."""
    m = round_up(2 * tracers, 4)
    shapes = [(m, width), (m,), (slots, m, width), (slots, m), (slots, m), (4, BLOCK)]
    return Analysis(*(workspace(*shape, dtype=dtype) for shape in shapes))


@njit(inline="always")  # without reference counting, only inlined code may return a view
def with_observations(analysis: Analysis, rows: ndarray, values: ndarray) -> Analysis:
    """Return the same room with other observations."""
    return Analysis(rows, values, analysis.factors, analysis.scales, analysis.innovations, analysis.root)


@piece
def _subtract_earlier(factors: ndarray, rows: ndarray, first: int, overlaps: ndarray) -> None:
    """Turn four rows of H P into those of `H (P - U' U)`, where U is the rows of `factors` before them."""
    for k in range(first):
        overlap = four_dots(rows, first, factors[k])
        for i in range(4):
            overlaps[i, k] = overlap[i]
    add_to_four_rows(factors, first, overlaps, factors[:first], -1.0)


@piece
def _factorise(root: ndarray, scales: ndarray, innovations: ndarray) -> float:
    """Turn the lower triangle of H P H' into L, and y - H m into z. Returns the determinant of L L'."""
    determinant = 1.0
    for i in range(4):
        variance = 1.0 + root[i, i]
        determinant *= variance
        scale = 1.0 / math.sqrt(variance)
        scales[i] = scale
        innovations[i] *= scale
        for j in range(i + 1, 4):
            root[j, i] *= scale
            innovations[j] -= root[j, i] * innovations[i]
            for k in range(i + 1, j + 1):
                root[j, k] -= root[j, i] * root[k, i]
    return determinant


@piece
def _solve_and_shift(mean: ndarray, factors: ndarray, root: ndarray, scales: ndarray, z: ndarray) -> None:
    """Turn H P into U by forward substitution, and add U' z to the mean."""
    for j in range(0, len(mean), LANES):
        u0 = scales[0] * load(factors, (0, j))
        u1 = scales[1] * (load(factors, (1, j)) - root[1, 0] * u0)
        u2 = scales[2] * (load(factors, (2, j)) - root[2, 0] * u0 - root[2, 1] * u1)
        u3 = scales[3] * (load(factors, (3, j)) - root[3, 0] * u0 - root[3, 1] * u1 - root[3, 2] * u2)
        store(factors, (0, j), u0)
        store(factors, (1, j), u1)
        store(factors, (2, j), u2)
        store(factors, (3, j), u3)
        store(mean, j, load(mean, j) + z[0] * u0 + z[1] * u1 + z[2] * u2 + z[3] * u3)


@piece
def _condition_on_four(mean: ndarray, analysis: Analysis, slot: int, first: int) -> float:
    """Update the mean on four observations, whose `factors` hold H P. Returns the determinant of I + H P H'."""
    root = analysis.root
    factors = analysis.factors[slot][first:]
    scales = analysis.scales[slot][first:]
    innovations = analysis.innovations[slot][first:]
    predicted = four_dots(analysis.rows, first, mean)
    for j in range(4):
        innovations[j] = analysis.values[first + j] - predicted[j]
        column = four_dots(analysis.rows, first, factors[j])
        for i in range(j, 4):
            root[i, j] = column[i]
    determinant = _factorise(root, scales, innovations)
    _solve_and_shift(mean, factors, root, scales, innovations)
    return determinant


@piece
def update(mean: ndarray, covariance: ndarray, analysis: Analysis, slot: int) -> float:
    """Condition on the observations, in place. Returns their log-density, less the constant in 2 pi."""
    misfit = 0.0
    for start in range(0, len(analysis.rows), BLOCK):
        rows = analysis.rows[start : start + BLOCK]
        factors = analysis.factors[slot][start : start + BLOCK]
        multiply(factors, rows, covariance, 1.0, False)
        determinant = 1.0
        for first in range(0, len(rows), 4):
            if first:
                _subtract_earlier(factors, rows, first, analysis.root)
            determinant *= _condition_on_four(mean, analysis, slot, start + first)
        subtract_gram(covariance, factors)
        misfit += math.log(determinant)
    for innovation in analysis.innovations[slot]:
        misfit += innovation * innovation
    symmetrise(covariance)
    return -0.5 * misfit


@piece
def pull_back_score(score: ndarray, analysis: Analysis, slot: int) -> None:
    """Carry r, the gradient of the log-likelihood by the mean, from after the update to before it.

    An observation with the row h, the factor u and the scale s gives `r += s (z - u.r) h`.
    """
    for i in range(len(analysis.rows) - 1, -1, -1):
        weight = analysis.innovations[slot, i] - dot(analysis.factors[slot, i], score)
        add_scaled(score, weight * analysis.scales[slot, i], analysis.rows[i])


@piece
def pull_back_information(information: ndarray, analysis: Analysis, slot: int, scratch: ndarray) -> None:
    """Carry N, minus the Hessian of the log-likelihood by the mean, from after the update to before it.

    An observation gives `N -= h w' + w h'`, with `w = s N u - s^2 (1 + u.N u) h / 2`. `scratch` holds a block's w.
    """
    size = 4 if len(information) <= 32 else BLOCK  # a block costs O(size^2 n) besides its products
    for last in range(len(analysis.rows), 0, -size):
        first = max(last - size, 0)
        rows = analysis.rows[first:last]
        factors = analysis.factors[slot][first:last]
        w = scratch[: last - first]
        multiply(w, factors, information, 1.0, False)
        for i in range(len(rows) - 1, -1, -1):
            for j in range(i + 1, len(rows)):
                add_scaled(w[i], -dot(w[j], factors[i]), rows[j])
                add_scaled(w[i], -dot(rows[j], factors[i]), w[j])
            scale = analysis.scales[slot, first + i]
            add_scaled(w[i], -0.5 * scale * (1.0 + dot(factors[i], w[i])), rows[i])
            set_scaled(w[i], scale, w[i])
        multiply(information, rows.T, w, -1.0, True)
        multiply(information, w.T, rows, -1.0, True)
