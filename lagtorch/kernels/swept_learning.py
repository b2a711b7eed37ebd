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
    """Each interval's observation, `values = operator @ state + unit noise`, and the posterior after it."""

    operator: ndarray  # [T, width, width]
    values: ndarray  # [T, width]
    means: ndarray  # [T, width]
    covariances: ndarray  # [T, width, width]


class Forcings(NamedTuple):
    """Entry e adds `weights[e] * sources[t, origins[e]]` to state `targets[e]`'s derivative in `parameters[e]`."""

    targets: ndarray
    origins: ndarray
    parameters: ndarray
    weights: ndarray


@kernel
def summarise_steps(
    information: ndarray,
    information_vector: ndarray,
    intervals: ndarray,
    observer: Observer,
    analysis: Analysis,
    chunk: Chunk,
) -> None:
    """Add each step's H'H and H'y to those of its interval, `[T, width, width]` and `[T, width]`.

    `intervals` is the number of each step's interval, `[S]`.
    """
    for step in range(len(intervals)):
        whiten(observer, chunk, step, analysis.operator, analysis.values)
        multiply(information[intervals[step]], analysis.operator.T, analysis.operator, 1.0, True)
        for i in range(len(analysis.operator)):
            add_scaled(information_vector[intervals[step]], analysis.values[i], analysis.operator[i])


@kernel
def filter_intervals(
    mean: ndarray, covariance: ndarray, sweep: StepArrays, stages: Stages, analysis: Analysis, history: History
) -> float:
    """Fill `history` and return the log-likelihood, up to a constant."""
    log_likelihood = 0.0
    for t in range(len(history.operator)):
        seen = with_observations(analysis, history.operator[t], history.values[t])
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
def _turn_adjoint(
    grad_mean: ndarray,
    grad_covariance: ndarray,
    covariance: ndarray,
    turned: ndarray,
    jacobian: ndarray,
    sweep: StepArrays,
    matrices: ndarray,
) -> None:
    """Carry the gradients back through a half turn, which started at `covariance` and ended at the mean `turned`."""
    components = sweep.angles.shape[1]
    if components == 0:
        return
    flow = sweep.first_mode - components
    half_grad_jacobian = matrices[1]
    congruence(grad_covariance, grad_covariance, jacobian, matrices[0])
    product(half_grad_jacobian, matrices[0], covariance)
    for mode in range(len(sweep.angles)):
        i = sweep.first_mode + 2 * mode
        cos = jacobian[i, i]
        sin = jacobian[i, i + 1]
        real = grad_mean[i]
        imaginary = grad_mean[i + 1]
        for c in range(components):
            real -= 2 * sweep.angles[mode, c] * half_grad_jacobian[i + 1, flow + c]
            imaginary += 2 * sweep.angles[mode, c] * half_grad_jacobian[i, flow + c]
        grad_cos = 2 * (half_grad_jacobian[i, i] + half_grad_jacobian[i + 1, i + 1])
        grad_sin = 2 * (half_grad_jacobian[i, i + 1] - half_grad_jacobian[i + 1, i])
        grad_angle = real * turned[i + 1] - imaginary * turned[i] + cos * grad_sin - sin * grad_cos
        grad_mean[i] = cos * real - sin * imaginary
        grad_mean[i + 1] = sin * real + cos * imaginary
        for c in range(components):
            grad_mean[flow + c] += sweep.angles[mode, c] * grad_angle
            for j, share in ((i + 1, grad_mean[i]), (i, -grad_mean[i + 1])):
                grad_covariance[flow + c, j] += sweep.angles[mode, c] * share / 2
                grad_covariance[j, flow + c] += sweep.angles[mode, c] * share / 2


@piece
def _update_matrices(contraction: ndarray, information: ndarray, history: History, t: int) -> None:
    """Write `J = H'H` to `information`. Write `I - P J`, which multiplies the prior's error, to `contraction`."""
    transposed_product(information, history.operator[t], history.operator[t])
    product(contraction, history.covariances[t], information)
    for i in range(len(contraction)):
        set_scaled(contraction[i], -1.0, contraction[i])
        contraction[i, i] += 1.0


