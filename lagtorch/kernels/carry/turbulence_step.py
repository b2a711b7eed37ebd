"""A step of one state of the two-layer flow, whose work all stays in the cache.

`flows.two_layer` has the same steps in torch. A spectrum here is `[layer, part, ky + K, kx]`, where `part` is real or
imaginary and kx is padded to whole vectors. Its tables are zero wherever the flow has no mode.

To find dq/dt, fields are transformed along y with the values of kx in the lanes, and along x with eight rows of the
grid in the lanes. Along x the two layers travel as the real and imaginary parts of one complex field.

The flow is chaotic, so reordering the arithmetic here gives every seed another truth.
"""

from typing import NamedTuple

import numba
import numpy as np
from numpy import ndarray

from lagtorch.kernels.algebra import copy_vectors, transposed_square
from lagtorch.kernels.fft import (
    BACKWARD,
    FORWARD,
    POINT,
    Complex,
    Plan,
    fast_length,
    get,
    make_lines,
    make_plan,
    put,
    transform,
)
from lagtorch.kernels.jit import piece, round_up, subroutine, workspace
from lagtorch.kernels.simd import LANES, load, store, zeros

# The rows of the flow's table. psi is OWN times a layer's q - h, plus OTHER times the other layer's. DECAY is what the
# viscosity leaves after half a step, HEIGHT is h, LENGTH is |k|, and COUPLING is half the square of kd.
KX, KY, OWN, OTHER, DECAY, HEIGHT, LENGTH, COUPLING = range(8)
# These have a row for each layer: its mean speed, its background gradient of q, and its drag.
SPEED, GRADIENT, DRAG = 8, 10, 12
ROWS = 14
U, V, Q = range(3)  # the fields that go to the grid; the fluxes u q and v q come back in place of the first two
# A part that is spliced into its caller is not compiled on its own, which saves a third of the time to compile.
spliced = numba.njit(inline="always")


class Work(NamedTuple):
    """Room for one thread, with the coefficients of the state that it is stepping."""

    plan: Plan
    tables: ndarray  # [ROWS, ky + K, kx]
    slots: ndarray  # [M, 2]: where each mode of a state lies in the tables
    q: ndarray  # a spectrum, as are the next three
    psi: ndarray
    slope: ndarray
    total: ndarray
    stages: ndarray  # four spectra: q at each stage of a step
    columns: ndarray  # [field, layer, vector of kx, line along y]
    halves: ndarray  # [layer, line along kx from 0 to K]
    rows: ndarray  # [field, line along x]


