"""Steps of the two-layer flow, one state at a time, so that all its work stays in the cache.

`flows.two_layer` has the same steps in torch. A spectrum here is `[layer, part, ky + K, kx]`, where `part` is real or
imaginary and kx is padded to whole vectors. Its tables are zero wherever the flow has no mode.

To find dq/dt, fields are transformed along y with the values of kx in the lanes, and along x with eight rows of the
grid in the lanes. Along x the two layers travel as the real and imaginary parts of one complex field.

The flow is chaotic, so reordering the arithmetic here gives every seed another truth.
"""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numba
import numpy as np
from numpy import ndarray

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
from lagtorch.kernels.jit import kernel, piece, round_up, subroutine, workspace
from lagtorch.kernels.simd import LANES, load, store, transposed, zeros
from lagtorch.kernels.turbulence_tracers import Drift, make_drift, make_series, move_tracers

KX, KY, OWN, OTHER, DECAY, HEIGHT, LENGTH = range(7)  # the rows of `Equations.tables`
SPEED, GRADIENT, DRAG = range(3)  # the columns of `Equations.layers`
_U, _V, _Q = range(3)  # the fields that go to the grid; the fluxes u q and v q come back in place of the first two
# A part that is spliced into its caller is not compiled on its own, which saves a third of the time to compile.
_spliced = numba.njit(inline="always")


class Equations(NamedTuple):
    """The flow's coefficients for steps of one length."""

    tables: ndarray  # [7, ky + K, kx]: psi is OWN times this layer's q - h, plus OTHER times the other layer's
    slots: ndarray  # [M, 2]: where each mode of a state lies in the tables
    layers: ndarray  # [2, 3]: each layer's mean speed, background gradient of q, and drag
    coupling: float  # half the square of the deformation wavenumber
    dt: float


def make_equations(wavenumbers: ndarray, by_mode: ndarray, layers: ndarray, coupling: float, dt: float) -> Equations:
    """Spread the rows of `by_mode` `[7, M]` over the plane of wavenumbers."""
    kx, ky = wavenumbers.T
    largest = int(kx.max())
    tables = workspace(len(by_mode), 2 * largest + 1, round_up(largest + 1, LANES), dtype=by_mode.dtype)
    tables[:, ky + largest, kx] = by_mode
    return Equations(tables, np.stack([ky + largest, kx], 1).astype(np.uint32), layers, coupling, float(dt))


class Work(NamedTuple):
    """Room for one thread."""

    plan: Plan
    q: ndarray  # a spectrum, as are the next four
    psi: ndarray
    stage: ndarray
    slope: ndarray
    total: ndarray
    columns: ndarray  # [field, layer, vector of kx, line along y]
    halves: ndarray  # [layer, line along kx from 0 to K]
    rows: ndarray  # [field, line along x]


