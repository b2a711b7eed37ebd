"""The forecast of a linear or a topographic flow with its tracers, and its adjoint.

`LANES` states at a time go through all the steps, so that their work stays in the cache.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from lagtorch.kernels.algebra import add_to, copy_vectors, transposed_square
from lagtorch.kernels.carry.interface import Inputs, Trajectory
from lagtorch.kernels.carry.small_adjoint import linear_step_adjoint, topographic_step_adjoint
from lagtorch.kernels.carry.small_tracers import Modes, find_velocities, make_modes, velocities_adjoint
from lagtorch.kernels.jit import kernel, per_thread, piece, subroutine, workspace
from lagtorch.kernels.members import Dynamics, step_members
from lagtorch.kernels.observe import Layout, Observer
from lagtorch.kernels.simd import LANES, load, store
from lagtorch.kernels.topographic import ROWS


class Work(NamedTuple):
    """Room for `LANES` states, which lie along the last axis. In the adjoint, states and places hold gradients."""

    modes: Modes
    dynamics: Dynamics
    grad_table: ndarray  # [7, padded n, LANES]
    states: ndarray  # [padded n, LANES], as are the next two
    noise: ndarray
    grad_noise: ndarray
    scratch: ndarray  # six more
    places: ndarray  # [2L, LANES], as are the next two
    first_velocities: ndarray  # at the start of a step
    spare: ndarray  # the velocities at its end, or the kicks


@subroutine
def _into_lanes(lanes: ndarray, top: int, source: ndarray, first: int) -> None:
    """Copy the rows of `source` `[S, m]` from `first` on into the lanes, from row `top`. Spare lanes take the last."""
    count, width = source.shape
    if width < LANES or first + LANES > count:
        for lane in range(LANES):
            for column in range(width):
                lanes[top + column, lane] = source[min(first + lane, count - 1), column]
        return
    for start in range(0, width, LANES):
        column = min(start, width - LANES)  # the last square overlaps the one before
        square = transposed_square(source, first * width + column, width)
        for row in range(LANES):
            store(lanes, (top + column + row) * LANES, square[row])


@subroutine
def _out_of_lanes(lanes: ndarray, top: int, target: ndarray, first: int) -> None:
    """Undo `_into_lanes`."""
    count, width = target.shape
    if width < LANES or first + LANES > count:
        for lane in range(min(LANES, count - first)):
            for column in range(width):
                target[first + lane, column] = lanes[top + column, lane]
        return
    for start in range(0, width, LANES):
        column = min(start, width - LANES)
        square = transposed_square(lanes, (top + column) * LANES, LANES)
        for lane in range(LANES):
            store(target, (first + lane) * width + column, square[lane])


@piece
def _begin(work: Work, states: ndarray, places: ndarray, tables: ndarray, first: int) -> int:
    """Put the states from `first` on into the lanes, with their places and tables. Return the states' top row."""
    top = states.shape[1] % 2
    work.states[0] = 0  # an odd state's unused row, which a state that blew up may have spoilt
    _into_lanes(work.states, top, states, first)
    _into_lanes(work.places, 0, places, first)
    if first == 0 or len(tables) > 1:
        for lane in range(LANES):
            table = tables[min(first + lane, len(tables) - 1)]
            for row in range(ROWS):
                for column in range(table.shape[1]):
                    work.dynamics.tables[0, row, top + column, lane] = table[row, column]
    return top


@piece
def _move_tracers(work: Work, dt: float, correct: bool) -> None:
    """Heun's rule has two stages: an Euler step in the old flow, and then its correction in the new one."""
    find_velocities(work.modes, work.states, work.places, work.spare if correct else work.first_velocities)
    for at in range(0, work.places.size, LANES):
        first = load(work.first_velocities, at)
        add_to(work.places, at, (dt / 2) * (load(work.spare, at) - first) if correct else dt * first)


