"""The adjoint of `turbulence_step`, piece by piece.

The gradient to a complex amplitude is the gradient to its real part, plus i times that to its imaginary part. A
product with a complex number then has the product with its conjugate as its adjoint, and the transforms to and from
the grid are each other's adjoints. Where the flow has no mode, a gradient may hold anything: the tables are zero there.

`grad_tables` is laid out as `Work.tables` is. It has no rows if the gradient to the coefficients is not wanted.
"""

from typing import NamedTuple

from numpy import ndarray

from lagtorch.kernels.algebra import add_to
from lagtorch.kernels.carry.turbulence_step import (
    COUPLING,
    DECAY,
    DRAG,
    GRADIENT,
    HEIGHT,
    KX,
    KY,
    LENGTH,
    OTHER,
    OWN,
    SPEED,
    Q,
    U,
    V,
    Work,
    amplitude,
    clear_unused,
    from_rows,
    invert,
    spliced,
    to_columns,
    to_rows,
    transform_line,
)
from lagtorch.kernels.fft import BACKWARD, FORWARD, POINT, get, put
from lagtorch.kernels.jit import piece, subroutine, workspace
from lagtorch.kernels.simd import LANES, Lanes, load, store

FIELDS = 5
_FLUX_X, _FLUX_Y = 3, 4  # beside u, v and q, the gradients to the two fluxes go to the grid


class Gradients(NamedTuple):
    """Spectra of gradients."""

    q: ndarray  # to q between two steps
    end: ndarray  # to q at the end of the step
    slope: ndarray  # to one stage's slope
    stage: ndarray  # to that stage's q
    psi: ndarray


def make_gradients(work: Work) -> Gradients:
    """Make room for the gradients of one thread."""
    return Gradients._make(workspace(5, *work.q.shape, dtype=work.q.dtype))


@subroutine
def invert_adjoint(q: ndarray, tables: ndarray, grad_psi: ndarray, grad_q: ndarray, grad_tables: ndarray) -> None:
    """Take `grad_psi` back through `invert`, and add it to `grad_q`."""
    for part in range(2):
        for at in range(0, q.shape[2] * q.shape[3], LANES):
            own = load(tables, (OWN, 0, at))
            other = load(tables, (OTHER, 0, at))
            grad_upper = load(grad_psi, (0, part, 0, at))
            grad_lower = load(grad_psi, (1, part, 0, at))
            to_lower = own * grad_lower + other * grad_upper
            add_to(grad_q, (0, part, 0, at), own * grad_upper + other * grad_lower)
            add_to(grad_q, (1, part, 0, at), to_lower)
            if len(grad_tables):
                upper = load(q, (0, part, 0, at))
                lower = load(q, (1, part, 0, at))
                if part == 0:
                    lower -= load(tables, (HEIGHT, 0, at))
                    add_to(grad_tables, (HEIGHT, 0, at), -to_lower)
                add_to(grad_tables, (OWN, 0, at), grad_upper * upper + grad_lower * lower)
                add_to(grad_tables, (OTHER, 0, at), grad_upper * lower + grad_lower * upper)


@spliced
def _fluxes_to_columns(grad_slope: ndarray, work: Work, layer: int, block: int) -> None:
    """The slope holds -i k times the fluxes, so their gradient is i k times its own. Transform that along y."""
    largest = grad_slope.shape[2] // 2
    side = len(work.plan.twiddles)
    first = block * LANES
    for axis in range(2):
        line = work.columns[_FLUX_X + axis, layer, block]
        for row in range(grad_slope.shape[2]):
            point = row - largest if row >= largest else row - largest + side
            k = load(work.tables, (KX + axis, row, first))
            grad = amplitude(grad_slope, layer, row, first)
            put(line, point, (-k * grad[1], k * grad[0]))
        clear_unused(line, largest, side)
        transform_line(line, work.plan, BACKWARD)


