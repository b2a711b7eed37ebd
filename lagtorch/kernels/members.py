"""One step of a built-in flow for many states at once: one state to a column."""

import math
from typing import NamedTuple

from numpy import ndarray

from lagtorch.kernels.jit import piece
from lagtorch.kernels.linear import MATRIX, ROOT, SHIFT, table_at
from lagtorch.kernels.simd import LANES, Lanes, convert, entry, load, store
from lagtorch.kernels.topographic import SIGMA, runge_kutta


class Dynamics(NamedTuple):
    """A flow's equations, in tables as `kernels.linear` or `kernels.topographic` lays them out."""

    linear: bool  # or topographic
    size: int  # rows of the padded state that are in use, with the unused first one
    tables: ndarray  # [1 or steps, 7, padded n], with a last axis of `LANES` if each lane has a model of its own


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
                moved = entry(table, MATRIX, row) * pair[own] + entry(table, MATRIX + 1, row) * pair[1 - own]
                carried = moved + entry(table, SHIFT, row)
                forced = carried + entry(table, ROOT, row) * draws[own] + entry(table, ROOT + 1, row) * draws[1 - own]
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
        spread = entry(table, SIGMA, i) * math.sqrt(dt)
        for j in range(0, members.shape[1], LANES):
            store(members, (i, j), load(members, (i, j)) + spread * _draws(noise, members, i, j))
