"""The Kalman update for observations with unit noise, and its adjoint for the smoother.

The observations `y = H x + unit noise` are taken a few at a time, so the cost is linear in the number of tracers. For
one such group, with P the covariance and m the mean,

    L L' = I + H P H',    U = L^-1 H P,    z = L^-1 (y - H m),    m += U' z,    P -= U' U.

This is the sequential processing of observations (Jazwinski, 1970). P is `[width, width]`, m is `[width]`, and
`Analysis` has the other shapes.

Row i of U and of z is what observation i adds to those before it, so the smoother can undo them one by one. The
Cholesky factor L is formed four rows at a time, in the processor's registers.
"""

import math
from typing import NamedTuple

from numba import njit
from numpy import ndarray
from numpy.typing import DTypeLike

from lagtorch.kernels.algebra import (
    Tile,
    add_scaled,
    add_to_four_rows,
    dot,
    four_dots,
    load_four_rows,
    multiply,
    multiply_twelve_rows,
    set_scaled,
    symmetric_product,
    symmetrise,
)
from lagtorch.kernels.jit import piece, round_up, workspace
from lagtorch.kernels.observe import Layout
from lagtorch.kernels.simd import LANES, lane, load, load_four, store

GROUP = 12  # observations for each pass over the covariance


class Analysis(NamedTuple):
    """One step's observations, and what its update leaves for the smoother in one of several slots."""

    operator: ndarray  # [m, width]: H, the observation operator
    values: ndarray  # [m]: y
    factors: ndarray  # [slots, m, width]: U
    scales: ndarray  # [slots, m]: the reciprocals of L's diagonal
    innovations: ndarray  # [slots, m]: z
    overlaps: ndarray  # [GROUP, 4]: room for four rows of L, transposed
    size: int  # of the state's entries, with the padding before them


def make_analysis(tracers: int, layout: Layout, dtype: DTypeLike, slots: int = 1) -> Analysis:
    """Make room for the observations of this many tracers, and for the updates of `slots` steps."""
    m = round_up(2 * tracers, 4)
    shapes = [(m, layout.width), (m,), (slots, m, layout.width), (slots, m), (slots, m), (GROUP, 4)]
    return Analysis._make([*(workspace(*shape, dtype=dtype) for shape in shapes), layout.used.stop])


@njit(inline="always")  # without reference counting, only inlined code may return a view
def with_observations(analysis: Analysis, operator: ndarray, values: ndarray) -> Analysis:
    """Return the same room with other observations."""
    _, _, factors, scales, innovations, overlaps, size = analysis
    return Analysis(operator, values, factors, scales, innovations, overlaps, size)


@piece
def _subtract_earlier(factors: ndarray, operator: ndarray, first: int, overlaps: ndarray) -> None:
    """Turn four rows of H P into those of `H (P - U' U)`, where U is the rows of `factors` before them."""
    for k in range(first):
        store(overlaps, (k, 0), four_dots(operator, first, factors[k]))
    add_to_four_rows(factors, first, overlaps.T, factors[:first], -1.0)


@piece
def _substitute(columns: Tile, right: Tile) -> Tile:
    """Solve `E x = right` for four numbers or four vectors, given the first three columns of E."""
    e0, e1, e2 = columns
    x0 = right[0]
    x1 = right[1] - lane(e0, 1) * x0
    x2 = right[2] - lane(e0, 2) * x0 - lane(e1, 2) * x1
    x3 = right[3] - lane(e0, 3) * x0 - lane(e1, 3) * x1 - lane(e2, 3) * x2
    return x0, x1, x2, x3


