"""The exact transition of a linear stochastic model.

Its matrices are made of 2x2 blocks, so each is two vectors: the diagonal, and each row's other entry. A table holds
one step's seven vectors, in the order of the constants below; a stack of tables holds one, or one for each step.
"""

from typing import Any

from numba import njit
from numpy import ndarray

from lagtorch.kernels.jit import piece
from lagtorch.kernels.simd import LANES, convert, load, store, swap_pairs

MATRIX, SHIFT, NOISE, ROOT = 0, 2, 3, 5  # the transition matrix, its constant, the noise's covariance and its root


@njit(inline="always")  # without reference counting, only inlined code may return a view
def table_at(tables: ndarray, offset: int) -> ndarray:
    return tables[min(offset, len(tables) - 1)]


@piece
def times(table: ndarray, which: int, j: int, vector: Any) -> Any:
    """Entries j onward of a block matrix times a vector, given the vector's same entries."""
    return load(table, (which, j)) * vector + load(table, (which + 1, j)) * swap_pairs(vector)


@piece
def predict_mean(mean: ndarray, table: ndarray) -> None:
    for j in range(0, len(mean), LANES):
        store(mean, j, times(table, MATRIX, j, load(mean, j)) + load(table, (SHIFT, j)))


@piece
def add_noise(state: ndarray, table: ndarray, noise: ndarray) -> None:
    for j in range(0, len(state), LANES):
        store(state, j, load(state, j) + times(table, ROOT, j, convert(load(noise, j), state.dtype)))


@piece
def transform(matrix: ndarray, table: ndarray) -> None:
    """matrix = F matrix F', with F the table's transition matrix."""
    for i in range(0, len(matrix), 2):
        a, b, c, d = table[MATRIX, i], table[MATRIX + 1, i], table[MATRIX + 1, i + 1], table[MATRIX, i + 1]
        for j in range(0, len(matrix), LANES):
            upper = times(table, MATRIX, j, load(matrix, (i, j)))
            lower = times(table, MATRIX, j, load(matrix, (i + 1, j)))
            store(matrix, (i, j), a * upper + b * lower)
            store(matrix, (i + 1, j), c * upper + d * lower)


@piece
def predict_covariance(covariance: ndarray, table: ndarray) -> None:
    transform(covariance, table)
    for i in range(len(covariance)):
        covariance[i, i] += table[NOISE, i]
        covariance[i, i ^ 1] += table[NOISE + 1, i]


@piece
def transpose(out: ndarray, table: ndarray) -> None:
    """Write the transposed transition matrix to the first two rows of `out`."""
    for j in range(0, table.shape[1], LANES):
        store(out, (MATRIX, j), load(table, (MATRIX, j)))
        store(out, (MATRIX + 1, j), swap_pairs(load(table, (MATRIX + 1, j))))
