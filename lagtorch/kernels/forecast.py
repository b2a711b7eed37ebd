"""The forecast of an ensemble whose members each carry the tracers. Members lie along the last axis."""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from lagtorch.kernels.algebra import cos_sin_of_turns
from lagtorch.kernels.jit import kernel, piece, round_up, workspace
from lagtorch.kernels.members import Dynamics, step_members
from lagtorch.kernels.noise import fill_normal, noise_buffer
from lagtorch.kernels.observe import TURN, Layout
from lagtorch.kernels.simd import LANES, load, store, zeros

Vector = Any  # LANES numbers, a type that exists only inside kernels


class Forecast(NamedTuple):
    """A basis, and room for the members and their tracers."""

    wavenumbers: ndarray  # [K, 2]
    vectors: ndarray  # [K, 2, 2]: real and imaginary part of 2 r_k, by velocity component
    mean_axes: ndarray
    reach: ndarray  # [2]: the largest wavenumber along x and along y
    powers: ndarray  # [2, largest wavenumber + 1, 2, LANES]: cos and sin of k x and of k y
    members: ndarray  # [padded n, padded E]
    scratch: ndarray  # two arrays like `members`
    noise: ndarray
    places: ndarray  # [L, 2, padded E]
    speeds: ndarray  # like `places`: the velocities at the start of the step


def make_forecast(
    wavenumbers: ndarray, vectors: ndarray, mean_axes: tuple[int, ...], members: int, tracers: int, dtype: np.dtype
) -> Forecast:
    """Allocate all that `forecast_steps` needs for a basis with these modes."""
    layout = Layout(len(mean_axes) + 2 * len(wavenumbers))
    columns = round_up(members, LANES)
    reach = np.abs(wavenumbers).max(0, initial=0)
    powers = workspace(2, reach.max() + 1, 2, LANES, dtype=dtype)
    powers[:, 0, 0] = 1
    return Forecast(
        np.array(wavenumbers, np.int64, order="C"),
        np.ascontiguousarray(2 * np.stack([vectors.real, vectors.imag], -1), dtype),
        np.array(mean_axes, np.int64),
        reach,
        powers,
        workspace(layout.width, columns, dtype=dtype),
        workspace(2, layout.width, columns, dtype=dtype),
        noise_buffer(layout.used.stop * columns),
        workspace(tracers, 2, columns, dtype=dtype),
        workspace(tracers, 2, columns, dtype=dtype),
    )


@piece
def _fill_powers(forecast: Forecast, axis: int, coordinate: Vector) -> None:
    if forecast.reach[axis] == 0:
        return
    first_cos, first_sin = cos_sin_of_turns(coordinate * (1 / TURN), 9)
    cos, sin = first_cos, first_sin
    for k in range(1, forecast.reach[axis] + 1):
        store(forecast.powers, (axis, k, 0, 0), cos)
        store(forecast.powers, (axis, k, 1, 0), sin)
        cos, sin = cos * first_cos - sin * first_sin, sin * first_cos + cos * first_sin


@piece
def _power(forecast: Forecast, axis: int, k: int) -> tuple[Vector, Vector]:
    sin = load(forecast.powers, (axis, abs(k), 1, 0))
    return load(forecast.powers, (axis, abs(k), 0, 0)), sin if k >= 0 else 0.0 - sin


@piece
def _velocity(forecast: Forecast, j: int, x: Vector, y: Vector) -> tuple[Vector, Vector]:
    """The velocity of the members from `j` on, each at its own place."""
    members = forecast.members
    vectors = forecast.vectors
    _fill_powers(forecast, 0, x)
    _fill_powers(forecast, 1, y)
    u = v = zeros(members)
    row = len(forecast.mean_axes) % 2
    for index in range(len(forecast.mean_axes)):
        if forecast.mean_axes[index] == 0:
            u = load(members, (row, j))
        else:
            v = load(members, (row, j))
        row += 1
    for mode in range(len(vectors)):
        cos, sin = _power(forecast, 0, forecast.wavenumbers[mode, 0])
        if forecast.wavenumbers[mode, 1] != 0:
            cos_y, sin_y = _power(forecast, 1, forecast.wavenumbers[mode, 1])
            cos, sin = cos * cos_y - sin * sin_y, sin * cos_y + cos * sin_y
        a = load(members, (row, j))
        b = load(members, (row + 1, j))
        real = a * cos - b * sin
        imaginary = a * sin + b * cos
        u += vectors[mode, 0, 0] * real - vectors[mode, 0, 1] * imaginary
        v += vectors[mode, 1, 0] * real - vectors[mode, 1, 1] * imaginary
        row += 2
    return u, v


@piece
def _move_tracers(forecast: Forecast, dt: float, correct: bool) -> None:
    """Heun's rule has two stages: an Euler step in the old flow, and then its correction in the new one."""
    places = forecast.places
    speeds = forecast.speeds
    for j in range(0, places.shape[2], LANES):
        for tracer in range(len(places)):
            velocity = _velocity(forecast, j, load(places, (tracer, 0, j)), load(places, (tracer, 1, j)))
            for axis in range(2):
                at = (tracer, axis, j)
                move = (dt / 2) * (velocity[axis] - load(speeds, at)) if correct else dt * velocity[axis]
                store(places, at, load(places, at) + move)
                store(speeds, at, velocity[axis])


@kernel
def forecast_steps(forecast: Forecast, dynamics: Dynamics, dt: float, start: int, stop: int, key: np.uint64) -> None:
    """Step the members and their tracers in place, with the noise of the steps from `start` to `stop`."""
    for step in range(start, stop):
        for stage in range(2):
            if stage == 1:
                fill_normal(forecast.noise, key, step)
                step_members(forecast.members, dynamics, 0, dt, forecast.noise, forecast.scratch)
            _move_tracers(forecast, dt, stage == 1)
