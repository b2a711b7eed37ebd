"""Complex Fourier transforms of `LANES` sequences at once, by Stockham's form of the FFT.

A line is a flat array that holds, for each point, a vector of real parts and then a vector of imaginary parts. A
complex value is the pair of those vectors. Exchanging the two parts before and after a forward transform inverts it, so
one code serves both directions.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from lagtorch.kernels.jit import piece, subroutine, workspace
from lagtorch.kernels.simd import LANES, Lanes, load, store

Complex = tuple[Lanes, Lanes]
POINT = 2 * LANES  # numbers that one point takes up in a line
# A direction is the offset of the part that is taken as real. For plain integers numba would compile everything twice.
FORWARD = np.int64(0)
BACKWARD = np.int64(LANES)
_ROOT_HALF = math.sqrt(1 / 2)
_ROOT_THREE_QUARTERS = math.sqrt(3 / 4)


class Plan(NamedTuple):
    """How to transform lines of one length."""

    radices: ndarray  # the factors of the length, but for the last, which is 8
    twiddles: ndarray  # [length, 2]: the real and imaginary parts of exp(-2 pi i j / length)
    scratch: ndarray  # [2, line]


def fast_length(least: int) -> int:
    """The shortest length from `least` up that `transform` can take."""
    return next(length for length in itertools.count(8, 8) if length >= least and math.prod(_factors(length)) == length)


def _factors(length: int) -> list[int]:
    factors = []
    for radix in (8, 3, 2):
        while length % radix == 0:
            factors.append(radix)
            length //= radix
    return factors


def make_plan(length: int, dtype: np.dtype) -> Plan:
    """The plan for a `fast_length`."""
    angles = np.arange(length) * (-math.tau / length)
    twiddles = np.stack([np.cos(angles), np.sin(angles)], -1).astype(dtype)
    return Plan(np.array(_factors(length)[1:], np.int64), twiddles, make_lines(2, length=length, dtype=dtype))


def make_lines(*shape: int, length: int, dtype: np.dtype) -> ndarray:
    """Lines of zeros. The spare points keep the lines from falling on the same sets of the cache."""
    return workspace(*shape, POINT * (length + 3), dtype=dtype)


@piece
def get(line: ndarray, point: int, direction: np.int64 = FORWARD) -> Complex:
    return load(line, POINT * point + direction), load(line, POINT * point + LANES - direction)


@piece
def put(line: ndarray, point: int, value: Complex, direction: np.int64 = FORWARD) -> None:
    store(line, POINT * point + direction, value[0])
    store(line, POINT * point + LANES - direction, value[1])


@piece
def _butterfly(a: Complex, b: Complex) -> tuple[Complex, Complex]:
    """a + b and a - b."""
    return (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])


@piece
def _turned_butterfly(a: Complex, b: Complex, scale: float) -> tuple[Complex, Complex]:
    """a - i scale b and a + i scale b."""
    return (a[0] + scale * b[1], a[1] - scale * b[0]), (a[0] - scale * b[1], a[1] + scale * b[0])


@piece
def _twiddled(value: Complex, twiddles: ndarray, power: int) -> Complex:
    cos = twiddles[np.uint64(power), 0]  # unsigned: numba then skips its check for a negative index
    sin = twiddles[np.uint64(power), 1]
    return value[0] * cos - value[1] * sin, value[0] * sin + value[1] * cos


@piece
def _transform_3(line: ndarray, first: int, stride: int, direction: np.int64) -> tuple[Complex, ...]:
    head = get(line, first, direction)
    total, difference = _butterfly(get(line, first + stride, direction), get(line, first + 2 * stride, direction))
    middle = (head[0] - 0.5 * total[0], head[1] - 0.5 * total[1])
    one, two = _turned_butterfly(middle, difference, _ROOT_THREE_QUARTERS)
    return (head[0] + total[0], head[1] + total[1]), one, two


@piece
def _transform_4(line: ndarray, first: int, stride: int, direction: np.int64) -> tuple[Complex, ...]:
    even_sum, even_difference = _butterfly(get(line, first, direction), get(line, first + 2 * stride, direction))
    odd_sum, odd_difference = _butterfly(get(line, first + stride, direction), get(line, first + 3 * stride, direction))
    zero, two = _butterfly(even_sum, odd_sum)
    one, three = _turned_butterfly(even_difference, odd_difference, 1.0)
    return zero, one, two, three


@piece
def _transform_8(line: ndarray, first: int, stride: int, direction: np.int64) -> tuple[Complex, ...]:
    even = _transform_4(line, first, 2 * stride, direction)
    odd = _transform_4(line, first + stride, 2 * stride, direction)
    zero, four = _butterfly(even[0], odd[0])
    one, five = _turned_butterfly(even[1], (odd[1][0] - odd[1][1], odd[1][0] + odd[1][1]), _ROOT_HALF)
    two, six = _turned_butterfly(even[2], odd[2], 1.0)
    three, seven = _turned_butterfly(even[3], (odd[3][0] + odd[3][1], odd[3][1] - odd[3][0]), _ROOT_HALF)
    return zero, one, two, three, four, five, six, seven


@piece
def _put_twiddled(
    line: ndarray,
    first: int,
    stride: int,
    values: tuple[Complex, ...],
    twiddles: ndarray,
    power: int,
    direction: np.int64,
) -> None:
    put(line, first, values[0], direction)
    for k in range(1, len(values)):
        put(line, first + k * stride, _twiddled(values[k], twiddles, k * power), direction)


@piece
def _stage(
    source: ndarray, target: ndarray, length: int, radix: int, stride: int, twiddles: ndarray, direction: np.int64
) -> None:
    """Split each of `stride` interleaved transforms into `radix` shorter ones."""
    span = length // radix
    for group in range(span // stride):
        power = group * stride
        for offset in range(stride):
            start = power + offset
            first = radix * power + offset
            if radix == 8:
                eight = _transform_8(source, start, span, direction)
                _put_twiddled(target, first, stride, eight, twiddles, power, direction)
            elif radix == 3:
                three = _transform_3(source, start, span, direction)
                _put_twiddled(target, first, stride, three, twiddles, power, direction)
            else:
                two = _butterfly(get(source, start, direction), get(source, start + span, direction))
                _put_twiddled(target, first, stride, two, twiddles, power, direction)


@piece
def _last_stage(source: ndarray, target: ndarray, stride: int, direction: np.int64) -> None:
    for start in range(stride):
        eight = _transform_8(source, start, stride, direction)
        for k in range(8):
            put(target, start + k * stride, eight[k], direction)


@subroutine
def transform(line: ndarray, radices: ndarray, twiddles: ndarray, scratch: ndarray, direction: np.int64) -> None:
    """Replace x_j by `sum_j x_j exp(-2 pi i j k / length)`, or by the same sum with a plus sign when going backward."""
    length = len(twiddles)
    if length == 64:  # the usual length, whose constant strides save a quarter of the time
        _stage(line, scratch[0], 64, 8, 1, twiddles, direction)
        _last_stage(scratch[0], line, 8, direction)
        return
    source = line
    stride = 1
    for stage in range(len(radices)):
        _stage(source, scratch[stage % 2], length, radices[stage], stride, twiddles, direction)
        source = scratch[stage % 2]
        stride *= radices[stage]
    _last_stage(source, line, stride, direction)
