"""The adjoint of one step of `kernels.members`, for `LANES` states with a table each.

States and their gradients are `[padded n, LANES]`, and tables `[7, padded n, LANES]`.
"""

import math

from numpy import ndarray

from lagtorch.kernels.algebra import add_to
from lagtorch.kernels.jit import piece
from lagtorch.kernels.linear import MATRIX, ROOT, SHIFT
from lagtorch.kernels.simd import LANES, entry, load, store
from lagtorch.kernels.topographic import DAMPING, DRAG, PUSH, SIGMA, SWEEP, WAVE, U, stage


@piece
def linear_step_adjoint(
    states: ndarray, noise: ndarray, table: ndarray, size: int, grad: ndarray, grad_noise: ndarray, grad_table: ndarray
) -> None:
    """Take `grad` back through `x <- F x + c + R z`, in place. A `grad_table` with no rows is not wanted."""
    for first in range(0, size, 2):
        pair = load(grad, (first, 0)), load(grad, (first + 1, 0))
        for own in range(2):
            row = first + own
            other = first + 1 - own
            if len(grad_table):
                add_to(grad_table, (SHIFT, row, 0), pair[own])
                add_to(grad_table, (MATRIX, row, 0), pair[own] * load(states, (row, 0)))
                add_to(grad_table, (MATRIX + 1, row, 0), pair[own] * load(states, (other, 0)))
                add_to(grad_table, (ROOT, row, 0), pair[own] * load(noise, (row, 0)))
                add_to(grad_table, (ROOT + 1, row, 0), pair[own] * load(noise, (other, 0)))
            to_state = entry(table, MATRIX, row) * pair[own] + entry(table, MATRIX + 1, other) * pair[1 - own]
            to_noise = entry(table, ROOT, row) * pair[own] + entry(table, ROOT + 1, other) * pair[1 - own]
            store(grad, (row, 0), to_state)
            store(grad_noise, (row, 0), to_noise)


@piece
def _drift_adjoint(at: ndarray, table: ndarray, size: int, grad: ndarray, grad_table: ndarray) -> None:
    """Take `grad` back through the topographic drift at the states `at`, in place."""
    u = load(at, (U, 0))
    grad_du = load(grad, (U, 0))
    grad_u = -entry(table, DAMPING, U) * grad_du
    if len(grad_table):
        add_to(grad_table, (DAMPING, U, 0), -grad_du * u)
    for row in range(2, size, 2):
        a = load(at, (row, 0))
        b = load(at, (row + 1, 0))
        grad_da = load(grad, (row, 0))
        grad_db = load(grad, (row + 1, 0))
        damping = entry(table, DAMPING, row)
        turn = entry(table, WAVE, row) - entry(table, SWEEP, row) * u
        grad_turn = grad_db * a - grad_da * b
        pushed = entry(table, PUSH, row) * grad_da + entry(table, PUSH, row + 1) * grad_db
        grad_u += pushed - entry(table, SWEEP, row) * grad_turn
        store(grad, (row, 0), entry(table, DRAG, row) * grad_du - damping * grad_da + turn * grad_db)
        store(grad, (row + 1, 0), entry(table, DRAG, row + 1) * grad_du - damping * grad_db - turn * grad_da)
        if len(grad_table):
            add_to(grad_table, (DAMPING, row, 0), -(grad_da * a + grad_db * b))
            add_to(grad_table, (WAVE, row, 0), grad_turn)
            add_to(grad_table, (PUSH, row, 0), grad_da * u)
            add_to(grad_table, (PUSH, row + 1, 0), grad_db * u)
            add_to(grad_table, (DRAG, row, 0), grad_du * a)
            add_to(grad_table, (DRAG, row + 1, 0), grad_du * b)
    store(grad, (U, 0), grad_u)


@piece
def topographic_step_adjoint(
    states: ndarray,
    noise: ndarray,
    table: ndarray,
    size: int,
    dt: float,
    grad: ndarray,
    grad_noise: ndarray,
    grad_table: ndarray,
    scratch: ndarray,
) -> None:
    """Take `grad` back through a Runge-Kutta step and its noise, in place. `scratch` is six arrays like `states`."""
    at_end = scratch[4]
    grad_stage = scratch[5]
    for row in range(1, size):
        scaled = math.sqrt(dt) * load(grad, (row, 0))
        store(grad_noise, (row, 0), entry(table, SIGMA, row) * scaled)
        if len(grad_table):
            add_to(grad_table, (SIGMA, row, 0), scaled * load(noise, (row, 0)))
        store(scratch, (0, row, 0), load(states, (row, 0)))
    # Stage s is evaluated at the start plus `ahead[s]` times the drift of the stage before it.
    ahead = (0.0, dt / 2, dt / 2, dt)
    shares = (dt / 6, dt / 3, dt / 3, dt / 6)
    for number in range(1, 4):
        stage(scratch[number], at_end, states, states, scratch[number - 1], table, size, (ahead[number], 0.0))
    for at in range(LANES, size * LANES, LANES):
        store(at_end, at, load(grad, at))
        store(grad_stage, at, shares[3] * load(grad, at))
    for number in range(3, -1, -1):
        _drift_adjoint(scratch[number], table, size, grad_stage, grad_table)
        for at in range(LANES, size * LANES, LANES):
            to_stage = load(grad_stage, at)
            add_to(grad, at, to_stage)
            store(grad_stage, at, shares[max(number - 1, 0)] * load(at_end, at) + ahead[number] * to_stage)
