"""The passes over a record that fit the swept model: summary, likelihood, gradient and curvature.

`lagtorch.filters.learned.swept.passes` defines each in torch.
"""

from typing import NamedTuple

from numpy import ndarray

from lagtorch.kernels.algebra import add_scaled, dot, multiply, set_scaled
from lagtorch.kernels.jit import kernel, piece, subroutine
from lagtorch.kernels.observe import Chunk, Observer, whiten
from lagtorch.kernels.swept import (
    Stages,
    StepArrays,
    congruence,
    copy,
    fill_stages,
    predict,
    product,
    transposed_product,
)
from lagtorch.kernels.update import Analysis, update, with_observations


class History(NamedTuple):
    """Each interval's observation, `values = rows @ state + unit noise`, and the posterior after it."""

    rows: ndarray  # [T, width, width]
    values: ndarray  # [T, width]
    means: ndarray  # [T, width]
    covariances: ndarray  # [T, width, width]


class Drives(NamedTuple):
    """Entry e adds `weights[e] * sources[t, origins[e]]` to state `targets[e]`'s derivative by `parameters[e]`."""

    targets: ndarray
    origins: ndarray
    parameters: ndarray
    weights: ndarray


@kernel
def summarise_steps(
    information: ndarray,
    pull: ndarray,
    intervals: ndarray,
    observer: Observer,
    analysis: Analysis,
    chunk: Chunk,
) -> None:
    """Add each step's H'H and H'y to those of its interval."""
    for step in range(len(intervals)):
        whiten(observer, chunk, step, analysis.rows, analysis.values)
        multiply(information[intervals[step]], analysis.rows.T, analysis.rows, 1.0, True)
        for i in range(len(analysis.rows)):
            add_scaled(pull[intervals[step]], analysis.values[i], analysis.rows[i])


@kernel
def filter_intervals(
    mean: ndarray, covariance: ndarray, sweep: StepArrays, stages: Stages, analysis: Analysis, history: History
) -> float:
    """Fill `history` and return the log-likelihood, up to a constant."""
    log_likelihood = 0.0
    for t in range(len(history.rows)):
        seen = with_observations(analysis, history.rows[t], history.values[t])
        log_likelihood += update(mean, covariance, seen, 0)
        set_scaled(history.means[t], 1.0, mean)
        copy(history.covariances[t], covariance)
        predict(mean, covariance, sweep, stages)
    return log_likelihood


@subroutine
def _apply_transposed(out: ndarray, matrix: ndarray, vector: ndarray) -> None:
    set_scaled(out, vector[0], matrix[0])
    for i in range(1, len(matrix)):
        add_scaled(out, vector[i], matrix[i])


@piece
def _average_with_transpose(matrix: ndarray) -> None:
    for i in range(len(matrix)):
        for j in range(i):
            matrix[i, j] = matrix[j, i] = (matrix[i, j] + matrix[j, i]) / 2


@subroutine
def _pull_back_turn(
    by_mean: ndarray,
    by_covariance: ndarray,
    covariance: ndarray,
    turned: ndarray,
    jacobian: ndarray,
    sweep: StepArrays,
    squares: ndarray,
) -> None:
    """Carry the gradients back through a half turn, which started at `covariance` and ended at the mean `turned`."""
    components = sweep.angles.shape[1]
    if components == 0:
        return
    flow = sweep.first_mode - components
    half_by_jacobian = squares[1]
    congruence(by_covariance, by_covariance, jacobian, squares[0])
    product(half_by_jacobian, squares[0], covariance)
    for mode in range(len(sweep.angles)):
        i = sweep.first_mode + 2 * mode
        cos = jacobian[i, i]
        sin = jacobian[i, i + 1]
        real = by_mean[i]
        imaginary = by_mean[i + 1]
        for c in range(components):
            real -= 2 * sweep.angles[mode, c] * half_by_jacobian[i + 1, flow + c]
            imaginary += 2 * sweep.angles[mode, c] * half_by_jacobian[i, flow + c]
        by_cos = 2 * (half_by_jacobian[i, i] + half_by_jacobian[i + 1, i + 1])
        by_sin = 2 * (half_by_jacobian[i, i + 1] - half_by_jacobian[i + 1, i])
        by_angle = real * turned[i + 1] - imaginary * turned[i] + cos * by_sin - sin * by_cos
        by_mean[i] = cos * real - sin * imaginary
        by_mean[i + 1] = sin * real + cos * imaginary
        for c in range(components):
            by_mean[flow + c] += sweep.angles[mode, c] * by_angle
            for j, share in ((i + 1, by_mean[i]), (i, -by_mean[i + 1])):
                by_covariance[flow + c, j] += sweep.angles[mode, c] * share / 2
                by_covariance[j, flow + c] += sweep.angles[mode, c] * share / 2


