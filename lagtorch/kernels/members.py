"""One step of a built-in flow for many states at once: one state to a column."""

import math
from typing import NamedTuple

from numpy import ndarray

from lagtorch.kernels.jit import piece
from lagtorch.kernels.linear import MATRIX, ROOT, SHIFT, table_at
from lagtorch.kernels.simd import LANES, Lanes, convert, load, store
from lagtorch.kernels.topographic import SIGMA, runge_kutta


class Dynamics(NamedTuple):
    """A flow's equations, in tables as `kernels.linear` or `kernels.topographic` lays them out."""

    linear: bool  # or topographic
    size: int  # rows of the padded state that are in use, with the unused first one
    tables: ndarray


@piece
def _draws(noise: ndarray, members: ndarray, i: int, j: int) -> Lanes:
    return convert(load(noise, i * members.shape[1] + j), members.dtype)


@piece
def _step_linear(members: ndarray, table: ndarray, size: int, noise: ndarray) -> None:
    for i in range(0, size, 2):
        for j in range(0, members.shape[1], LANES):
            pair = load(members, (i, j)), load(members, (i + 1, j))
            draws = _draws(noise, members, i, j), _draws(noise, members, i + 1, j)
            for own in range(2):
                row = i + own
                carried = table[MATRIX, row] * pair[own] + table[MATRIX + 1, row] * pair[1 - own] + table[SHIFT, row]
                forced = carried + table[ROOT, row] * draws[own] + table[ROOT + 1, row] * draws[1 - own]
                store(members, (row, j), forced)


@piece
def step_members(members: ndarray, dynamics: Dynamics, step: int, dt: float, noise: ndarray, scratch: ndarray) -> None:
    """Step the flow in place.

    `noise` holds standard normals for one row of `members` after another. `scratch` is two arrays like `members`.
    """
    table = table_at(dynamics.tables, step)
    if dynamics.linear:
        _step_linear(members, table, dynamics.size, noise)
        return
    runge_kutta(members, table, dynamics.size, dt, scratch)
    for i in range(1, dynamics.size):
        spread = table[SIGMA, i] * math.sqrt(dt)
        for j in range(0, members.shape[1], LANES):
            store(members, (i, j), load(members, (i, j)) + spread * _draws(noise, members, i, j))
