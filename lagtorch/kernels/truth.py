"""The time loops that make a truth and its tracks, always in float64.

Flows and tracers are chaotic, so a change in the last bit gives a seed another truth. Even reordering statements in
the code that these loops use can do that, because the compiler then fuses other multiplications into the additions.
"""

import math

import numpy as np
from numpy import ndarray

from lagtorch.kernels.jit import kernel
from lagtorch.kernels.members import Dynamics, step_members
from lagtorch.kernels.noise import fill_normal
from lagtorch.kernels.observe import Observer, compute_phases, velocity
from lagtorch.kernels.simd import LANES, load, store


@kernel
def flow_steps(path: ndarray, dynamics: Dynamics, dt: float, draws: ndarray, noise: ndarray, scratch: ndarray) -> None:
    """Fill `path[1:]` from `path[0]` and a row of `draws` a step. The state rides in one lane of an ensemble."""
    members = scratch[2]
    first = dynamics.size - draws.shape[1]
    for i in range(dynamics.size):
        members[i, 0] = path[0, i]
    for step in range(len(draws)):
        for i in range(draws.shape[1]):
            noise[(first + i) * LANES] = draws[step, i]
        step_members(members, dynamics, 0, dt, noise, scratch)
        for i in range(dynamics.size):
            path[step + 1, i] = members[i, 0]


@kernel
def tracer_steps(
    positions: ndarray,
    path: ndarray,
    observer: Observer,
    start: int,
    dt: float,
    tracer_noise: float,
    noise: ndarray,
    key: np.uint64,
) -> None:
    """Carry the tracers from `positions[0]` through the states `path[:-1]`, the first of which is at step `start`."""
    tracers = positions.shape[1]
    spread = tracer_noise * math.sqrt(dt)
    for step in range(len(path) - 1):
        for tracer in range(tracers):
            for axis in range(2):
                observer.places[axis, tracer] = positions[step, tracer, axis]
        for first in range(0, tracers, LANES):
            compute_phases(observer, first)
            for axis in range(2):
                moved = load(observer.places, (axis, first)) + dt * velocity(observer, path[step], axis)
                store(observer.places, (axis, first), moved)
        fill_normal(noise, key, start + step)
        for tracer in range(tracers):
            for axis in range(2):
                positions[step + 1, tracer, axis] = observer.places[axis, tracer] + spread * noise[2 * tracer + axis]
