"""Tracers in the upper layer of the two-layer flow. Its Fourier series is summed at `LANES` tracers at once."""

import math
from typing import NamedTuple

from numpy import ndarray

from lagtorch.kernels.algebra import add_to, cos_sin_of_turns
from lagtorch.kernels.fft import Complex
from lagtorch.kernels.jit import piece, subroutine, workspace
from lagtorch.kernels.simd import LANES, Lanes, load, store, total, zeros


class Drift(NamedTuple):
    """Room for one thread to move the tracers."""

    series: ndarray  # [kx, ky, 4]: the top layer's psi as a series in cos(ky y) and sin(ky y)
    waves: ndarray  # [ky, 4, LANES]: cos(ky y) and sin(ky y) at a vector of tracers, then both times ky
    places: ndarray  # [2, L]: the tracers, or the gradient to them
    speeds: ndarray  # [2, L]: the tracers' velocities at the start of a step, or the gradient to them
    grad_series: ndarray  # [kx, ky, 4, LANES]: the gradient to `series`, before its sum over the lanes


def make_drift(psi: ndarray, tracers: int) -> Drift:
    """Make room for spectra like `psi`, which is laid out as `turbulence_step` says."""
    count = psi.shape[2] // 2 + 1
    shapes = [(count, count, 4), (count, 4, LANES), (2, tracers), (2, tracers), (count, count, 4, LANES)]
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


@piece
def _fill_waves(waves: ndarray, y: Lanes) -> None:
    zero = zeros(waves)
    first = cos_sin_of_turns(y * (1 / math.tau), 9)
    wave = (zero + 1.0, zero)
    for ky in range(len(waves)):
        for part in range(2):
            store(waves, (ky, part, 0), wave[part])
            store(waves, (ky, 2 + part, 0), wave[part] * ky)
        wave = _next_wave(wave, first)


@subroutine
def _velocity(series: ndarray, waves: ndarray, x: Lanes, y: Lanes) -> tuple[Lanes, Lanes]:
    """(u, v) at a vector of places, summed along y and then along x."""
    zero = zeros(waves)
    _fill_waves(waves, y)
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
            add_to(places, at, move)
            store(drift.speeds, at, velocity[axis])


@subroutine
def _velocity_adjoint(drift: Drift, x: Lanes, y: Lanes, grad_u: Lanes, grad_v: Lanes) -> tuple[Lanes, Lanes]:
    """Given the gradient to `_velocity`, add that to the series to `drift.grad_series`, and return that to (x, y).

    The gradient is that of `s = grad_v dpsi/dx - grad_u dpsi/dy`. It is linear in the series, and each term's factor
    in s is a sum of cos(ky y) and sin(ky y). Exchanging the terms gives the derivatives of s in x and y.
    """
    waves = drift.waves
    zero = zeros(waves)
    _fill_waves(waves, y)
    first = cos_sin_of_turns(x * (1 / math.tau), 9)
    wave = (zero + 2.0, zero)
    grad_x = grad_y = zero
    for kx in range(len(drift.series)):
        from_v = (grad_v * wave[0] * -kx, grad_v * wave[1] * -kx)
        from_u = (grad_u * wave[0], grad_u * wave[1])
        along_x = zero
        for ky in range(len(waves)):
            cos, sin = load(waves, (ky, 0, 0)), load(waves, (ky, 1, 0))
            ky_cos, ky_sin = load(waves, (ky, 2, 0)), load(waves, (ky, 3, 0))
            factors = (
                from_v[1] * cos + from_u[0] * ky_sin,
                from_v[0] * cos - from_u[1] * ky_sin,
                from_v[0] * sin + from_u[1] * ky_cos,
                from_u[0] * ky_cos - from_v[1] * sin,
            )
            for term in range(4):
                add_to(drift.grad_series, (kx, ky, term, 0), factors[term])
            terms = drift.series[kx, ky]
            along_x += terms[0] * factors[1] - terms[1] * factors[0] + terms[2] * factors[3] - terms[3] * factors[2]
            along_y = terms[0] * factors[3] - terms[3] * factors[0] + terms[2] * factors[1] - terms[1] * factors[2]
            grad_y += along_y * ky
        grad_x += along_x * kx
        wave = _next_wave(wave, first)
    return grad_x, grad_y


@piece
def move_tracers_adjoint(places: ndarray, reach: float, correct: bool, drift: Drift, grad_places: ndarray) -> None:
    """Take `grad_places` back through `move_tracers` from `places`, in place."""
    for first in range(0, places.shape[1], LANES):
        if correct:
            grad = reach / 2 * load(grad_places, (0, first)), reach / 2 * load(grad_places, (1, first))
        else:
            grad = load(drift.speeds, (0, first)), load(drift.speeds, (1, first))
        to_place = _velocity_adjoint(drift, load(places, (0, first)), load(places, (1, first)), grad[0], grad[1])
        for axis in range(2):
            at = (axis, first)
            add_to(grad_places, at, to_place[axis])
            store(drift.speeds, at, reach * load(grad_places, at) - grad[axis])


@subroutine
def series_adjoint(grad_series: ndarray, grad_psi: ndarray) -> None:
    """Take `grad_series` back through `make_series`, add it to the spectrum `grad_psi`, and clear it."""
    largest = len(grad_series) - 1
    for kx in range(largest + 1):
        for ky in range(largest + 1):
            for part in range(2):
                even = load(grad_series, (kx, ky, part, 0))
                odd = load(grad_series, (kx, ky, 2 + part, 0))
                grad_psi[0, part, largest + ky, kx] += total(even + odd)
                if ky:
                    grad_psi[0, part, largest - ky, kx] += total(even - odd)
            for term in range(4):
                store(grad_series, (kx, ky, term, 0), zeros(grad_series))
