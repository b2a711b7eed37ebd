"""The swept model's prediction and its filter's time loop. `filters.learned.swept.dynamics` has the equations."""

import math
from typing import NamedTuple

from numpy import ndarray

from lagtorch.kernels.algebra import add_scaled, dot, multiply, set_scaled
from lagtorch.kernels.jit import kernel, piece, subroutine
from lagtorch.kernels.observe import Chunk, Observer, whiten
from lagtorch.kernels.update import Analysis, update


class StepArrays(NamedTuple):
    """One step of the model, in the padded layout."""

    matrix: ndarray  # [width, width]
    transposed: ndarray  # [width, width]
    shift: ndarray  # [width]
    noise: ndarray  # [width, width]
    angles: ndarray  # [K, mean components]: a mode's half turn per unit of mean flow
    first_mode: int


class Stages(NamedTuple):
    """What a prediction leaves behind: the Gaussian after the first half turn (0) and after the matrix (1)."""

    means: ndarray  # [3, width]; the last is after the second half turn
    covariances: ndarray  # [2, width, width]
    jacobians: ndarray  # [2, 2, width, width]: each half turn's, and its transpose; they start as identities
    scratch: ndarray  # [width, width]


@subroutine
def copy(out: ndarray, matrix: ndarray) -> None:
    for i in range(len(out)):
        set_scaled(out[i], 1.0, matrix[i])


@subroutine
def product(out: ndarray, left: ndarray, right: ndarray) -> None:
    multiply(out, left, right, 1.0, False)


@subroutine
def transposed_product(out: ndarray, left: ndarray, right: ndarray) -> None:
    multiply(out, left.T, right, 1.0, False)


@piece
def congruence(out: ndarray, symmetric: ndarray, right: ndarray, scratch: ndarray) -> None:
    """Set `out = right' symmetric right` and `scratch = symmetric right`. `out` may be `symmetric`."""
    product(scratch, symmetric, right)
    transposed_product(out, right, scratch)


@piece
def _set_entry(jacobian: ndarray, i: int, j: int, value: float) -> None:
    jacobian[0, i, j] = jacobian[1, j, i] = value


@subroutine
def turn_mean(out: ndarray, jacobian: ndarray, mean: ndarray, covariance: ndarray, sweep: StepArrays) -> None:
    """Write the mean after half a turn, and the turn's Jacobian."""
    components = sweep.angles.shape[1]
    flow = sweep.first_mode - components
    set_scaled(out, 1.0, mean)
    for mode in range(len(sweep.angles) if components else 0):
        i = sweep.first_mode + 2 * mode
        angle = 0.0
        real = mean[i]
        imaginary = mean[i + 1]
        for c in range(components):
            angle += sweep.angles[mode, c] * mean[flow + c]
            real += sweep.angles[mode, c] * covariance[flow + c, i + 1]
            imaginary -= sweep.angles[mode, c] * covariance[flow + c, i]
        cos = math.cos(angle)
        sin = math.sin(angle)
        out[i] = cos * real + sin * imaginary
        out[i + 1] = cos * imaginary - sin * real
        _set_entry(jacobian, i, i, cos)
        _set_entry(jacobian, i, i + 1, sin)
        _set_entry(jacobian, i + 1, i, -sin)
        _set_entry(jacobian, i + 1, i + 1, cos)
        for c in range(components):
            _set_entry(jacobian, i, flow + c, sweep.angles[mode, c] * out[i + 1])
            _set_entry(jacobian, i + 1, flow + c, -sweep.angles[mode, c] * out[i])


@piece
def _turn_covariance(out: ndarray, covariance: ndarray, stages: Stages, half: int, sweep: StepArrays) -> None:
    if sweep.angles.shape[1]:
        congruence(out, covariance, stages.jacobians[half, 1], stages.scratch)
    else:
        copy(out, covariance)


@subroutine
def fill_stages(stages: Stages, mean: ndarray, covariance: ndarray, sweep: StepArrays) -> None:
    """Carry a Gaussian through a step, up to the covariance's second half turn."""
    means, covariances, jacobians, scratch = stages
    turn_mean(means[0], jacobians[0], mean, covariance, sweep)
    _turn_covariance(covariances[0], covariance, stages, 0, sweep)
    congruence(covariances[1], covariances[0], sweep.transposed, scratch)
    for i in range(len(mean)):
        means[1, i] = dot(sweep.matrix[i], means[0]) + sweep.shift[i]
        add_scaled(covariances[1, i], 1.0, sweep.noise[i])
    turn_mean(means[2], jacobians[1], means[1], covariances[1], sweep)


@piece
def predict(mean: ndarray, covariance: ndarray, sweep: StepArrays, stages: Stages) -> None:
    """Carry a Gaussian through a step, in place."""
    fill_stages(stages, mean, covariance, sweep)
    set_scaled(mean, 1.0, stages.means[2])
    _turn_covariance(covariance, stages.covariances[1], stages, 1, sweep)


@kernel
def swept_steps(
    mean: ndarray,
    covariance: ndarray,
    sweep: StepArrays,
    before: int,
    after: int,
    stages: Stages,
    observer: Observer,
    analysis: Analysis,
    chunk: Chunk,
) -> None:
    """Filter the steps in place. Each takes `sweep` so many times before its update and after."""
    for step in range(len(chunk.lengths)):
        count = whiten(observer, chunk, step, analysis.operator, analysis.values)
        for part in range(before + after):
            if count and part == before:
                update(mean, covariance, analysis, 0)
            predict(mean, covariance, sweep, stages)
