"""The time loop of the extended filter on the topographic model.

After the Kalman update, the mean takes a Runge-Kutta step. With J the drift's Jacobian halfway along that step, the
covariance follows `P <- F P F' + Q dt`, where `F = I + J dt + (J dt)^2 / 2` (Jazwinski, 1970).
"""

from numpy import ndarray

from lagtorch.kernels.algebra import multiply, set_scaled
from lagtorch.kernels.jit import kernel, piece
from lagtorch.kernels.observe import Chunk, Observer, whiten
from lagtorch.kernels.topographic import DAMPING, DRAG, PUSH, SIGMA, SWEEP, WAVE, U, runge_kutta
from lagtorch.kernels.update import Analysis, update


@piece
def _transposed_jacobian(out: ndarray, state: ndarray, model: ndarray, size: int, dt: float) -> None:
    """Write dt times the derivative of the drift: `out[j, i]` is that of component i with respect to j."""
    for i in range(U, size):
        out[i, i] = -model[DAMPING, i] * dt
    for i in range(2, size, 2):
        k = model[SWEEP, i]
        turn = (model[WAVE, i] - k * state[U]) * dt
        out[i + 1, i] = -turn
        out[i, i + 1] = turn
        out[U, i] = (model[PUSH, i] + k * state[i + 1]) * dt
        out[U, i + 1] = (model[PUSH, i + 1] - k * state[i]) * dt
        out[i, U] = model[DRAG, i] * dt
        out[i + 1, U] = model[DRAG, i + 1] * dt


@kernel
def extended_steps(
    mean: ndarray,
    covariance: ndarray,
    model: ndarray,
    size: int,
    observer: Observer,
    analysis: Analysis,
    chunk: Chunk,
    matrices: ndarray,
    scratch: ndarray,
) -> None:
    """Take the steps of `ExtendedFilter` in place.

    `mean` is `[width]` and `covariance` is `[width, width]`. `matrices` is room for three more such matrices, and
    `scratch` for three arrays of `[width, LANES]`.
    """
    jacobian = matrices[0]
    tangent = matrices[1]
    product = matrices[2]
    state = scratch[2]
    for step in range(len(chunk.lengths)):
        dt = chunk.lengths[step]
        whiten(observer, chunk, step, analysis.operator, analysis.values)
        update(mean, covariance, analysis, 0)
        for i in range(size):
            state[i, 0] = mean[i]
        runge_kutta(state, model, size, dt, scratch)
        for i in range(size):
            mean[i] = (mean[i] + state[i, 0]) / 2
        _transposed_jacobian(jacobian, mean, model, size, dt)
        for i in range(size):
            mean[i] = state[i, 0]
            set_scaled(tangent[i], 1.0, jacobian[i])
            tangent[i, i] += 1.0
        multiply(tangent, jacobian, jacobian[:size], 0.5, True)
        multiply(product, tangent.T, covariance[:size], 1.0, False)
        multiply(covariance, product, tangent[:size], 1.0, False)
        for i in range(size):
            covariance[i, i] += model[SIGMA, i] ** 2 * dt
