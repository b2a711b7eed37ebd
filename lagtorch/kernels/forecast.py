"""The forecast of an ensemble whose members each carry the tracers. Members lie along the last axis."""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from lagtorch.kernels.algebra import cos_sin_of_turns
from lagtorch.kernels.jit import kernel, piece, round_up, workspace
from lagtorch.kernels.members import Dynamics, step_members
from lagtorch.kernels.noise import fill_normal, noise_buffer
from lagtorch.kernels.observe import Layout, Observer, mean_slot
from lagtorch.kernels.simd import LANES, Lanes, load, store, zeros


class ForecastArrays(NamedTuple):
    """A basis, and room for the members and their tracers."""

    basis: Observer  # only its tables are used, as `compute_phases` works in float64 and along both axes
    powers: tuple[ndarray, ...]  # for x and for y, [largest wavenumber + 1, 2, LANES]: cos and sin of k times it
    members: ndarray  # [padded n, padded E]
    scratch: ndarray  # two arrays like `members`
    noise: ndarray
    places: ndarray  # [2L, padded E]
    speeds: ndarray  # like `places`: the velocities at the start of the step


def make_forecast(basis: Observer, layout: Layout, members: int, tracers: int, dtype: np.dtype) -> ForecastArrays:
    """Allocate all that `forecast_steps` needs."""
    columns = round_up(members, LANES)
    largest = np.abs(basis.wavenumbers).max(0, initial=0)
    return ForecastArrays(
        basis._replace(vectors=basis.vectors.astype(dtype)),
        tuple(workspace(k + 1, 2, LANES, dtype=dtype) for k in largest),
        workspace(layout.width, columns, dtype=dtype),
        workspace(2, layout.width, columns, dtype=dtype),
        noise_buffer(layout.used.stop * columns),
        *workspace(2, 2 * tracers, columns, dtype=dtype),
    )


@piece
def _fill_powers(powers: ndarray, coordinate: Lanes) -> None:
    store(powers, (0, 0, 0), zeros(powers) + 1.0)
    if len(powers) == 1:
        return
    first_cos, first_sin = cos_sin_of_turns(coordinate * (1 / math.tau), 9)
    cos, sin = first_cos, first_sin
    for k in range(1, len(powers)):
        store(powers, (k, 0, 0), cos)
        store(powers, (k, 1, 0), sin)
        cos, sin = cos * first_cos - sin * first_sin, sin * first_cos + cos * first_sin


@piece
def _power(powers: ndarray, k: int) -> tuple[Lanes, Lanes]:
    sin = load(powers, (abs(k), 1, 0))
    return load(powers, (abs(k), 0, 0)), sin if k >= 0 else 0.0 - sin


@piece
def _velocity(forecast: ForecastArrays, j: int, row: int) -> tuple[Lanes, Lanes]:
    """The velocity of the members from `j` on, each at its own copy of the tracer whose x is in this `row`."""
    basis = forecast.basis
    members = forecast.members
    for axis in range(2):
        _fill_powers(forecast.powers[axis], load(forecast.places, (row + axis, j)))
    u = v = zeros(members)
    for component in range(len(basis.mean_axes)):
        if basis.mean_axes[component] == 0:
            u = load(members, (mean_slot(basis, component), j))
        else:
            v = load(members, (mean_slot(basis, component), j))
    for mode in range(len(basis.vectors)):
        cos, sin = _power(forecast.powers[0], basis.wavenumbers[mode, 0])
        if basis.wavenumbers[mode, 1] != 0:
            cos_y, sin_y = _power(forecast.powers[1], basis.wavenumbers[mode, 1])
            cos, sin = cos * cos_y - sin * sin_y, sin * cos_y + cos * sin_y
        a = load(members, (basis.first_mode + 2 * mode, j))
        b = load(members, (basis.first_mode + 2 * mode + 1, j))
        real = a * cos - b * sin
        imaginary = a * sin + b * cos
        u += basis.vectors[mode, 0, 0] * real - basis.vectors[mode, 0, 1] * imaginary
        v += basis.vectors[mode, 1, 0] * real - basis.vectors[mode, 1, 1] * imaginary
    return u, v


@piece
def _move_tracers(forecast: ForecastArrays, dt: float, correct: bool) -> None:
    """Heun's rule has two stages: an Euler step in the old flow, and then its correction in the new one."""
    places = forecast.places
    speeds = forecast.speeds
    for j in range(0, places.shape[1], LANES):
        for row in range(0, len(places), 2):
            velocity = _velocity(forecast, j, row)
            for axis in range(2):
                at = (row + axis, j)
                move = (dt / 2) * (velocity[axis] - load(speeds, at)) if correct else dt * velocity[axis]
                store(places, at, load(places, at) + move)
                store(speeds, at, velocity[axis])


@kernel
def forecast_steps(
    forecast: ForecastArrays, dynamics: Dynamics, dt: float, start: int, stop: int, key: np.uint64
) -> None:
    """Step the members and their tracers in place, with the noise of the steps from `start` to `stop`."""
    for step in range(start, stop):
        for stage in range(2):
            if stage == 1:
                fill_normal(forecast.noise, key, step)
                step_members(forecast.members, dynamics, 0, dt, forecast.noise, forecast.scratch)
            _move_tracers(forecast, dt, stage == 1)
