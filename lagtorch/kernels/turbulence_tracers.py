"""Tracers in the upper layer of the two-layer flow. Its Fourier series is summed at `LANES` tracers at once."""

import math
from typing import NamedTuple

from numpy import ndarray

from lagtorch.kernels.algebra import cos_sin_of_turns
from lagtorch.kernels.fft import Complex
from lagtorch.kernels.jit import piece, subroutine, workspace
from lagtorch.kernels.simd import LANES, Lanes, load, store, zeros


class Drift(NamedTuple):
    """Room for one thread to move the tracers."""

    series: ndarray  # [kx, ky, 4]: the top layer's psi as a series in cos(ky y) and sin(ky y)
    waves: ndarray  # [ky, 4, LANES]: cos(ky y) and sin(ky y) at a vector of tracers, then both times ky
    speeds: ndarray  # [2, L]: the tracers' velocities at the start of a step


def make_drift(psi: ndarray, tracers: int) -> Drift:
    """Make room for spectra like `psi`, which is laid out as `kernels.turbulence` says."""
    count = psi.shape[2] // 2 + 1
    shapes = [(count, count, 4), (count, 4, LANES), (2, tracers)]
    return Drift._make(workspace(*shape, dtype=psi.dtype) for shape in shapes)


@subroutine
def make_series(psi: ndarray, series: ndarray) -> None:
    """Fold ky and -ky together, which halves the cost of a velocity."""
    largest = len(series) - 1
    for kx in range(largest + 1):
        for ky in range(largest + 1):
            for part in range(2):
                north = psi[0, part, largest + ky, kx]
                south = psi[0, part, largest - ky, kx] if ky else 0.0
                series[kx, ky, part] = north + south
                series[kx, ky, 2 + part] = north - south


@piece
def _next_wave(wave: Complex, first: Complex) -> Complex:
    return wave[0] * first[0] - wave[1] * first[1], wave[1] * first[0] + wave[0] * first[1]


@subroutine
def _velocity(series: ndarray, waves: ndarray, x: Lanes, y: Lanes) -> tuple[Lanes, Lanes]:
    """(u, v) at a vector of places, summed along y and then along x."""
    zero = zeros(waves)
    first = cos_sin_of_turns(y * (1 / math.tau), 9)
    wave = (zero + 1.0, zero)
    for ky in range(len(waves)):
        for part in range(2):
            store(waves, (ky, part, 0), wave[part])
            store(waves, (ky, 2 + part, 0), wave[part] * ky)
        wave = _next_wave(wave, first)
    first = cos_sin_of_turns(x * (1 / math.tau), 9)
    wave = (zero + 2.0, zero)
    u = v = zero
    for kx in range(len(series)):
        real = imaginary = real_slope = imaginary_slope = zero
        for ky in range(len(waves)):
            terms = series[kx, ky]
            real += terms[0] * load(waves, (ky, 0, 0)) - terms[3] * load(waves, (ky, 1, 0))
            imaginary += terms[1] * load(waves, (ky, 0, 0)) + terms[2] * load(waves, (ky, 1, 0))
            real_slope -= terms[0] * load(waves, (ky, 3, 0)) + terms[3] * load(waves, (ky, 2, 0))
            imaginary_slope += terms[2] * load(waves, (ky, 2, 0)) - terms[1] * load(waves, (ky, 3, 0))
        u -= real_slope * wave[0] - imaginary_slope * wave[1]
        v -= (real * wave[1] + imaginary * wave[0]) * kx
        wave = _next_wave(wave, first)
    return u, v


@piece
def move_tracers(places: ndarray, reach: float, correct: bool, drift: Drift) -> None:
    """Heun's rule has two stages: an Euler step in the old flow, and then its correction in the new one."""
    for first in range(0, places.shape[1], LANES):
        velocity = _velocity(drift.series, drift.waves, load(places, (0, first)), load(places, (1, first)))
        for axis in range(2):
            at = (axis, first)
            move = reach / 2 * (velocity[axis] - load(drift.speeds, at)) if correct else reach * velocity[axis]
            store(places, at, load(places, at) + move)
            store(drift.speeds, at, velocity[axis])
