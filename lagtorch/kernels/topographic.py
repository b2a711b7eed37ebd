"""The topographic model's drift, for many states at once: one state to a column, padded as in `observe`."""

from numpy import ndarray
from numpy import uint64 as unsigned

from lagtorch.kernels.jit import piece
from lagtorch.kernels.simd import LANES, entry, load, store

U = 1  # the row of u; Re psi_k is row 2k
# The model is a table with a column for each row of the state. DAMPING is d; SIGMA is the noise of that component.
# At Re psi_k, WAVE is beta / k and SWEEP is k.
# PUSH is i h_k / k, by which u forces psi_k, and DRAG is du/dt per unit of psi.
DAMPING, SIGMA, WAVE, PUSH, DRAG, SWEEP = range(6)
ROWS = 7  # as many as a linear model's table, so that one loop takes either


@piece
def stage(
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
    columns = state.shape[1]
    for j in range(0, columns, LANES):
        # One running index serves all five arrays, which leaves the processor's registers for the arithmetic.
        flow = U * columns + j
        u = load(at, flow)
        du = -entry(model, DAMPING, U) * u
        for mode in range(1, size // 2):
            i = unsigned(2 * mode)
            i_next = i + unsigned(1)
            real = 2 * mode * columns + j
            imaginary = real + columns
            a = load(at, real)
            b = load(at, imaginary)
            turn = entry(model, WAVE, i) - entry(model, SWEEP, i) * u
            da = entry(model, PUSH, i) * u - entry(model, DAMPING, i) * a - turn * b
            db = entry(model, PUSH, i_next) * u - entry(model, DAMPING, i) * b + turn * a
            du += entry(model, DRAG, i) * a + entry(model, DRAG, i_next) * b
            store(out, real, load(state, real) + ahead * da)
            store(out, imaginary, load(state, imaginary) + ahead * db)
            store(into, real, load(total, real) + share * da)
            store(into, imaginary, load(total, imaginary) + share * db)
        store(out, flow, load(state, flow) + ahead * du)
        store(into, flow, load(total, flow) + share * du)


@piece
def runge_kutta(states: ndarray, model: ndarray, size: int, dt: float, scratch: ndarray) -> None:
    """Take one fourth-order step of the first `size` rows, in place. `scratch` is two arrays like `states`."""
    trial = scratch[0]
    total = scratch[1]
    stage(trial, total, states, states, states, model, size, (dt / 2, dt / 6))
    stage(trial, total, total, states, trial, model, size, (dt / 2, dt / 3))
    stage(trial, total, total, states, trial, model, size, (dt, dt / 3))
    stage(trial, states, total, states, trial, model, size, (0.0, dt / 6))