@piece
def _update_adjoint(
    grad_mean: ndarray, grad_covariance: ndarray, history: History, t: int, matrices: ndarray, vectors: ndarray
) -> None:
    """Carry the gradients back through an update, and add those of its own log-density.

    With `M = I - P H'H` and `s = H' (y - H m)`, both at the posterior, the mean's gradient g becomes `M' g + s`. The
    covariance's gradient G becomes the symmetric part of `M' G M + (M' g + s / 2) s' - H'H M / 2`.
    """
    contraction = matrices[0]
    information = matrices[1]
    scratch = matrices[2]
    carried = vectors[0]
    score = vectors[1]
    residual = vectors[2]
    _update_matrices(contraction, information, history, t)
    for i in range(len(residual)):
        residual[i] = history.values[t, i] - dot(history.operator[t, i], history.means[t])
    _apply_transposed(score, history.operator[t], residual)
    _apply_transposed(carried, contraction, grad_mean)
    congruence(grad_covariance, grad_covariance, contraction, scratch)
    product(scratch, information, contraction)
    for i in range(len(grad_mean)):
        grad_mean[i] = carried[i] + score[i]
        add_scaled(grad_covariance[i], carried[i] + score[i] / 2, score)
        add_scaled(grad_covariance[i], -0.5, scratch[i])
    _average_with_transpose(grad_covariance)


@kernel
def differentiate_intervals(
    gradient: StepArrays,
    sources: ndarray,
    sweep: StepArrays,
    stages: Stages,
    history: History,
    matrices: ndarray,
    vectors: ndarray,
) -> None:
    """Differentiate `filter_intervals` in reverse mode, and add to the matrix, shift and noise of `gradient`.

    `sources[t]` gets the smoothed state and the score, in the middle of the step after interval t.
    `matrices` and `vectors` are four zero matrices and four zero vectors.
    """
    grad_mean = vectors[3]
    grad_covariance = matrices[3]
    scratch = matrices[0]
    means, covariances, jacobians, _ = stages
    for t in range(len(history.operator) - 1, -1, -1):
        fill_stages(stages, history.means[t], history.covariances[t], sweep)
        _turn_adjoint(grad_mean, grad_covariance, covariances[1], means[2], jacobians[1, 0], sweep, matrices)
        set_scaled(sources[t, 1], 1.0, grad_mean)
        add_scaled(gradient.shift, 1.0, grad_mean)
        for i in range(len(grad_mean)):
            add_scaled(gradient.noise[i], 1.0, grad_covariance[i])
        congruence(grad_covariance, grad_covariance, sweep.matrix, scratch)
        product(matrices[1], scratch, covariances[0])
        _apply_transposed(grad_mean, sweep.matrix, sources[t, 1])
        for i in range(len(grad_mean)):
            add_scaled(gradient.matrix[i], 2.0, matrices[1, i])
            add_scaled(gradient.matrix[i], sources[t, 1, i], means[0])
            before = means[0, i] + dot(covariances[0, i], grad_mean)
            sources[t, 0, i] = (before + means[1, i] + dot(covariances[1, i], sources[t, 1])) / 2
        _turn_adjoint(grad_mean, grad_covariance, history.covariances[t], means[0], jacobians[0, 0], sweep, matrices)
        _update_adjoint(grad_mean, grad_covariance, history, t, matrices, vectors)


@kernel
def accumulate_curvature(
    curvature: ndarray,
    sources: ndarray,
    forcings: Forcings,
    shares: ndarray,
    sweep: StepArrays,
    stages: Stages,
    history: History,
    matrices: ndarray,
    tangents: ndarray,
) -> None:
    """Add each innovation's information, times its share. `tangents` is three zero arrays of `[width, parameters]`."""
    contraction = matrices[0]
    information = matrices[1]
    onward = matrices[2]
    posterior = tangents[0]
    middle = tangents[1]
    prior = tangents[2]
    first = stages.jacobians[0, 0]
    second = stages.jacobians[1, 0]
    for t in range(1, len(history.operator)):
        if sweep.angles.shape[1]:
            fill_stages(stages, history.means[t - 1], history.covariances[t - 1], sweep)
        product(onward, sweep.matrix, first)
        product(middle, onward, posterior)
        for e in range(len(forcings.weights)):
            middle[forcings.targets[e], forcings.parameters[e]] += (
                forcings.weights[e] * sources[t - 1, forcings.origins[e]]
            )
        _update_matrices(contraction, information, history, t)
        product(onward, contraction, second)
        product(posterior, onward, middle)
        if shares[t]:
            product(prior, second, middle)
            product(middle, information, posterior)
            multiply(curvature, prior.T, middle, shares[t], True)
