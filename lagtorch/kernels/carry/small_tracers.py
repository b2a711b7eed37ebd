"""Tracers in a flow with few modes. Each lane holds one state, with its own copies of the tracers.

Places and velocities are `[2L, LANES]`, with x and y of each tracer in turn. The innermost loops run over the tracers,
whose work is independent, so that the processor never waits for a result.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from lagtorch.kernels.algebra import add_to, cos_sin_of_turns
from lagtorch.kernels.jit import piece, workspace
from lagtorch.kernels.observe import Observer
from lagtorch.kernels.simd import LANES, Lanes, load, store, zeros

Pair = tuple[Lanes, Lanes]


class Modes(NamedTuple):
    """A basis, as `Observer` describes it, and room to evaluate it at the tracers."""

    wavenumbers: ndarray
    vectors: ndarray
    mean_axes: ndarray
    first_mode: int
    powers: tuple[ndarray, ...]  # for x and for y, [largest wavenumber + 1, 2L, LANES]: cos and sin of k times it


def make_modes(basis: Observer, tracers: int, dtype: np.dtype) -> Modes:
    """Take a basis in this precision."""
    largest = np.abs(basis.wavenumbers).max(0, initial=0)
    powers = tuple(workspace(k + 1, 2 * tracers, LANES, dtype=dtype) for k in largest)
    for each_axis in powers:
        each_axis[0, ::2] = 1
    return Modes(basis.wavenumbers, basis.vectors.astype(dtype), basis.mean_axes, basis.first_mode, powers)


@piece
def _pair(array: ndarray, at: int) -> Pair:
    return load(array, at), load(array, at + LANES)


@piece
def _fill_powers(modes: Modes, places: ndarray) -> None:
    """Compute exp(i k x) and exp(i k y), by recurrence from one sine and cosine an axis."""
    size = places.size
    for axis in range(2):
        powers = modes.powers[axis]
        for at in range(0, size if len(powers) > 1 else 0, 2 * LANES):
            cos, sin = cos_sin_of_turns(load(places, at + axis * LANES) * (1 / math.tau), 9)
            store(powers, size + at, cos)
            store(powers, size + at + LANES, sin)
        for k in range(2, len(powers)):
            for at in range(0, size, 2 * LANES):
                first = _pair(powers, size + at)
                last = _pair(powers, (k - 1) * size + at)
                store(powers, k * size + at, last[0] * first[0] - last[1] * first[1])
                store(powers, k * size + at + LANES, last[1] * first[0] + last[0] * first[1])


@piece
def _phase(modes: Modes, kx: int, ky: int, size: int, at: int) -> Pair:
    """Give cos and sin of k.x at one tracer."""
    cos, sin = _pair(modes.powers[0], abs(kx) * size + at)
    if kx < 0:
        sin = -sin
    if ky == 0:
        return cos, sin
    cos_y, sin_y = _pair(modes.powers[1], abs(ky) * size + at)
    if ky < 0:
        sin_y = -sin_y
    return cos * cos_y - sin * sin_y, sin * cos_y + cos * sin_y


@piece
def _factors(modes: Modes, states: ndarray, mode: int, axis: int) -> Pair:
    """Give what multiplies cos k.x and sin k.x in one component of a mode's velocity, `2 Re(z r exp(i k.x))`."""
    a, b = _pair(states, (modes.first_mode + 2 * mode) * LANES)
    real, imaginary = modes.vectors[mode, axis, 0], modes.vectors[mode, axis, 1]
    return real * a - imaginary * b, -(real * b + imaginary * a)


@piece
def find_velocities(modes: Modes, states: ndarray, places: ndarray, velocities: ndarray) -> None:
    """Fill in the `velocities` at the `places`, for the `states` `[padded n, LANES]`."""
    size = places.size
    _fill_powers(modes, places)
    for at in range(0, size, LANES):
        store(velocities, at, zeros(states))
    for component in range(len(modes.mean_axes)):
        mean = load(states, (modes.first_mode - len(modes.mean_axes) + component, 0))
        for at in range(modes.mean_axes[component] * LANES, size, 2 * LANES):
            store(velocities, at, mean)
    for mode in range(len(modes.vectors)):
        kx, ky = modes.wavenumbers[mode, 0], modes.wavenumbers[mode, 1]
        u = _factors(modes, states, mode, 0)
        v = _factors(modes, states, mode, 1)
        for at in range(0, size, 2 * LANES):
            cos, sin = _phase(modes, kx, ky, size, at)
            so_far = _pair(velocities, at)
            store(velocities, at, so_far[0] + u[0] * cos + u[1] * sin)
            store(velocities, at + LANES, so_far[1] + v[0] * cos + v[1] * sin)


@piece
def velocities_adjoint(
    modes: Modes, states: ndarray, places: ndarray, grad: ndarray, grad_states: ndarray, grad_places: ndarray
) -> None:
    """Take `grad` back through `find_velocities`, and add the results to `grad_states` and `grad_places`."""
    size = places.size
    _fill_powers(modes, places)
    for component in range(len(modes.mean_axes)):
        for at in range(modes.mean_axes[component] * LANES, size, 2 * LANES):
            add_to(grad_states, (modes.first_mode - len(modes.mean_axes) + component, 0), load(grad, at))
    for mode in range(len(modes.vectors)):
        kx, ky = modes.wavenumbers[mode, 0], modes.wavenumbers[mode, 1]
        a, b = _pair(states, (modes.first_mode + 2 * mode) * LANES)
        grad_a = grad_b = zeros(states)
        for at in range(0, size, 2 * LANES):
            cos, sin = _phase(modes, kx, ky, size, at)
            grad_u, grad_v = _pair(grad, at)
            real = modes.vectors[mode, 0, 0] * grad_u + modes.vectors[mode, 1, 0] * grad_v
            imaginary = modes.vectors[mode, 0, 1] * grad_u + modes.vectors[mode, 1, 1] * grad_v
            to_a = real * cos - imaginary * sin
            from_b = real * sin + imaginary * cos
            grad_a += to_a
            grad_b -= from_b
            from_phase = a * from_b + b * to_a
            store(grad_places, at, load(grad_places, at) - from_phase * kx)
            if ky != 0:
                store(grad_places, at + LANES, load(grad_places, at + LANES) - from_phase * ky)
        add_to(grad_states, (modes.first_mode + 2 * mode, 0), grad_a)
        add_to(grad_states, (modes.first_mode + 2 * mode + 1, 0), grad_b)
