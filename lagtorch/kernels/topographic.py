"""The topographic model's drift, for many states at once: one state to a column, padded as in `observe`."""

from numpy import ndarray

from lagtorch.kernels.jit import piece
from lagtorch.kernels.simd import LANES, load, store

U = 1  # the row of u; Re psi_k is row 2k
# The model is a table with a column for each row of the state. DAMPING is d; SIGMA is the noise of that component.
# At Re psi_k, WAVE is beta / k. PUSH is i h_k / k, by which u forces psi_k, and DRAG is du/dt per unit of psi.
DAMPING, SIGMA, WAVE, PUSH, DRAG = range(5)
ROWS = 7  # as many as a linear model's table, so that one loop takes either


@piece
def _stage(
    out: ndarray,
    into: ndarray,
    total: ndarray,
    state: ndarray,
    at: ndarray,
    model: ndarray,
    size: int,
    weights: tuple[float, float],
) -> None:
    """With f the drift at `at`, set `out = state + ahead f` and `into = total + share f`."""
    ahead, share = weights
    for j in range(0, state.shape[1], LANES):
        u = load(at, (U, j))
        du = -model[DAMPING, U] * u
        for i in range(2, size, 2):
            a = load(at, (i, j))
            b = load(at, (i + 1, j))
            turn = model[WAVE, i] - (i // 2) * u
            da = model[PUSH, i] * u - model[DAMPING, i] * a - turn * b
            db = model[PUSH, i + 1] * u - model[DAMPING, i] * b + turn * a
            du += model[DRAG, i] * a + model[DRAG, i + 1] * b
            store(out, (i, j), load(state, (i, j)) + ahead * da)
            store(out, (i + 1, j), load(state, (i + 1, j)) + ahead * db)
            store(into, (i, j), load(total, (i, j)) + share * da)
            store(into, (i + 1, j), load(total, (i + 1, j)) + share * db)
        store(out, (U, j), load(state, (U, j)) + ahead * du)
        store(into, (U, j), load(total, (U, j)) + share * du)


@piece
def runge_kutta(states: ndarray, model: ndarray, size: int, dt: float, scratch: ndarray) -> None:
    """Take one fourth-order step of the first `size` rows, in place. `scratch` is two arrays like `states`."""
    trial = scratch[0]
    total = scratch[1]
    _stage(trial, total, states, states, states, model, size, (dt / 2, dt / 6))
    _stage(trial, total, total, states, trial, model, size, (dt / 2, dt / 3))
    _stage(trial, total, total, states, trial, model, size, (dt, dt / 3))
    _stage(trial, states, total, states, trial, model, size, (0.0, dt / 6))