def make_work(wavenumbers: ndarray, fields: int, dtype: np.dtype) -> Work:
    """Make room for the modes with these `wavenumbers` `[M, 2]`, and for so many fields on the grid."""
    kx, ky = wavenumbers.T
    largest = int(kx.max())
    plane = (2 * largest + 1, round_up(largest + 1, LANES))
    side = fast_length(3 * largest + 1)
    return Work(
        make_plan(side, dtype),
        workspace(ROWS, *plane, dtype=dtype),
        np.stack([ky + largest, kx], 1).astype(np.uint32),
        *workspace(4, 2, 2, *plane, dtype=dtype),
        stages=workspace(4, 2, 2, *plane, dtype=dtype),
        columns=make_lines(fields, 2, plane[1] // LANES, length=side, dtype=dtype),
        halves=make_lines(2, length=plane[1], dtype=dtype),
        rows=make_lines(fields, length=side, dtype=dtype),
    )  # type: ignore[misc]  # mypy cannot count the four spectra


@piece
def amplitude(spectrum: ndarray, layer: int, row: int, first: int) -> Complex:
    """Read a spectrum's values for a vector of kx."""
    return load(spectrum, (layer, 0, row, first)), load(spectrum, (layer, 1, row, first))


@spliced
def transform_line(line: ndarray, plan: Plan, direction: np.int64) -> None:
    """Transform a line in place."""
    transform(line, plan.radices, plan.twiddles, plan.scratch, direction)


@piece
def clear_unused(line: ndarray, largest: int, side: int) -> None:
    """Zero the wavenumbers above the largest."""
    zero = zeros(line)
    for point in range(largest + 1, side - largest):
        put(line, point, (zero, zero))


@subroutine
def _transpose(source: ndarray, start: int, target: ndarray, first: int) -> None:
    """Exchange lanes and points, for `LANES` points of two lines."""
    for part in range(0, POINT, LANES):
        square = transposed_square(source, POINT * start + part, POINT)
        for point in range(LANES):
            store(target, POINT * (first + point) + part, square[point])


@subroutine
def invert(q: ndarray, tables: ndarray, psi: ndarray) -> None:
    """Find the spectrum of psi from that of q."""
    for part in range(2):
        for at in range(0, q.shape[2] * q.shape[3], LANES):
            own = load(tables, (OWN, 0, at))
            other = load(tables, (OTHER, 0, at))
            upper = load(q, (0, part, 0, at))
            lower = load(q, (1, part, 0, at))
            if part == 0:
                lower -= load(tables, (HEIGHT, 0, at))
            store(psi, (0, part, 0, at), own * upper + other * lower)
            store(psi, (1, part, 0, at), own * lower + other * upper)


@spliced
def to_columns(q: ndarray, work: Work, layer: int, block: int) -> None:
    """Transform u, v and q along y."""
    largest = q.shape[2] // 2
    side = len(work.plan.twiddles)
    first = block * LANES
    columns = work.columns
    for row in range(q.shape[2]):
        point = row - largest if row >= largest else row - largest + side
        kx = load(work.tables, (KX, row, first))
        ky = load(work.tables, (KY, row, first))
        psi = amplitude(work.psi, layer, row, first)
        put(columns[U, layer, block], point, (ky * psi[1], 0.0 - ky * psi[0]))
        put(columns[V, layer, block], point, (0.0 - kx * psi[1], kx * psi[0]))
        put(columns[Q, layer, block], point, amplitude(q, layer, row, first))
    for field in range(3):
        clear_unused(columns[field, layer, block], largest, side)
        transform_line(columns[field, layer, block], work.plan, BACKWARD)


@spliced
def to_rows(work: Work, field: int, y: int, largest: int) -> None:
    """Transform a field along x, on the rows from `y`. The result is the upper layer plus i times the lower."""
    side = len(work.plan.twiddles)
    line = work.rows[field]
    for layer in range(2):
        for block in range(work.columns.shape[2]):
            _transpose(work.columns[field, layer, block], y, work.halves[layer], block * LANES)
    put(line, 0, (2.0 * get(work.halves[0], 0)[0], 2.0 * get(work.halves[1], 0)[0]))
    for kx in range(1, largest + 1):
        upper = get(work.halves[0], kx)
        lower = get(work.halves[1], kx)
        put(line, kx, (upper[0] - lower[1], lower[0] + upper[1]))
        put(line, side - kx, (upper[0] + lower[1], lower[0] - upper[1]))
    clear_unused(line, largest, side)
    transform_line(line, work.plan, BACKWARD)


@spliced
def from_rows(work: Work, field: int, y: int, largest: int) -> None:
    """Undo `to_rows`, but for a factor of twice the side."""
    side = len(work.plan.twiddles)
    line = work.rows[field]
    transform_line(line, work.plan, FORWARD)
    for kx in range(largest + 1):
        plus = get(line, kx)
        minus = get(line, side - kx if kx else 0)
        put(work.halves[0], kx, (plus[0] + minus[0], plus[1] - minus[1]))
        put(work.halves[1], kx, (plus[1] + minus[1], minus[0] - plus[0]))
    for layer in range(2):
        for block in range(work.columns.shape[2]):
            _transpose(work.halves[layer], block * LANES, work.columns[field, layer, block], y)


@spliced
def _from_columns(q: ndarray, work: Work, layer: int, block: int) -> None:
    """Transform the fluxes along y. The slope is their convergence plus the linear terms."""
    largest = q.shape[2] // 2
    side = len(work.plan.twiddles)
    scale = 0.5 / (side * side)
    first = block * LANES
    for field in range(2):
        transform_line(work.columns[field, layer, block], work.plan, FORWARD)
    for row in range(q.shape[2]):
        point = row - largest if row >= largest else row - largest + side
        kx = load(work.tables, (KX, row, first))
        ky = load(work.tables, (KY, row, first))
        along_x = get(work.columns[U, layer, block], point)
        along_y = get(work.columns[V, layer, block], point)
        own = amplitude(q, layer, row, first)
        psi = amplitude(work.psi, layer, row, first)
        speed = load(work.tables, (SPEED + layer, row, first))
        gradient = load(work.tables, (GRADIENT + layer, row, first))
        friction = load(work.tables, (DRAG + layer, row, first)) * (kx * kx + ky * ky)
        real = kx * (scale * along_x[0] + speed * own[0] + gradient * psi[0]) + ky * scale * along_y[0]
        imaginary = kx * (scale * along_x[1] + speed * own[1] + gradient * psi[1]) + ky * scale * along_y[1]
        store(work.slope, (layer, 0, row, first), friction * psi[0] + imaginary)
        store(work.slope, (layer, 1, row, first), friction * psi[1] - real)


@subroutine
def _find_slope(q: ndarray, work: Work) -> None:
    """Put dq/dt, less the viscosity, in `work.slope`."""
    largest = q.shape[2] // 2
    side = len(work.plan.twiddles)
    rows = work.rows
    invert(q, work.tables, work.psi)
    for layer in range(2):
        for block in range(work.columns.shape[2]):
            to_columns(q, work, layer, block)
    for y in range(0, side, LANES):
        for field in range(3):
            to_rows(work, field, y, largest)
        for at in range(0, POINT * side, LANES):
            carried = load(rows, (Q, at))
            store(rows, (U, at), load(rows, (U, at)) * carried)
            store(rows, (V, at), load(rows, (V, at)) * carried)
        for field in range(2):
            from_rows(work, field, y, largest)
    for layer in range(2):
        for block in range(work.columns.shape[2]):
            _from_columns(q, work, layer, block)


@spliced
def step(stages: ndarray, dt: float, work: Work) -> None:
    """Take a Runge-Kutta step of `work.q` with an integrating factor, and leave q at each stage in `stages`."""
    q = work.q
    plane = q.shape[2] * q.shape[3]
    copy_vectors(q, stages[0])
    for stage in range(4):
        _find_slope(stages[stage], work)
        following = stages[min(stage + 1, 3)]
        for layer in range(2):
            for part in range(2):
                for at in range(0, plane, LANES):
                    index = (layer, part, 0, at)
                    decay = load(work.tables, (DECAY, 0, at))
                    halfway = decay * load(q, index)
                    slope = load(work.slope, index)
                    if stage == 0:
                        store(work.total, index, halfway + dt / 6 * decay * slope)
                        store(following, index, halfway + dt / 2 * decay * slope)
                    elif stage == 3:
                        store(q, index, decay * load(work.total, index) + dt / 6 * slope)
                    else:
                        store(work.total, index, load(work.total, index) + dt / 3 * slope)
                        ahead = halfway + dt / 2 * slope if stage == 1 else decay * (halfway + dt * slope)
                        store(following, index, ahead)


@subroutine
def read_table(table: ndarray, work: Work) -> None:
    """Spread a `table` `[ROWS, M]` over the plane of wavenumbers."""
    for row in range(ROWS):
        for mode in range(len(work.slots)):
            work.tables[row, work.slots[mode, 0], work.slots[mode, 1]] = table[row, mode]


@piece
def read_state(state: ndarray, work: Work) -> None:
    """Put the potential vorticity of a `state` `[layer, mode, part]` in `work.q`."""
    q = work.q
    q[:] = 0  # a state that blew up has left NaN even where there is no mode
    for mode in range(len(work.slots)):
        row = work.slots[mode, 0]
        kx = work.slots[mode, 1]
        length = work.tables[LENGTH, row, kx]
        coupling = np.float64(work.tables[COUPLING, row, kx])
        for part in range(2):
            stretching = coupling * (state[1, mode, part] - state[0, mode, part]) / length
            q[0, part, row, kx] = stretching - length * state[0, mode, part]
            q[1, part, row, kx] = -stretching - length * state[1, mode, part]
        q[1, 0, row, kx] += work.tables[HEIGHT, row, kx]


@piece
def write_state(work: Work, state: ndarray) -> None:
    """Turn `work.psi` into a `state` `[layer, mode, part]`."""
    for mode in range(len(work.slots)):
        row = work.slots[mode, 0]
        kx = work.slots[mode, 1]
        for layer in range(2):
            for part in range(2):
                state[layer, mode, part] = work.tables[LENGTH, row, kx] * work.psi[layer, part, row, kx]
