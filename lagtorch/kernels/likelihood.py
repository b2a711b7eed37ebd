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
    predict_covariance,
    predict_mean,
    table_at,
    times,
    transform,
    transpose,
)
from lagtorch.kernels.observe import Observer, Record, whiten
from lagtorch.kernels.simd import LANES, load, store, total, zeros
from lagtorch.kernels.update import Analysis, pull_back_information, pull_back_score, update


@kernel
def replay_steps(
    mean: ndarray,
    covariance: ndarray,
    posteriors: ndarray,
    tables: ndarray,
    observer: Observer,
    analysis: Analysis,
    record: Record,
    start: int,
    stop: int,
) -> float:
    """Filter in place, keeping each step's posterior covariance and then mean in the rows of `posteriors[k]`.

    Returns the sum of the squared standardised innovations, less their number.
    """
    excess = 0.0
    for k in range(stop - start):
        excess -= whiten(observer, record, start + k, analysis.rows, analysis.values)
        update(mean, covariance, analysis, k)
        for innovation in analysis.innovations[k]:
            excess += innovation * innovation
        for i in range(len(mean)):
            set_scaled(posteriors[k, i], 1.0, covariance[i])
        set_scaled(posteriors[k, len(mean)], 1.0, mean)
        predict_mean(mean, table_at(tables, k))
        predict_covariance(covariance, table_at(tables, k))
    return excess


@piece
def _add_table_gradient(
    gradient: ndarray, score: ndarray, information: ndarray, posterior: ndarray, transposed: ndarray
) -> None:
    """By F it is r m' + (r r' - N) F P, by the constant r, and by Q (r r' - N) / 2. Only their 2x2 blocks count."""
    mean = posterior[len(score)]
    add_scaled(gradient[SHIFT], 1.0, score)
    for i in range(len(score)):
        partner, own, other = i ^ 1, zeros(score), zeros(score)
        for j in range(0, len(score), LANES):
            row = times(transposed, MATRIX, j, score[i] * load(score, j) - load(information, (i, j)))
            own, other = own + row * load(posterior, (i, j)), other + row * load(posterior, (partner, j))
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
    record: Record,
    start: int,
    stop: int,
    scratch: ndarray,
) -> None:
    """Walk r and N back over the steps just replayed, and add the gradient by `tables` to `gradients`."""
    for k in range(stop - start - 1, -1, -1):
        transpose(scratch, table_at(tables, k))
        _add_table_gradient(table_at(gradients, k), score, information, posteriors[k], scratch)
        for j in range(0, len(score), LANES):
            store(score, j, times(scratch, MATRIX, j, load(score, j)))
        transform(information, scratch)
        whiten(observer, record, start + k, analysis.rows, analysis.values)
        pull_back_score(score, analysis, k)
        pull_back_information(information, analysis, k, scratch)
