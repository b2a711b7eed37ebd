"""The gradient of the exact filter's log-likelihood over a chunk of steps.

The smoother's backward pass is the filter's adjoint: its r is the gradient with respect to the mean, and
(r r' - N) / 2 is that with respect to the covariance. `filters.linear.passes` defines r and N.
"""

from numpy import ndarray

from lagtorch.kernels.algebra import add_scaled, set_scaled
from lagtorch.kernels.jit import kernel, piece
from lagtorch.kernels.linear import (
    MATRIX,
    NOISE,
    SHIFT,
    apply_matrix,
    predict_covariance,
    predict_mean,
    table_at,
    times,
    transform,
    transpose,
)
from lagtorch.kernels.observe import Chunk, Observer, whiten
from lagtorch.kernels.simd import LANES, load, total, zeros
from lagtorch.kernels.update import Analysis, backpropagate_information, backpropagate_score, update


@kernel
def replay_steps(
    mean: ndarray,
    covariance: ndarray,
    posteriors: ndarray,
    tables: ndarray,
    observer: Observer,
    analysis: Analysis,
    chunk: Chunk,
) -> float:
    """Filter in place, keeping each step's posterior covariance and then its mean in `posteriors[step]`.

    `posteriors` is `[S, width + 1, width]`. Returns the sum of the squared standardised innovations, less their number.
    """
    excess = 0.0
    for step in range(len(chunk.lengths)):
        excess -= whiten(observer, chunk, step, analysis.operator, analysis.values)
        update(mean, covariance, analysis, step)
        for innovation in analysis.innovations[step]:
            excess += innovation * innovation
        for i in range(len(mean)):
            set_scaled(posteriors[step, i], 1.0, covariance[i])
        set_scaled(posteriors[step, len(mean)], 1.0, mean)
        predict_mean(mean, table_at(tables, step))
        predict_covariance(covariance, table_at(tables, step))
    return excess


@piece
def _add_table_gradient(
    grad_table: ndarray, score: ndarray, information: ndarray, posterior: ndarray, transposed: ndarray
) -> None:
    """Add the gradient with respect to one step's table, of which only the 2x2 blocks count.

    With m and P the posterior's mean and covariance, the gradient is `r m' + (r r' - N) F P` for F, r for the
    constant, and `(r r' - N) / 2` for Q.
    """
    mean = posterior[len(score)]
    add_scaled(grad_table[SHIFT], 1.0, score)
    for i in range(len(score)):
        partner = i ^ 1
        own = other = zeros(score)
        for j in range(0, len(score), LANES):
            row = times(transposed, MATRIX, j, score[i] * load(score, j) - load(information, (i, j)))
            own += row * load(posterior, (i, j))
            other += row * load(posterior, (partner, j))
        grad_table[MATRIX, i] += score[i] * mean[i] + total(own)
        grad_table[MATRIX + 1, i] += score[i] * mean[partner] + total(other)
        grad_table[NOISE, i] += (score[i] * score[i] - information[i, i]) / 2
        grad_table[NOISE + 1, i] += (score[i] * score[partner] - information[i, partner]) / 2


@kernel
def differentiate_steps(
    grad_tables: ndarray,
    score: ndarray,
    information: ndarray,
    posteriors: ndarray,
    tables: ndarray,
    observer: Observer,
    analysis: Analysis,
    chunk: Chunk,
    scratch: ndarray,
) -> None:
    """Walk r and N back over the steps just replayed, and add the gradient of `tables` to `grad_tables`."""
    for step in range(len(chunk.lengths) - 1, -1, -1):
        transpose(scratch, table_at(tables, step))
        _add_table_gradient(table_at(grad_tables, step), score, information, posteriors[step], scratch)
        apply_matrix(score, scratch, score)
        transform(information, scratch)
        whiten(observer, chunk, step, analysis.operator, analysis.values)
        backpropagate_score(score, analysis, step)
        backpropagate_information(information, analysis, step, scratch)