@kernel
def _forward(work: Work, inputs: Inputs, dt: float, steps: int, trajectory: Trajectory) -> None:
    """Step the inputs' states and places in place. The trajectory holds both before each of Heun's stages."""
    work.noise[:] = 0
    for first in range(0, len(inputs.states), LANES):
        top = _begin(work, inputs.states, inputs.places, inputs.coefficients, first)
        for step in range(steps):
            for stage in range(2):
                if stage == 1:
                    if len(inputs.noise):
                        _into_lanes(work.noise, top, inputs.noise[step], first)
                    step_members(work.states, work.dynamics, 0, dt, work.noise, work.scratch)
                if len(trajectory.flow):
                    copy_vectors(work.states, trajectory.flow[first // LANES, step + stage])
                    copy_vectors(work.places, trajectory.tracers[first // LANES, step, stage])
                _move_tracers(work, dt, stage == 1)
            if len(inputs.kicks):
                _into_lanes(work.spare, 0, inputs.kicks[step], first)
                for at in range(0, work.places.size, LANES):
                    add_to(work.places, at, load(work.spare, at))
        _out_of_lanes(work.states, top, inputs.states, first)
        _out_of_lanes(work.places, 0, inputs.places, first)


@piece
def _move_tracers_adjoint(work: Work, states: ndarray, places: ndarray, dt: float, correct: bool) -> None:
    """Take the gradients back through `_move_tracers`, from these states and places."""
    for at in range(0, places.size, LANES):
        if correct:
            store(work.spare, at, (dt / 2) * load(work.places, at))
        else:
            store(work.spare, at, dt * load(work.places, at) - load(work.spare, at))
    velocities_adjoint(work.modes, states, places, work.spare, work.states, work.places)


@kernel
def _backward(work: Work, inputs: Inputs, dt: float, trajectory: Trajectory, grads: Inputs) -> None:
    table = work.dynamics.tables[0]
    size = work.dynamics.size
    grad_table = work.grad_table[: ROWS if len(grads.coefficients) else 0]
    work.noise[:] = 0
    for first in range(0, len(grads.states), LANES):
        top = _begin(work, grads.states, grads.places, inputs.coefficients, first)
        grad_table[:] = 0
        for step in range(trajectory.tracers.shape[1] - 1, -1, -1):
            if len(grads.kicks):
                _out_of_lanes(work.places, 0, grads.kicks[step], first)
            for stage in (1, 0):
                states = trajectory.flow[first // LANES, step + stage]
                if stage == 0:
                    if len(grad_table) and len(inputs.noise):
                        _into_lanes(work.noise, top, inputs.noise[step], first)
                    if work.dynamics.linear:
                        linear_step_adjoint(states, work.noise, table, size, work.states, work.grad_noise, grad_table)
                    else:
                        topographic_step_adjoint(
                            states, work.noise, table, size, dt, work.states, work.grad_noise, grad_table, work.scratch
                        )
                _move_tracers_adjoint(work, states, trajectory.tracers[first // LANES, step, stage], dt, stage == 1)
            if len(grads.noise):
                _out_of_lanes(work.grad_noise, top, grads.noise[step], first)
        _out_of_lanes(work.states, top, grads.states, first)
        _out_of_lanes(work.places, 0, grads.places, first)
        for lane in range(min(LANES, len(grads.coefficients) - first)):
            for row in range(ROWS):
                for column in range(grads.coefficients.shape[2]):
                    grads.coefficients[first + lane, row, column] = grad_table[row, top + column, lane]


class SmallFlowKernel:
    """The `CarryKernel` of a flow whose table is that of `kernels.linear` or `kernels.topographic`.

    Args:
        basis: The flow's modes.
        size: The number of coefficients in a state.
        linear: Whether the flow is linear, and not topographic.
    """

    def __init__(self, basis: Observer, size: int, linear: bool) -> None:
        self.basis = basis
        self.layout = Layout(size)
        self.linear = linear

    def trajectory_numbers(self, tracers: int) -> int:
        return self.layout.used.stop + 4 * tracers

    def forward(self, inputs: Inputs, dt: float, steps: int, keep: bool) -> tuple[ndarray, ndarray, Trajectory]:
        count, tracers, _ = inputs.places.shape
        dtype = inputs.states.dtype
        vectors = -(-count // LANES) if keep else 0
        trajectory = Trajectory(
            np.empty((vectors, steps + 1, self.layout.used.stop, LANES), dtype),
            np.empty((vectors, steps, 2, 2 * tracers, LANES), dtype),
        )
        moved = inputs._replace(states=inputs.states.copy(), places=inputs.places.copy())
        _forward(self._work(tracers, dtype), _with_flat_tracers(moved), dt, steps, trajectory)
        return moved.states, moved.places, trajectory

    def backward(self, inputs: Inputs, dt: float, trajectory: Trajectory, grads: Inputs) -> None:
        work = self._work(inputs.places.shape[1], inputs.states.dtype)
        _backward(work, _with_flat_tracers(inputs), dt, trajectory, _with_flat_tracers(grads))

    @per_thread
    def _work(self, tracers: int, dtype: np.dtype) -> Work:
        size = self.layout.used.stop
        table, grad_table = workspace(2, ROWS, size, LANES, dtype=dtype)
        states, noise, grad_noise = workspace(3, size, LANES, dtype=dtype)
        scratch = workspace(6, size, LANES, dtype=dtype)
        places, velocities, spare = workspace(3, 2 * tracers, LANES, dtype=dtype)
        dynamics = Dynamics(self.linear, size, table[None])
        modes = make_modes(self.basis, tracers, dtype)
        return Work(modes, dynamics, grad_table, states, noise, grad_noise, scratch, places, velocities, spare)


def _with_flat_tracers(inputs: Inputs) -> Inputs:
    """View the places and the kicks with x and y of each tracer in turn along the last axis."""
    count, tracers, _ = inputs.places.shape
    kicks = inputs.kicks.reshape(len(inputs.kicks), count, 2 * tracers)
    return Inputs(inputs.states, inputs.places.reshape(count, 2 * tracers), inputs.noise, kicks, inputs.coefficients)
