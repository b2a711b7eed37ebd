"""A frame that moves with a linear model, in which predicting a covariance costs O(n) and not O(n^2).

The covariance is held as `P = T C T'`, where T is the product of the transition matrices since the frame was set. The
prediction `P <- F P F' + Q` is then

    T <- F T,    C += T^-1 Q T^-T,

which changes only 2x2 blocks. The observation operator H of the state is H T in the frame's coordinates.
A block that only turns and shrinks costs no accuracy, but one that shears does. So when T shears much, or nears the
range of float32, it is multiplied into C and starts again from I.
"""

from typing import NamedTuple

from numpy import ndarray

from lagtorch.kernels.jit import piece, subroutine, workspace
from lagtorch.kernels.linear import (
    MATRIX,
    NOISE,
    add_noise_covariance,
    apply_matrix,
    predict_covariance,
    transform,
    transpose,
)
from lagtorch.kernels.observe import Layout
from lagtorch.kernels.simd import LANES, Lanes, load, store, swap_pairs, total, zeros
from lagtorch.kernels.update import Analysis, update, with_observations

_LARGEST_SHEAR = 1.0  # of the sum over the blocks of |T|^2 / det T - 2, which is zero for a rotation
_LARGEST_GROWTH = 1e8  # of |T^-1|^2

Blocks = tuple[Lanes, Lanes]  # part of a matrix of 2x2 blocks: its diagonal, and each row's other entry


class Frame(NamedTuple):
    """The first three are tables, as `kernels.linear` lays them out."""

    forward: ndarray  # T
    transposed: ndarray  # T'
    inverse: ndarray  # T^-1, and the latest T^-1 Q T^-T as its noise
    padding: ndarray  # [width]: 1 where the state has no entry, which keeps T invertible
    operator: ndarray  # [m, width]: room for H T


def make_frame(layout: Layout, operator: ndarray) -> Frame:
    """Return the frame T = I, for an observation operator `[m, width]` like this one."""
    tables = workspace(3, NOISE + 2, layout.width, dtype=operator.dtype)
    tables[:, MATRIX] = 1
    padding = 1 - layout.pad(tables[0, MATRIX, layout.used])
    return Frame(tables[0], tables[1], tables[2], padding, workspace(*operator.shape, dtype=operator.dtype))


@piece
def _read(table: ndarray, which: int, j: int) -> Blocks:
    return load(table, (which, j)), load(table, (which + 1, j))


@piece
def _write(table: ndarray, which: int, j: int, blocks: Blocks) -> None:
    store(table, (which, j), blocks[0])
    store(table, (which + 1, j), blocks[1])


@piece
def _product(a: Blocks, b: Blocks) -> Blocks:
    return a[0] * b[0] + a[1] * swap_pairs(b[1]), a[0] * b[1] + a[1] * swap_pairs(b[0])


@subroutine
def leave_frame(covariance: ndarray, frame: Frame) -> None:
    """Turn C into P, and set T = I."""
    transform(covariance, frame.forward)
    zero = zeros(covariance)
    for j in range(0, len(covariance), LANES):
        for table in (frame.forward, frame.transposed, frame.inverse):
            _write(table, MATRIX, j, (zero + 1.0, zero))


@piece
def update_in_frame(mean: ndarray, covariance: ndarray, frame: Frame, analysis: Analysis, slot: int) -> float:
    """Do `update`, where `covariance` is C. The factors U are left in the frame's coordinates."""
    for i in range(len(frame.operator)):
        apply_matrix(frame.operator[i], frame.transposed, analysis.operator[i])
    apply_matrix(mean, frame.inverse, mean)
    log_density = update(mean, covariance, with_observations(analysis, frame.operator, analysis.values), slot)
    apply_matrix(mean, frame.forward, mean)
    return log_density


@piece
def take_out_of_frame(factors: ndarray, frame: Frame) -> None:
    """Turn the factors U of `update_in_frame` into the state's own coordinates."""
    for i in range(len(factors)):
        apply_matrix(factors[i], frame.forward, factors[i])


@piece
def predict_in_frame(covariance: ndarray, frame: Frame, table: ndarray) -> None:
    """Take the step `P <- F P F' + Q` of this table, where `covariance` is C."""
    shear = growth = zeros(covariance)
    for j in range(0, len(covariance), LANES):
        diagonal, other = _read(table, MATRIX, j)
        own, across = _product((diagonal + load(frame.padding, j), other), _read(frame.forward, MATRIX, j))
        per_determinant = 1.0 / (own * swap_pairs(own) - across * swap_pairs(across))
        inverse = swap_pairs(own) * per_determinant, -1.0 * across * per_determinant
        shear += (own * own + across * across) * per_determinant - 1.0
        growth += inverse[0] * inverse[0] + inverse[1] * inverse[1]
        noise = _product(_product(inverse, _read(table, NOISE, j)), (inverse[0], swap_pairs(inverse[1])))
        _write(frame.inverse, MATRIX, j, inverse)
        _write(frame.inverse, NOISE, j, noise)
        _write(frame.transposed, MATRIX, j, (own, swap_pairs(across)))
    if abs(total(shear)) < _LARGEST_SHEAR and total(growth) < _LARGEST_GROWTH:  # false too if T is singular
        transpose(frame.forward, frame.transposed)
        add_noise_covariance(covariance, frame.inverse)
    else:
        leave_frame(covariance, frame)
        predict_covariance(covariance, table)
