"""The Fourier basis at the tracers' positions.

Kernels lay the state out so that every 2x2 block starts at an even index: an odd state gets an unused slot in front,
and zeros follow up to a whole number of vectors. `Layout` converts.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from numpy import uint64 as unsigned

from lagtorch.kernels.algebra import cos_sin_of_turns
from lagtorch.kernels.jit import piece, round_up, workspace
from lagtorch.kernels.simd import LANES, Lanes, load, store, zeros

TURN = 2 * math.pi


class Layout:
    """Where the `size` entries of a state lie in a kernel's arrays."""

    def __init__(self, size: int) -> None:
        self.used = slice(size % 2, size + size % 2)
        self.width = round_up(self.used.stop, LANES)

    def pad(self, array: ndarray) -> ndarray:
        """Copy `[..., n]` into `[..., width]`."""
        padded = workspace(*array.shape[:-1], self.width, dtype=array.dtype)
        padded[..., self.used] = array
        return padded

    def pad_square(self, matrix: ndarray) -> ndarray:
        """Copy `[n, n]` into `[width, width]`."""
        padded = workspace(self.width, self.width, dtype=matrix.dtype)
        padded[self.used, self.used] = matrix
        return padded


class Chunk(NamedTuple):
    """S consecutive steps of one run, as arrays. `lagtorch.tracers.steps.Steps` says what the fields mean."""

    first: int
    lengths: ndarray  # [S]
    places: ndarray  # [S, L, 2]
    moves: ndarray  # [S, L, 2]
    weights: ndarray  # [S, L]
    noise: float
    log_jacobian: ndarray  # [S]


class Observer(NamedTuple):
    """A basis, and room to evaluate it at the chosen tracers, which lie along the last axis."""

    wavenumbers: ndarray  # [K, 2]
    vectors: ndarray  # [K, 2, 2]: real and imaginary part of 2 r_k, by velocity component
    mean_axes: ndarray
    first_mode: int  # index of Re z_0 in the padded state
    chosen: ndarray  # the tracers in use
    places: ndarray  # [2, tracers]
    moves: ndarray  # [2, tracers]: displacement over the step
    weights: ndarray  # [tracers]: 0 for a tracer with no observation
    powers: ndarray  # [2, largest wavenumber + 1, 2, LANES]: cos and sin of k x and of k y
    phases: ndarray  # [K, 2, LANES]: cos and sin of k.x, for one vector of tracers


def make_observer(wavenumbers: ndarray, vectors: ndarray, mean_axes: tuple[int, ...], tracers: int) -> Observer:
    """Make room to evaluate a basis at this many tracers. The other arguments are those of `Basis`."""
    width = round_up(tracers, LANES)
    return Observer(
        np.array(wavenumbers, np.int64, order="C"),
        np.ascontiguousarray(2 * np.stack([vectors.real, vectors.imag], -1)),
        np.array(mean_axes, np.int64),
        round_up(len(mean_axes), 2),
        np.arange(tracers),
        workspace(2, width),
        workspace(2, width),
        workspace(width),
        workspace(2, int(np.abs(wavenumbers).max(initial=1)) + 1, 2, LANES),
        workspace(len(wavenumbers), 2, LANES),
    )


@piece
def mean_slot(observer: Observer, component: int) -> int:
    """Find a component of the mean flow in the padded state."""
    return observer.first_mode - len(observer.mean_axes) + component


@piece
def read_step(observer: Observer, chunk: Chunk, step: int) -> int:
    """Take the chosen tracers' places, moves and weights at this step. Returns how many are observed."""
    count = 0
    for slot in range(len(observer.chosen)):
        tracer = observer.chosen[slot]
        for axis in range(2):
            observer.places[axis, slot] = chunk.places[step, tracer, axis]
            observer.moves[axis, slot] = chunk.moves[step, tracer, axis]
        observer.weights[slot] = chunk.weights[step, tracer]
        count += chunk.weights[step, tracer] > 0
    return count


