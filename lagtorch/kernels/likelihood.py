"""The gradient of the exact filter's log-likelihood over a stretch of steps.

The smoother's backward pass is the filter's adjoint: its r is the gradient by the mean, and (r r' - N) / 2 is that by
the covariance.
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
from lagtorch.kernels.update import Analysis, pull_back_information, pull_back_score, update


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
    """Filter in place, keeping each step's posterior covariance and then mean in the rows of `posteriors[step]`.

    Returns the sum of the squared standardised innovations, less their number.
    """
    excess = 0.0
    for step in range(len(chunk.lengths)):
        excess -= whiten(observer, chunk, step, analysis.rows, analysis.values)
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
    gradient: ndarray, score: ndarray, information: ndarray, posterior: ndarray, transposed: ndarray
) -> None:
    """Add the gradient by one step's table, of which only the 2x2 blocks count.

    With m and P the law after the update, the gradient by F is `r m' + (r r' - N) F P`, that by the constant is r, and
    that by Q is `(r r' - N) / 2`.
    """
    mean = posterior[len(score)]
    add_scaled(gradient[SHIFT], 1.0, score)
    for i in range(len(score)):
        partner = i ^ 1
        own = other = zeros(score)
        for j in range(0, len(score), LANES):
            row = times(transposed, MATRIX, j, score[i] * load(score, j) - load(information, (i, j)))
            own += row * load(posterior, (i, j))
            other += row * load(posterior, (partner, j))
        gradient[MATRIX, i] += score[i] * mean[i] + total(own)
        gradient[MATRIX + 1, i] += score[i] * mean[partner] + total(other)
        gradient[NOISE, i] += (score[i] * score[i] - information[i, i]) / 2
        gradient[NOISE + 1, i] += (score[i] * score[partner] - information[i, partner]) / 2


@kernel
def differentiate_steps(
    gradients: ndarray,
    score: ndarray,
    information: ndarray,
    posteriors: ndarray,
    tables: ndarray,
    observer: Observer,
    analysis: Analysis,
    chunk: Chunk,
    scratch: ndarray,
) -> None:
    """Walk r and N back over the steps just replayed, and add the gradient by `tables` to `gradients`."""
    for step in range(len(chunk.lengths) - 1, -1, -1):
        transpose(scratch, table_at(tables, step))
        _add_table_gradient(table_at(gradients, step), score, information, posteriors[step], scratch)
        apply_matrix(score, scratch, score)
        transform(information, scratch)
        whiten(observer, chunk, step, analysis.rows, analysis.values)
        pull_back_score(score, analysis, step)
        pull_back_information(information, analysis, step, scratch)
