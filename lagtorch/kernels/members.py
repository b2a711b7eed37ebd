"""One step of a built-in flow for many states at once: one state to a column."""

import math
from typing import NamedTuple

from numpy import ndarray

from lagtorch.kernels.jit import piece
from lagtorch.kernels.linear import MATRIX, ROOT, SHIFT, table_at
from lagtorch.kernels.simd import LANES, convert, load, store
from lagtorch.kernels.topographic import SIGMA, runge_kutta


class Dynamics(NamedTuple):
    linear: bool  # or topographic
    size: int  # rows of the padded state that are in use, with the unused first one
    tables: ndarray


@piece
def step_members(
    members: ndarray, dynamics: Dynamics, offset: int, dt: float, noise: ndarray, scratch: ndarray
) -> None:
    """`noise` is flat: a row of `members` after another. `scratch` is two arrays like `members`."""
    table, count = table_at(dynamics.tables, offset), members.shape[1]
    if not dynamics.linear:
        runge_kutta(members, table, dynamics.size, dt, scratch)
        for i in range(1, dynamics.size):
            spread = table[SIGMA, i] * math.sqrt(dt)
            for j in range(0, count, LANES):
                kick = convert(load(noise, i * count + j), members.dtype)
                store(members, (i, j), load(members, (i, j)) + spread * kick)
        return
    for i in range(0, dynamics.size, 2):
        for j in range(0, count, LANES):
            pair = load(members, (i, j)), load(members, (i + 1, j))
            kicks = (
                convert(load(noise, i * count + j), members.dtype),
                convert(load(noise, (i + 1) * count + j), members.dtype),
            )
            for own in range(2):
                row = i + own
                carried = table[MATRIX, row] * pair[own] + table[MATRIX + 1, row] * pair[1 - own] + table[SHIFT, row]
                store(
                    members, (row, j), carried + table[ROOT, row] * kicks[own] + table[ROOT + 1, row] * kicks[1 - own]
                )