@spliced
def _from_columns(q: ndarray, work: Work, grads: Gradients, grad_tables: ndarray, layer: int, block: int) -> None:
    """Transform the gradients to u, v and q along y, and add those of the slope's linear terms."""
    largest = q.shape[2] // 2
    side = len(work.plan.twiddles)
    scale = 0.5 / (side * side)
    first = block * LANES
    for field in range(3):
        transform_line(work.columns[field, layer, block], work.plan, FORWARD)
    for row in range(q.shape[2]):
        point = row - largest if row >= largest else row - largest + side
        kx = load(work.tables, (KX, row, first))
        ky = load(work.tables, (KY, row, first))
        speed = load(work.tables, (SPEED + layer, row, first))
        gradient = load(work.tables, (GRADIENT + layer, row, first))
        squares = kx * kx + ky * ky
        friction = load(work.tables, (DRAG + layer, row, first)) * squares
        grad_u = get(work.columns[U, layer, block], point)
        grad_v = get(work.columns[V, layer, block], point)
        grad_q = get(work.columns[Q, layer, block], point)
        grad_slope = amplitude(grads.slope, layer, row, first)
        grad_flux = (-kx * grad_slope[1], kx * grad_slope[0])
        # u is -i ky psi, and v is i kx psi.
        through_velocity = (kx * grad_v[1] - ky * grad_u[1], ky * grad_u[0] - kx * grad_v[0])
        for part in range(2):
            linear = gradient * grad_flux[part] + friction * grad_slope[part]
            store(grads.psi, (layer, part, row, first), scale * through_velocity[part] + linear)
            store(grads.stage, (layer, part, row, first), scale * grad_q[part] + speed * grad_flux[part])
            if len(grad_tables):
                psi = load(work.psi, (layer, part, row, first))
                add_to(grad_tables, (SPEED + layer, row, first), grad_flux[part] * load(q, (layer, part, row, first)))
                add_to(grad_tables, (GRADIENT + layer, row, first), grad_flux[part] * psi)
                add_to(grad_tables, (DRAG + layer, row, first), grad_slope[part] * squares * psi)


@subroutine
def _slope_adjoint(q: ndarray, work: Work, grads: Gradients, grad_tables: ndarray) -> None:
    """Take `grads.slope` back through the slope at `q`, into `grads.stage`."""
    largest = q.shape[2] // 2
    side = len(work.plan.twiddles)
    rows = work.rows
    invert(q, work.tables, work.psi)
    for layer in range(2):
        for block in range(work.columns.shape[2]):
            to_columns(q, work, layer, block)
            _fluxes_to_columns(grads.slope, work, layer, block)
    for y in range(0, side, LANES):
        for field in range(FIELDS):
            to_rows(work, field, y, largest)
        for at in range(0, POINT * side, LANES):
            along_x = load(rows, (_FLUX_X, at))
            along_y = load(rows, (_FLUX_Y, at))
            carried = load(rows, (Q, at))
            store(rows, (Q, at), along_x * load(rows, (U, at)) + along_y * load(rows, (V, at)))
            store(rows, (U, at), along_x * carried)
            store(rows, (V, at), along_y * carried)
        for field in range(3):
            from_rows(work, field, y, largest)
    for layer in range(2):
        for block in range(work.columns.shape[2]):
            _from_columns(q, work, grads, grad_tables, layer, block)
    invert_adjoint(q, work.tables, grads.psi, grads.stage, grad_tables)


