"""Normal numbers as a pure function of (key, step, index).

With no generator state, every back end draws the same noise, any chunking gives the same path, and a longer draw
begins with a shorter one. The bits are SplitMix64's (Steele, Lea and Flood, 2014), turned into normals by the
Box-Muller transform in float32, which reaches 6.6 standard deviations.
"""

import math

import numpy as np
from numpy import ndarray

from lagtorch.kernels.algebra import cos_sin_of_turns
from lagtorch.kernels.jit import kernel, piece, round_up, workspace
from lagtorch.kernels.simd import Lanes, convert, count_to_16, load_sixteen, reinterpret, sqrt, store

_BLOCK = 32
_HALF = _BLOCK // 2
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_ROOT_HALF_BITS = 0x3F3504F3

NO_NOISE = np.zeros(0, np.float32)  # in place of a buffer, for a kernel whose noise is optional


@piece
def _mix(bits: Lanes) -> Lanes:
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@piece
def _log(x: Lanes) -> Lanes:
    """Return log x. It is split into 2^e m, with m within a factor sqrt 2 of 1, where artanh's series is short."""
    bits = reinterpret(x, np.int32) + (0x3F800000 - _ROOT_HALF_BITS)
    exponent = convert((bits >> 23) - 127, np.float32)
    mantissa = reinterpret((bits & 0x007FFFFF) + _ROOT_HALF_BITS, np.float32)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    s2 = s * s
    return exponent * math.log(2.0) + s * (2.0 + s2 * (2 / 3 + s2 * (2 / 5 + s2 * (2 / 7))))


@piece
def fill_normal(out: ndarray, key: np.uint64, step: int) -> None:
    """Fill `out`, which comes from `noise_buffer`."""
    # Three short loops let the processor work on several blocks at once, which one long chain would not.
    counters = count_to_16() * _GOLDEN + _mix(key + np.uint64(step) * _GOLDEN)
    for j in range(0, len(out), _BLOCK):
        bits = _mix(counters)
        counters += np.uint64(16) * _GOLDEN
        store(out, j, (convert(convert(bits >> 33, np.int32), np.float32) + 0.5) * 2.0**-31)
        store(out, j + _HALF, convert(convert(bits, np.int32), np.float32) * 2.0**-32)
    for j in range(0, len(out), _BLOCK):
        store(out, j, sqrt(-2.0 * _log(load_sixteen(out, j))))
    for j in range(0, len(out), _BLOCK):
        radius = load_sixteen(out, j)
        cos, sin = cos_sin_of_turns(load_sixteen(out, j + _HALF), 5)
        store(out, j, radius * cos)
        store(out, j + _HALF, radius * sin)


@kernel
def _fill_steps(out: ndarray, key: np.uint64, start: int) -> None:
    for row in range(len(out)):
        fill_normal(out[row], key, start + row)


def noise_buffer(size: int) -> ndarray:
    """Make room for `size` normals."""
    return workspace(round_up(size, _BLOCK), dtype=np.float32)


def normal(key: np.uint64, start: int, stop: int, size: int) -> ndarray:
    """Draw the first `size` normals of each step from `start` to `stop`: [steps, size], float32."""
    out = np.empty((stop - start, round_up(size, _BLOCK)), np.float32)
    _fill_steps(out, key, start)
    return out[:, :size]
