"""The Kalman update for observations with unit noise, and its adjoint for the smoother.

Observations are taken one at a time, so nothing is factorised and the cost is linear in the number of tracers. The
passes over the covariance are shared by a block of observations.
"""

import math
from typing import Any, NamedTuple

from numpy import ndarray

from lagtorch.kernels.algebra import add_scaled, dot, multiply, set_scaled, subtract_gram
from lagtorch.kernels.jit import piece, round_up, workspace

MAX_BLOCK = 12


class Analysis(NamedTuple):
    """One step's observations, and what the update leaves for the smoother in slot `k` of the last three.

    For observation i with row h, P is the covariance after the observations before it, and s = 1 + h P h.
    """

    rows: ndarray  # [m, width]
    values: ndarray  # [m]
    factors: ndarray  # [slots, m, width]: P h / sqrt s
    scales: ndarray  # [slots, m]: 1 / sqrt s
    innovations: ndarray  # [slots, m]: innovation / sqrt s


def make_analysis(tracers: int, width: int, dtype: Any, slots: int = 1) -> Analysis:
    m = round_up(2 * tracers, 4)
    shapes = [(m, width), (m,), (slots, m, width), (slots, m), (slots, m)]
    return Analysis(*(workspace(*shape, dtype=dtype) for shape in shapes))


@piece
def _block_size(width: int) -> int:
    return 4 if width <= 64 else MAX_BLOCK


@piece
def update(mean: ndarray, covariance: ndarray, analysis: Analysis, k: int) -> float:
    """Condition on the observations, in place. Returns their log-density, less the constant in 2 pi."""
    rows, factors = analysis.rows, analysis.factors[k]
    block = _block_size(len(mean))
    misfit = 0.0
    for first in range(0, len(rows), block):
        last = min(first + block, len(rows))
        multiply(factors[first:last], rows[first:last], covariance, 1.0, False)
        determinant = 1.0
        for i in range(first, last):
            variance = 1.0 + dot(rows[i], factors[i])
            precision = 1.0 / variance
            for j in range(i + 1, last):
                add_scaled(factors[j], -dot(rows[j], factors[i]) * precision, factors[i])
            innovation = analysis.values[i] - dot(rows[i], mean)
            add_scaled(mean, innovation * precision, factors[i])
            scale = math.sqrt(precision)
            set_scaled(factors[i], scale, factors[i])
            analysis.scales[k, i], analysis.innovations[k, i] = scale, innovation * scale
            determinant *= variance
            misfit += innovation * innovation * precision
        subtract_gram(covariance, factors[first:last])
        misfit += math.log(determinant)
    return -0.5 * misfit


@piece
def pull_back_score(score: ndarray, analysis: Analysis, k: int) -> None:
    """Carry r, the gradient of the log-likelihood by the mean, from after the update to before it."""
    for i in range(len(analysis.rows) - 1, -1, -1):
        weight = analysis.innovations[k, i] - dot(analysis.factors[k, i], score)
        add_scaled(score, weight * analysis.scales[k, i], analysis.rows[i])


@piece
def pull_back_information(information: ndarray, analysis: Analysis, k: int, scratch: ndarray) -> None:
    """The same for N, minus the Hessian. Each observation subtracts h u' + u h'; `scratch` holds a block's u."""
    block = _block_size(len(information))
    for last in range(len(analysis.rows), 0, -block):
        first = max(last - block, 0)
        rows, factors, u = analysis.rows[first:last], analysis.factors[k][first:last], scratch[: last - first]
        multiply(u, factors, information, 1.0, False)
        for i in range(len(rows) - 1, -1, -1):
            for j in range(i + 1, len(rows)):
                add_scaled(u[i], -dot(u[j], factors[i]), rows[j])
                add_scaled(u[i], -dot(rows[j], factors[i]), u[j])
            scale = analysis.scales[k, first + i]
            add_scaled(u[i], -0.5 * scale * (1.0 + dot(factors[i], u[i])), rows[i])
            set_scaled(u[i], scale, u[i])
        multiply(information, rows.T, u, -1.0, True)
        multiply(information, u.T, rows, -1.0, True)