@piece
def compute_phases(observer: Observer, first: int) -> None:
    """Compute exp(i k.x) for the vector of tracers from `first`, by recurrence from one sine and cosine an axis."""
    powers = observer.powers
    for axis in range(2):
        cos1, sin1 = cos_sin_of_turns(load(observer.places, (axis, first)) * (1 / TURN), 9)
        cos, sin = zeros(powers) + 1.0, zeros(powers)  # as two statements, this would change every truth's last bits
        for k in range(powers.shape[1]):
            store(powers, (axis, k, 0, 0), cos)
            store(powers, (axis, k, 1, 0), sin)
            cos, sin = cos * cos1 - sin * sin1, sin * cos1 + cos * sin1
    for mode in range(len(observer.wavenumbers)):
        kx = observer.wavenumbers[mode, 0]
        ky = observer.wavenumbers[mode, 1]
        cos_x = load(powers, (0, abs(kx), 0, 0))
        sin_x = load(powers, (0, abs(kx), 1, 0)) * math.copysign(1.0, kx)
        cos_y = load(powers, (1, abs(ky), 0, 0))
        sin_y = load(powers, (1, abs(ky), 1, 0)) * math.copysign(1.0, ky)
        store(observer.phases, (mode, 0, 0), cos_x * cos_y - sin_x * sin_y)
        store(observer.phases, (mode, 1, 0), sin_x * cos_y + cos_x * sin_y)


@piece
def mode_columns(observer: Observer, mode: int, axis: int) -> tuple[Lanes, Lanes]:
    """Compute the velocity along `axis` that a unit Re z and a unit Im z give at the tracers of `compute_phases`."""
    cos = load(observer.phases, (mode, 0, 0))
    sin = load(observer.phases, (mode, 1, 0))
    real = observer.vectors[mode, axis, 0]
    imaginary = observer.vectors[mode, axis, 1]
    return real * cos - imaginary * sin, -real * sin - imaginary * cos


@piece
def velocity(observer: Observer, state: ndarray, axis: int) -> Lanes:
    """Compute the velocity along `axis` at the tracers of `compute_phases`."""
    from_cos = from_sin = zeros(observer.phases)
    for component in range(len(observer.mean_axes)):
        if observer.mean_axes[component] == axis:
            from_cos += state[mean_slot(observer, component)]
    for mode in range(len(observer.wavenumbers)):
        a = state[observer.first_mode + 2 * mode]
        b = state[observer.first_mode + 2 * mode + 1]
        real = observer.vectors[mode, axis, 0]
        imaginary = observer.vectors[mode, axis, 1]
        from_cos += (a * real - b * imaginary) * load(observer.phases, (mode, 0, 0))
        from_sin += (a * imaginary + b * real) * load(observer.phases, (mode, 1, 0))
    return from_cos - from_sin


@piece
def whiten(observer: Observer, chunk: Chunk, step: int, operator: ndarray, values: ndarray) -> int:
    """Write a step as `values = operator @ state + unit noise`.

    `operator` is H, `[m, width]`, and `values` is y, `[m]`. Each tracer has two of the m observations, which are zero
    if it is missing. Returns how many observations there are.
    """
    count = read_step(observer, chunk, step)
    dt = chunk.lengths[step]
    per_move = 1.0 / (chunk.noise * math.sqrt(dt))
    for slot in range(len(observer.chosen)):
        lane = slot % LANES
        if lane == 0:
            compute_phases(observer, slot)
        scale = observer.weights[slot] * per_move * dt
        for axis in range(2):
            values[2 * slot + axis] = observer.moves[axis, slot] * observer.weights[slot] * per_move
        for component in range(len(observer.mean_axes)):
            operator[2 * slot + observer.mean_axes[component], mean_slot(observer, component)] = scale
        # Numba tests a signed index for being negative, which here would cost as much as the arithmetic.
        for mode in range(unsigned(len(observer.vectors))):
            cos = scale * observer.phases[mode, 0, unsigned(lane)]
            sin = scale * observer.phases[mode, 1, unsigned(lane)]
            column = unsigned(observer.first_mode) + unsigned(2) * mode
            for axis in range(2):
                real = observer.vectors[mode, axis, 0]
                imaginary = observer.vectors[mode, axis, 1]
                operator[unsigned(2 * slot + axis), column] = real * cos - imaginary * sin
                operator[unsigned(2 * slot + axis), column + unsigned(1)] = -real * sin - imaginary * cos
    return 2 * count
