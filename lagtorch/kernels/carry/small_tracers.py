"""Tracers in a flow with few modes. Each lane holds one state, with its own copies of the tracers."""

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
    """A basis, as `Observer` describes it, and room to evaluate it at one place in each lane."""

    wavenumbers: ndarray
    vectors: ndarray
    mean_axes: ndarray
    first_mode: int
    powers: tuple[ndarray, ...]  # for x and for y, [largest wavenumber + 1, 2, LANES]: cos and sin of k times it


def make_modes(basis: Observer, dtype: np.dtype) -> Modes:
    """Take a basis in this precision."""
    largest = np.abs(basis.wavenumbers).max(0, initial=0)
    powers = tuple(workspace(k + 1, 2, LANES, dtype=dtype) for k in largest)
    return Modes(basis.wavenumbers, basis.vectors.astype(dtype), basis.mean_axes, basis.first_mode, powers)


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
def _power(powers: ndarray, k: int) -> Pair:
    sin = load(powers, (abs(k), 1, 0))
    return load(powers, (abs(k), 0, 0)), sin if k >= 0 else -sin


@piece
def _phase(modes: Modes, mode: int) -> Pair:
    """Give cos and sin of k.x, at the place whose powers were filled in last."""
    cos, sin = _power(modes.powers[0], modes.wavenumbers[mode, 0])
    if modes.wavenumbers[mode, 1] == 0:
        return cos, sin
    cos_y, sin_y = _power(modes.powers[1], modes.wavenumbers[mode, 1])
    return cos * cos_y - sin * sin_y, sin * cos_y + cos * sin_y


@piece
def velocity(modes: Modes, states: ndarray, x: Lanes, y: Lanes) -> Pair:
    """Compute `(u, v) = w + sum_k 2 Re(z_k r_k exp(i k.x))` for the `states` `[padded n, LANES]`."""
    _fill_powers(modes.powers[0], x)
    _fill_powers(modes.powers[1], y)
    u = v = zeros(states)
    for component in range(len(modes.mean_axes)):
        mean = load(states, (modes.first_mode - len(modes.mean_axes) + component, 0))
        if modes.mean_axes[component] == 0:
            u = mean
        else:
            v = mean
    for mode in range(len(modes.vectors)):
        cos, sin = _phase(modes, mode)
        a = load(states, (modes.first_mode + 2 * mode, 0))
        b = load(states, (modes.first_mode + 2 * mode + 1, 0))
        real = a * cos - b * sin
        imaginary = a * sin + b * cos
        u += modes.vectors[mode, 0, 0] * real - modes.vectors[mode, 0, 1] * imaginary
        v += modes.vectors[mode, 1, 0] * real - modes.vectors[mode, 1, 1] * imaginary
    return u, v


@piece
def velocity_adjoint(modes: Modes, states: ndarray, x: Lanes, y: Lanes, grad: Pair, grad_states: ndarray) -> Pair:
    """Given the gradient to `velocity`, add that to the states to `grad_states`, and return that to (x, y)."""
    _fill_powers(modes.powers[0], x)
    _fill_powers(modes.powers[1], y)
    for component in range(len(modes.mean_axes)):
        row = modes.first_mode - len(modes.mean_axes) + component
        add_to(grad_states, (row, 0), grad[0] if modes.mean_axes[component] == 0 else grad[1])
    grad_x = grad_y = zeros(states)
    for mode in range(len(modes.vectors)):
        cos, sin = _phase(modes, mode)
        row = modes.first_mode + 2 * mode
        real = modes.vectors[mode, 0, 0] * grad[0] + modes.vectors[mode, 1, 0] * grad[1]
        imaginary = modes.vectors[mode, 0, 1] * grad[0] + modes.vectors[mode, 1, 1] * grad[1]
        grad_a = real * cos - imaginary * sin
        grad_b = -(real * sin + imaginary * cos)
        add_to(grad_states, (row, 0), grad_a)
        add_to(grad_states, (row + 1, 0), grad_b)
        grad_phase = load(states, (row, 0)) * grad_b - load(states, (row + 1, 0)) * grad_a
        grad_x += grad_phase * modes.wavenumbers[mode, 0]
        grad_y += grad_phase * modes.wavenumbers[mode, 1]
    return grad_x, grad_y