def _make_work(equations: Equations) -> Work:
    dtype = equations.tables.dtype
    _, height, width = equations.tables.shape
    side = fast_length(3 * (height // 2) + 1)
    q, psi, stage, slope, total = workspace(5, 2, 2, height, width, dtype=dtype)
    columns = make_lines(3, 2, width // LANES, length=side, dtype=dtype)
    halves = make_lines(2, length=width, dtype=dtype)
    rows = make_lines(3, length=side, dtype=dtype)
    return Work(make_plan(side, dtype), q, psi, stage, slope, total, columns, halves, rows)


@piece
def _mode(spectrum: ndarray, layer: int, row: int, first: int) -> Complex:
    return load(spectrum, (layer, 0, row, first)), load(spectrum, (layer, 1, row, first))


@_spliced
def _transform(line: ndarray, plan: Plan, direction: np.int64) -> None:
    transform(line, plan.radices, plan.twiddles, plan.scratch, direction)


@piece
def _clear_unused(line: ndarray, largest: int, side: int) -> None:
    """Zero the wavenumbers above the largest."""
    zero = zeros(line)
    for point in range(largest + 1, side - largest):
        put(line, point, (zero, zero))


@subroutine
def _transpose(source: ndarray, start: int, target: ndarray, first: int) -> None:
    """Exchange lanes and points, for `LANES` points of two lines."""
    for part in range(0, POINT, LANES):
        at = POINT * start + part
        square = transposed(
            (
                load(source, at),
                load(source, at + POINT),
                load(source, at + 2 * POINT),
                load(source, at + 3 * POINT),
                load(source, at + 4 * POINT),
                load(source, at + 5 * POINT),
                load(source, at + 6 * POINT),
                load(source, at + 7 * POINT),
            )
        )
        for point in range(LANES):
            store(target, POINT * (first + point) + part, square[point])


@subroutine
def _invert(q: ndarray, equations: Equations, psi: ndarray) -> None:
    for part in range(2):
        for at in range(0, q.shape[2] * q.shape[3], LANES):
            own = load(equations.tables, (OWN, 0, at))
            other = load(equations.tables, (OTHER, 0, at))
            upper = load(q, (0, part, 0, at))
            lower = load(q, (1, part, 0, at))
            if part == 0:
                lower -= load(equations.tables, (HEIGHT, 0, at))
            store(psi, (0, part, 0, at), own * upper + other * lower)
            store(psi, (1, part, 0, at), own * lower + other * upper)


@_spliced
def _to_columns(q: ndarray, tables: ndarray, work: Work, layer: int, block: int) -> None:
    """Transform u, v and q along y."""
    largest = q.shape[2] // 2
    side = len(work.plan.twiddles)
    first = block * LANES
    columns = work.columns
    for row in range(q.shape[2]):
        point = row - largest if row >= largest else row - largest + side
        kx = load(tables, (KX, row, first))
        ky = load(tables, (KY, row, first))
        psi = _mode(work.psi, layer, row, first)
        put(columns[_U, layer, block], point, (ky * psi[1], 0.0 - ky * psi[0]))
        put(columns[_V, layer, block], point, (0.0 - kx * psi[1], kx * psi[0]))
        put(columns[_Q, layer, block], point, _mode(q, layer, row, first))
    for field in range(3):
        _clear_unused(columns[field, layer, block], largest, side)
        _transform(columns[field, layer, block], work.plan, BACKWARD)


@_spliced
def _to_rows(work: Work, field: int, y: int, largest: int) -> None:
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
    _clear_unused(line, largest, side)
    _transform(line, work.plan, BACKWARD)


@_spliced
def _from_rows(work: Work, field: int, y: int, largest: int) -> None:
    """Undo `_to_rows`, but for a factor of twice the side."""
    side = len(work.plan.twiddles)
    line = work.rows[field]
    _transform(line, work.plan, FORWARD)
    for kx in range(largest + 1):
        plus = get(line, kx)
        minus = get(line, side - kx if kx else 0)
        put(work.halves[0], kx, (plus[0] + minus[0], plus[1] - minus[1]))
        put(work.halves[1], kx, (plus[1] + minus[1], minus[0] - plus[0]))
    for layer in range(2):
        for block in range(work.columns.shape[2]):
            _transpose(work.halves[layer], block * LANES, work.columns[field, layer, block], y)


@_spliced
def _from_columns(q: ndarray, equations: Equations, work: Work, layer: int, block: int) -> None:
    """Transform the fluxes along y. The slope is their convergence plus the linear terms."""
    largest = q.shape[2] // 2
    side = len(work.plan.twiddles)
    scale = 0.5 / (side * side)
    first = block * LANES
    speed = equations.layers[layer, SPEED]
    gradient = equations.layers[layer, GRADIENT]
    drag = equations.layers[layer, DRAG]
    for field in range(2):
        _transform(work.columns[field, layer, block], work.plan, FORWARD)
    for row in range(q.shape[2]):
        point = row - largest if row >= largest else row - largest + side
        kx = load(equations.tables, (KX, row, first))
        ky = load(equations.tables, (KY, row, first))
        along_x = get(work.columns[_U, layer, block], point)
        along_y = get(work.columns[_V, layer, block], point)
        own = _mode(q, layer, row, first)
        psi = _mode(work.psi, layer, row, first)
        friction = drag * (kx * kx + ky * ky)
        real = kx * (scale * along_x[0] + speed * own[0] + gradient * psi[0]) + ky * scale * along_y[0]
        imaginary = kx * (scale * along_x[1] + speed * own[1] + gradient * psi[1]) + ky * scale * along_y[1]
        store(work.slope, (layer, 0, row, first), friction * psi[0] + imaginary)
        store(work.slope, (layer, 1, row, first), friction * psi[1] - real)


@subroutine
def _find_slope(q: ndarray, equations: Equations, work: Work) -> None:
    """Put dq/dt, less the viscosity, in `work.slope`."""
    largest = q.shape[2] // 2
    side = len(work.plan.twiddles)
    rows = work.rows
    _invert(q, equations, work.psi)
    for layer in range(2):
        for block in range(work.columns.shape[2]):
            _to_columns(q, equations.tables, work, layer, block)
    for y in range(0, side, LANES):
        for field in range(3):
            _to_rows(work, field, y, largest)
        for at in range(0, POINT * side, LANES):
            carried = load(rows, (_Q, at))
            store(rows, (_U, at), load(rows, (_U, at)) * carried)
            store(rows, (_V, at), load(rows, (_V, at)) * carried)
        for field in range(2):
            _from_rows(work, field, y, largest)
    for layer in range(2):
        for block in range(work.columns.shape[2]):
            _from_columns(q, equations, work, layer, block)


@_spliced
def _step(q: ndarray, equations: Equations, work: Work) -> None:
    """One Runge-Kutta step with an integrating factor. DECAY is what the viscosity leaves after half a step."""
    dt = equations.dt
    plane = q.shape[2] * q.shape[3]
    for stage in range(4):
        _find_slope(work.stage if stage else q, equations, work)
        for layer in range(2):
            for part in range(2):
                for at in range(0, plane, LANES):
                    index = (layer, part, 0, at)
                    decay = load(equations.tables, (DECAY, 0, at))
                    halfway = decay * load(q, index)
                    slope = load(work.slope, index)
                    if stage == 0:
                        store(work.total, index, halfway + dt / 6 * decay * slope)
                        store(work.stage, index, halfway + dt / 2 * decay * slope)
                    elif stage == 3:
                        store(q, index, decay * load(work.total, index) + dt / 6 * slope)
                    else:
                        store(work.total, index, load(work.total, index) + dt / 3 * slope)
                        ahead = halfway + dt / 2 * slope if stage == 1 else decay * (halfway + dt * slope)
                        store(work.stage, index, ahead)


@piece
def _read_state(state: ndarray, equations: Equations, q: ndarray) -> None:
    """Find the potential vorticity of a `state` `[layer, mode, part]`."""
    for mode in range(len(equations.slots)):
        row = equations.slots[mode, 0]
        kx = equations.slots[mode, 1]
        length = equations.tables[LENGTH, row, kx]
        for part in range(2):
            stretching = equations.coupling * (state[1, mode, part] - state[0, mode, part]) / length
            q[0, part, row, kx] = stretching - length * state[0, mode, part]
            q[1, part, row, kx] = -stretching - length * state[1, mode, part]
        q[1, 0, row, kx] += equations.tables[HEIGHT, row, kx]


@piece
def _write_state(psi: ndarray, equations: Equations, state: ndarray) -> None:
    for mode in range(len(equations.slots)):
        row = equations.slots[mode, 0]
        kx = equations.slots[mode, 1]
        for layer in range(2):
            for part in range(2):
                state[layer, mode, part] = equations.tables[LENGTH, row, kx] * psi[layer, part, row, kx]


@kernel
def _carry_steps(
    states: ndarray, places: ndarray, steps: int, reach: float, equations: Equations, work: Work, drift: Drift
) -> None:
    """Step `states` `[S, layer, mode, part]` and `places` `[S, 2, L]`. `reach` is dt times the tracers' direction."""
    for index in range(len(states)):
        _read_state(states[index], equations, work.q)
        for step in range(steps + 1):
            if step > 0:
                _step(work.q, equations, work)
            _invert(work.q, equations, work.psi)
            if places.shape[2] > 0:
                make_series(work.psi, drift.series)
            # Each flow ends one step of the tracers and begins the next.
            for stage in range(0 if step > 0 else 1, 2 if step < steps else 1):
                move_tracers(places[index], reach, stage == 0, drift)
        _write_state(work.psi, equations, states[index])


def carry(
    states: ndarray, places: ndarray, steps: int, direction: int, equations: Equations, threads: int
) -> tuple[ndarray, ndarray]:
    """Step several states, and carry each one's tracers by Heun's rule.

    Args:
        states: `[S, n]`.
        places: `[S, L, 2]`.
        steps: How many steps to take.
        direction: 1 if the tracers move with the upper layer, and -1 if against it.
        equations: In the states' precision.
        threads: How many threads may share the states.

    Returns:
        The new states and places.
    """
    count, tracers, _ = places.shape
    stepped = states.copy().reshape(count, 2, -1, 2)
    moved = workspace(count, 2, round_up(tracers, LANES), dtype=states.dtype)
    moved[..., :tracers] = places.mT
    threads = min(threads, count)

    def carry_share(thread: int) -> None:
        share = slice(count * thread // threads, count * (thread + 1) // threads)
        work = _make_work(equations)
        drift = make_drift(work.psi, moved.shape[-1])
        _carry_steps(stepped[share], moved[share], steps, direction * equations.dt, equations, work, drift)

    with ThreadPoolExecutor(threads) as pool:
        others = pool.map(carry_share, range(1, threads))
        carry_share(0)
        list(others)
    return stepped.reshape(states.shape), moved[..., :tracers].mT