@piece
def _update_matrices(kept: ndarray, information: ndarray, history: History, t: int) -> None:
    """Write `J = H'H` to `information`, and `I - P J`, the share of the prior's error that is left, to `kept`."""
    transposed_product(information, history.rows[t], history.rows[t])
    product(kept, history.covariances[t], information)
    for i in range(len(kept)):
        set_scaled(kept[i], -1.0, kept[i])
        kept[i, i] += 1.0


@piece
def _pull_back_update(
    by_mean: ndarray, by_covariance: ndarray, history: History, t: int, squares: ndarray, vectors: ndarray
) -> None:
    """Carry the gradients back through an update, and add those of its own log-density."""
    kept = squares[0]
    information = squares[1]
    scratch = squares[2]
    carried = vectors[0]
    score = vectors[1]
    residual = vectors[2]
    _update_matrices(kept, information, history, t)
    for i in range(len(residual)):
        residual[i] = history.values[t, i] - dot(history.rows[t, i], history.means[t])
    _apply_transposed(score, history.rows[t], residual)
    _apply_transposed(carried, kept, by_mean)
    congruence(by_covariance, by_covariance, kept, scratch)
    product(scratch, information, kept)
    for i in range(len(by_mean)):
        by_mean[i] = carried[i] + score[i]
        add_scaled(by_covariance[i], carried[i] + score[i] / 2, score)
        add_scaled(by_covariance[i], -0.5, scratch[i])
    _average_with_transpose(by_covariance)


@kernel
def differentiate_intervals(
    gradient: StepArrays,
    sources: ndarray,
    sweep: StepArrays,
    stages: Stages,
    history: History,
    squares: ndarray,
    vectors: ndarray,
) -> None:
    """Differentiate `filter_intervals` in reverse mode, and add to the matrix, shift and noise of `gradient`.

    `sources[t]` gets the smoothed state and the gradient by the mean, in the middle of the step after interval t.
    `squares` and `vectors` are four zero matrices and four zero vectors.
    """
    by_mean = vectors[3]
    by_covariance = squares[3]
    scratch = squares[0]
    means, covariances, jacobians, _ = stages
    for t in range(len(history.rows) - 1, -1, -1):
        fill_stages(stages, history.means[t], history.covariances[t], sweep)
        _pull_back_turn(by_mean, by_covariance, covariances[1], means[2], jacobians[1, 0], sweep, squares)
        set_scaled(sources[t, 1], 1.0, by_mean)
        add_scaled(gradient.shift, 1.0, by_mean)
        for i in range(len(by_mean)):
            add_scaled(gradient.noise[i], 1.0, by_covariance[i])
        congruence(by_covariance, by_covariance, sweep.matrix, scratch)
        product(squares[1], scratch, covariances[0])
        _apply_transposed(by_mean, sweep.matrix, sources[t, 1])
        for i in range(len(by_mean)):
            add_scaled(gradient.matrix[i], 2.0, squares[1, i])
            add_scaled(gradient.matrix[i], sources[t, 1, i], means[0])
            before = means[0, i] + dot(covariances[0, i], by_mean)
            sources[t, 0, i] = (before + means[1, i] + dot(covariances[1, i], sources[t, 1])) / 2
        _pull_back_turn(by_mean, by_covariance, history.covariances[t], means[0], jacobians[0, 0], sweep, squares)
        _pull_back_update(by_mean, by_covariance, history, t, squares, vectors)


@kernel
def accumulate_curvature(
    curvature: ndarray,
    sources: ndarray,
    drives: Drives,
    shares: ndarray,
    sweep: StepArrays,
    stages: Stages,
    history: History,
    squares: ndarray,
    tangents: ndarray,
) -> None:
    """Add each innovation's information, times its share. `tangents` is three zero arrays of `[width, parameters]`."""
    kept = squares[0]
    information = squares[1]
    onward = squares[2]
    posterior = tangents[0]
    middle = tangents[1]
    prior = tangents[2]
    first = stages.jacobians[0, 0]
    second = stages.jacobians[1, 0]
    for t in range(1, len(history.rows)):
        if sweep.angles.shape[1]:
            fill_stages(stages, history.means[t - 1], history.covariances[t - 1], sweep)
        product(onward, sweep.matrix, first)
        product(middle, onward, posterior)
        for e in range(len(drives.weights)):
            middle[drives.targets[e], drives.parameters[e]] += drives.weights[e] * sources[t - 1, drives.origins[e]]
        _update_matrices(kept, information, history, t)
        product(onward, kept, second)
        product(posterior, onward, middle)
        if shares[t]:
            product(prior, second, middle)
            product(middle, information, posterior)
            multiply(curvature, prior.T, middle, shares[t], True)