@piece
def _condition_on_four(mean: ndarray, analysis: Analysis, slot: int, first: int) -> float:
    """Update the mean on four observations, whose `factors` hold H P. Returns the determinant of I + H P H'.

    That matrix is factorised as `E D E'`, where E has ones on its diagonal, so that no step waits for a square root.
    """
    operator = analysis.operator
    factors = analysis.factors[slot][first:]
    scales = analysis.scales[slot][first:]
    z = analysis.innovations[slot][first:]

    # Column j of H P H' becomes that of E D, which gives the pivot d and then the column e of E.
    c0 = four_dots(operator, first, factors[0])
    c1 = four_dots(operator, first, factors[1])
    c2 = four_dots(operator, first, factors[2])
    c3 = four_dots(operator, first, factors[3])
    d0 = 1.0 + lane(c0, 0)
    e0 = c0 / d0
    c1 -= lane(c0, 1) * e0
    d1 = 1.0 + lane(c1, 1)
    e1 = c1 / d1
    c2 = c2 - lane(c0, 2) * e0 - lane(c1, 2) * e1
    d2 = 1.0 + lane(c2, 2)
    e2 = c2 / d2
    c3 = c3 - lane(c0, 3) * e0 - lane(c1, 3) * e1 - lane(c2, 3) * e2
    d3 = 1.0 + lane(c3, 3)

    misfit = load_four(analysis.values, first) - four_dots(operator, first, mean)
    innovations = _substitute((e0, e1, e2), (lane(misfit, 0), lane(misfit, 1), lane(misfit, 2), lane(misfit, 3)))
    pivots = d0, d1, d2, d3
    for i in range(4):
        scales[i] = 1.0 / math.sqrt(pivots[i])
        z[i] = scales[i] * innovations[i]
    for j in range(0, len(mean), LANES):
        solved = _substitute((e0, e1, e2), load_four_rows(factors, 0, j))
        shifted = load(mean, j)
        for i in range(4):
            factor = scales[i] * solved[i]
            store(factors, (i, j), factor)
            shifted += z[i] * factor
        store(mean, j, shifted)
    return d0 * d1 * d2 * d3


@piece
def update(mean: ndarray, covariance: ndarray, analysis: Analysis, slot: int) -> float:
    """Condition on the observations, in place. Returns their log-density, less the constant in 2 pi."""
    misfit = 0.0
    for start in range(0, len(analysis.operator), GROUP):
        operator = analysis.operator[start : start + GROUP]
        factors = analysis.factors[slot][start : start + GROUP]
        if len(operator) == 12:
            multiply_twelve_rows(factors, operator, covariance[: analysis.size])
        else:
            multiply(factors, operator, covariance[: analysis.size], 1.0, False)
        determinant = 1.0
        for first in range(0, len(operator), 4):
            if first:
                _subtract_earlier(factors, operator, first, analysis.overlaps)
            determinant *= _condition_on_four(mean, analysis, slot, start + first)
        symmetric_product(covariance, factors, analysis.size, -1.0, True)
        misfit += math.log(determinant)
    for innovation in analysis.innovations[slot]:
        misfit += innovation * innovation
    symmetrise(covariance)
    return -0.5 * misfit


@piece
def backpropagate_score(score: ndarray, analysis: Analysis, slot: int) -> None:
    """Carry the score r, `[width]`, from after the update to before it.

    The score is the gradient of the log-likelihood with respect to the mean.
    An observation with the row h, the factor u and the scale s gives `r += s (z - u.r) h`.
    """
    for i in range(len(analysis.operator) - 1, -1, -1):
        weight = analysis.innovations[slot, i] - dot(analysis.factors[slot, i], score)
        add_scaled(score, weight * analysis.scales[slot, i], analysis.operator[i])


@piece
def backpropagate_information(information: ndarray, analysis: Analysis, slot: int, scratch: ndarray) -> None:
    """Carry the information N, `[width, width]`, from after the update to before it.

    The information is minus the Hessian of the log-likelihood with respect to the mean.
    An observation gives `N -= h w' + w h'`, with `w = s N u - s^2 (1 + u.N u) h / 2`. `scratch` holds a group's w.
    """
    size = 4 if len(information) <= 32 else GROUP  # a group costs O(size^2 n) besides its products
    for last in range(len(analysis.operator), 0, -size):
        first = max(last - size, 0)
        operator = analysis.operator[first:last]
        factors = analysis.factors[slot][first:last]
        w = scratch[: last - first]
        multiply(w, factors, information, 1.0, False)
        for i in range(len(operator) - 1, -1, -1):
            for j in range(i + 1, len(operator)):
                add_scaled(w[i], -dot(w[j], factors[i]), operator[j])
                add_scaled(w[i], -dot(operator[j], factors[i]), w[j])
            scale = analysis.scales[slot, first + i]
            add_scaled(w[i], -0.5 * scale * (1.0 + dot(factors[i], w[i])), operator[i])
            set_scaled(w[i], scale, w[i])
        multiply(information, operator.T, w, -1.0, True)
        multiply(information, w.T, operator, -1.0, True)
