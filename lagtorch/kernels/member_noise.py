"""The noise of an ensemble's forecast, in the layout that `Flow.carry` takes."""

import numpy as np
from numpy import ndarray

from lagtorch.kernels.algebra import transposed_square
from lagtorch.kernels.jit import kernel, round_up
from lagtorch.kernels.noise import fill_normal, noise_buffer
from lagtorch.kernels.simd import LANES, convert, store


def normal_for_members(out: ndarray, run: int, key: np.uint64, start: int) -> None:
    """Fill one run of `out` `[steps, B, E, n]` with the standard normals of the steps from `start` on.

    A step's numbers are dealt out as in `enkbf`'s kernel: by padded coefficient, and then by padded member.
    """
    members, size = out.shape[2:]
    _fill(out, run, key, start, noise_buffer(round_up(size, 2) * round_up(members, LANES)))


@kernel
def _fill(out: ndarray, run: int, key: np.uint64, start: int, draws: ndarray) -> None:
    steps, _, members, size = out.shape
    stride = -(-members // LANES) * LANES
    top = size % 2 * stride
    for step in range(steps):
        fill_normal(draws, key, start + step)
        target = out[step, run]
        if size < LANES:
            for member in range(members):
                for column in range(size):
                    target[member, column] = draws[top + column * stride + member]
            continue
        for first in range(0, members, LANES):
            for begin in range(0, size, LANES):
                column = min(begin, size - LANES)  # the last square overlaps the one before
                square = transposed_square(draws, top + column * stride + first, stride)
                for lane in range(LANES):  # a loop of known length keeps the square in the registers
                    if first + lane < members:
                        store(target, (first + lane) * size + column, convert(square[lane], out.dtype))
