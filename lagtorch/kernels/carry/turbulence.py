"""The forecast of the two-layer flow with its tracers, and its adjoint. One state at a time takes all its steps."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from numpy import ndarray

from lagtorch.kernels.algebra import copy_vectors
from lagtorch.kernels.carry.interface import Inputs, Trajectory
from lagtorch.kernels.carry.turbulence_adjoint import (
    FIELDS,
    Gradients,
    invert_adjoint,
    make_gradients,
    read_state_adjoint,
    read_table_adjoint,
    step_adjoint,
    write_state_adjoint,
)
from lagtorch.kernels.carry.turbulence_step import (
    ROWS,
    Work,
    invert,
    make_work,
    read_state,
    read_table,
    step,
    write_state,
)
from lagtorch.kernels.carry.turbulence_tracers import (
    Drift,
    make_drift,
    make_series,
    move_tracers,
    move_tracers_adjoint,
    series_adjoint,
)
from lagtorch.kernels.jit import kernel, per_thread, piece, round_up, workspace
from lagtorch.kernels.simd import LANES

Share = tuple[int, int]  # the first of a thread's states, and the one after its last


@piece
def _add_transposed(source: ndarray, target: ndarray) -> None:
    """Add between `[L, 2]` and `[2, padded L]`, either way."""
    for row in range(min(source.shape[0], target.shape[1])):
        for column in range(min(source.shape[1], target.shape[0])):
            target[column, row] += source[row, column]


@kernel
def _forward(
    work: Work, drift: Drift, inputs: Inputs, share: Share, dt: float, steps: int, reach: float, trajectory: Trajectory
) -> None:
    """Step the `share` of the inputs' states and places in place. `reach` is dt times the tracers' direction."""
    keep = len(trajectory.flow) > 0
    places = drift.places
    for index in range(share[0], share[1]):
        if index == share[0] or len(inputs.coefficients) > 1:
            read_table(inputs.coefficients[min(index, len(inputs.coefficients) - 1)], work)
        read_state(inputs.states[index], work)
        places[:] = 0
        _add_transposed(inputs.places[index], places)
        for time in range(steps + 1):
            if time > 0:
                step(trajectory.flow[index, 4 * time - 4 : 4 * time] if keep else work.stages, dt, work)
            invert(work.q, work.tables, work.psi)
            if places.size:
                make_series(work.psi, drift.series)
            # The flow at each time corrects one step of the tracers, and then begins the next.
            for move in range(max(2 * time - 1, 0), min(2 * time + 1, 2 * steps)):
                if keep:
                    copy_vectors(places, trajectory.tracers[index, move])
                move_tracers(places, reach, move % 2 == 1, drift)
                if move % 2 == 1 and len(inputs.kicks):
                    _add_transposed(inputs.kicks[time - 1, index], places)
        if keep:
            copy_vectors(work.q, trajectory.flow[index, 4 * steps])
        write_state(work, inputs.states[index])
        inputs.places[index] = 0
        _add_transposed(places, inputs.places[index])


@kernel
def _backward(
    work: Work,
    drift: Drift,
    spectra: Gradients,
    grad_tables: ndarray,
    inputs: Inputs,
    share: Share,
    dt: float,
    reach: float,
    trajectory: Trajectory,
    grads: Inputs,
) -> None:
    steps = trajectory.tracers.shape[1] // 2
    grad_places = drift.places
    for index in range(share[0], share[1]):
        if index == share[0] or len(inputs.coefficients) > 1:
            read_table(inputs.coefficients[min(index, len(inputs.coefficients) - 1)], work)
        grad_tables[:] = 0
        spectra.q[:] = 0
        grad_places[:] = 0
        _add_transposed(grads.places[index], grad_places)
        for time in range(steps, -1, -1):
            q = trajectory.flow[index, 4 * time]
            spectra.psi[:] = 0
            if time == steps:
                write_state_adjoint(grads.states[index], work, spectra.psi)
            if grad_places.size:
                invert(q, work.tables, work.psi)
                make_series(work.psi, drift.series)
                for move in range(min(2 * time, 2 * steps - 1), max(2 * time - 2, -1), -1):
                    if move % 2 == 1 and len(grads.kicks):
                        grads.kicks[time - 1, index] = 0
                        _add_transposed(grad_places, grads.kicks[time - 1, index])
                    move_tracers_adjoint(trajectory.tracers[index, move], reach, move % 2 == 1, drift, grad_places)
                series_adjoint(drift.grad_series, spectra.psi)
            invert_adjoint(q, work.tables, spectra.psi, spectra.q, grad_tables)
            if time > 0:
                step_adjoint(trajectory.flow[index, 4 * time - 4 : 4 * time], dt, work, spectra, grad_tables)
        read_state_adjoint(inputs.states[index], work, spectra.q, grads.states[index], grad_tables)
        grads.places[index] = 0
        _add_transposed(grad_places, grads.places[index])
        if len(grad_tables):
            read_table_adjoint(grad_tables, work, grads.coefficients[index])


class TurbulenceKernel:
    """The `CarryKernel` of the two-layer flow, whose table is that of `turbulence_step`.

    A trajectory holds q at every stage of every step, so the adjoint takes no step again.

    Args:
        wavenumbers: The modes of one layer, `[M, 2]`.
        direction: 1 if the tracers move with the upper layer, and -1 if against it.
    """

    def __init__(self, wavenumbers: ndarray, direction: int) -> None:
        self.wavenumbers = wavenumbers
        self.direction = direction
        largest = int(wavenumbers.max())
        self.spectrum = (2, 2, 2 * largest + 1, round_up(largest + 1, LANES))

    def trajectory_numbers(self, tracers: int) -> int:
        return 4 * (math.prod(self.spectrum) + tracers)

    def forward(self, inputs: Inputs, dt: float, steps: int, keep: bool) -> tuple[ndarray, ndarray, Trajectory]:
        count, tracers, _ = inputs.places.shape
        dtype = inputs.states.dtype
        kept = count if keep else 0
        trajectory = Trajectory(
            workspace(kept, 4 * steps + 1, *self.spectrum, dtype=dtype, zeroed=False),
            np.empty((kept, 2 * steps, 2, round_up(tracers, LANES)), dtype),
        )
        moved = inputs._replace(states=inputs.states.copy(), places=inputs.places.copy())

        def run(share: Share) -> None:
            work, drift, _, _ = self._room(tracers, dtype)
            _forward(work, drift, _by_layer(moved), share, dt, steps, self.direction * dt, trajectory)

        _share_among_threads(run, count)
        return moved.states, moved.places, trajectory

    def backward(self, inputs: Inputs, dt: float, trajectory: Trajectory, grads: Inputs) -> None:
        count, tracers, _ = inputs.places.shape

        def run(share: Share) -> None:
            work, drift, spectra, grad_tables = self._room(tracers, inputs.states.dtype)
            wanted = grad_tables[: ROWS if len(grads.coefficients) else 0]
            reach = self.direction * dt
            _backward(work, drift, spectra, wanted, _by_layer(inputs), share, dt, reach, trajectory, _by_layer(grads))

        _share_among_threads(run, count)

    @per_thread
    def _room(self, tracers: int, dtype: np.dtype) -> tuple[Work, Drift, Gradients, ndarray]:
        work = make_work(self.wavenumbers, FIELDS, dtype)
        drift = make_drift(work.psi, round_up(tracers, LANES))
        return work, drift, make_gradients(work), workspace(*work.tables.shape, dtype=dtype)


def _by_layer(inputs: Inputs) -> Inputs:
    """View the states as `[S, layer, mode, part]`."""
    return inputs._replace(states=inputs.states.reshape(len(inputs.states), 2, -1, 2))


def _share_among_threads(run: Callable[[Share], None], count: int) -> None:
    """Give each of torch's threads a share of `count` states."""
    threads = min(torch.get_num_threads(), count)
    first, *others = [(count * thread // threads, count * (thread + 1) // threads) for thread in range(threads)]
    with ThreadPoolExecutor(threads) as pool:
        results = pool.map(run, others)
        run(first)
        list(results)