@spliced
def step_adjoint(stages: ndarray, dt: float, work: Work, grads: Gradients, grad_tables: ndarray) -> None:
    """Take `grads.q` back through the step that had these `stages`, in place.

    With D the decay and s the slopes, the stages are `q0 = q`, `q1 = D (q + dt s0 / 2)`, `q2 = D q + dt s1 / 2` and
    `q3 = D (D q + dt s2)`. The step ends at `D^2 (q + dt s0 / 6) + D dt (s1 + s2) / 3 + dt s3 / 6`. The row DECAY
    gets the gradient to log D, which the stages give without the slopes.
    """
    plane = stages.shape[3] * stages.shape[4]
    for at in range(0, grads.q.size, LANES):
        store(grads.end, at, load(grads.q, at))
        store(grads.slope, at, dt / 6 * load(grads.q, at))
    for stage in range(3, -1, -1):
        _slope_adjoint(stages[stage], work, grads, grad_tables)
        for start in range(0, grads.q.size, plane):
            for slot in range(0, plane, LANES):
                at = start + slot
                decay = load(work.tables, (DECAY, 0, slot))
                grad_end = decay * load(grads.end, at)
                grad_stage = load(grads.stage, at)
                if stage == 3:
                    store(grads.q, at, decay * (grad_end + decay * grad_stage))
                    store(grads.slope, at, dt / 3 * grad_end + dt * decay * grad_stage)
                elif stage == 2:
                    add_to(grads.q, at, decay * grad_stage)
                    store(grads.slope, at, dt / 3 * grad_end + dt / 2 * grad_stage)
                elif stage == 1:
                    add_to(grads.q, at, decay * grad_stage)
                    store(grads.slope, at, decay * (dt / 6 * grad_end + dt / 2 * grad_stage))
                else:
                    add_to(grads.q, at, grad_stage)
                if len(grad_tables):
                    add_to(grad_tables, (DECAY, 0, slot), _to_log_decay(stages, stage, at, decay, grads))


@piece
def _to_log_decay(stages: ndarray, stage: int, at: int, decay: Lanes, grads: Gradients) -> Lanes:
    """Give one stage's share of the gradient to log D. The first stage has none, so it takes that of the end."""
    halfway = decay * load(stages[0], at)
    if stage == 1:
        return load(grads.stage, at) * load(stages[1], at)
    if stage == 2:
        return load(grads.stage, at) * halfway
    if stage == 3:
        return load(grads.stage, at) * (load(stages[3], at) + decay * halfway)
    middle = load(stages[1], at) + load(stages[2], at)
    return load(grads.end, at) * (decay * (halfway + 2.0 * middle) + load(stages[3], at)) * (1 / 3)


@piece
def write_state_adjoint(grad_state: ndarray, work: Work, grad_psi: ndarray) -> None:
    """Take `grad_state` `[layer, mode, part]` back through `write_state`, and add it to `grad_psi`."""
    for mode in range(len(work.slots)):
        row = work.slots[mode, 0]
        kx = work.slots[mode, 1]
        for layer in range(2):
            for part in range(2):
                grad_psi[layer, part, row, kx] += work.tables[LENGTH, row, kx] * grad_state[layer, mode, part]


@piece
def read_state_adjoint(state: ndarray, work: Work, grad_q: ndarray, grad_state: ndarray, grad_tables: ndarray) -> None:
    """Take `grad_q` back through `read_state`, into `grad_state`."""
    for mode in range(len(work.slots)):
        row = work.slots[mode, 0]
        kx = work.slots[mode, 1]
        length = work.tables[LENGTH, row, kx]
        for part in range(2):
            grad_stretching = (grad_q[0, part, row, kx] - grad_q[1, part, row, kx]) / length
            coupled = work.tables[COUPLING, row, kx] * grad_stretching
            grad_state[0, mode, part] = -coupled - length * grad_q[0, part, row, kx]
            grad_state[1, mode, part] = coupled - length * grad_q[1, part, row, kx]
            if len(grad_tables):
                grad_tables[COUPLING, row, kx] += grad_stretching * (state[1, mode, part] - state[0, mode, part])
        if len(grad_tables):
            grad_tables[HEIGHT, row, kx] += grad_q[1, 0, row, kx]


@piece
def read_table_adjoint(grad_tables: ndarray, work: Work, grad_table: ndarray) -> None:
    """Gather `grad_tables` by mode, into `grad_table` `[ROWS, M]`, and go from log D to D."""
    for mode in range(len(work.slots)):
        row = work.slots[mode, 0]
        kx = work.slots[mode, 1]
        for which in range(len(grad_tables)):
            grad_table[which, mode] = grad_tables[which, row, kx]
        decay = work.tables[DECAY, row, kx]
        grad_table[DECAY, mode] = grad_table[DECAY, mode] / decay if decay > 0 else 0
