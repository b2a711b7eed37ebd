"""The exact transition of a linear stochastic model.

Its matrices are made of 2x2 blocks, so each is two vectors: the diagonal, and each row's other entry. A table holds
one step's seven vectors, in the order of the constants below; a stack of tables holds one, or one for each step.
"""

from numba import njit
from numpy import ndarray

from lagtorch.kernels.jit import piece
from lagtorch.kernels.simd import LANES, Lanes, convert, load, store, swap_pairs

MATRIX, SHIFT, NOISE, ROOT = 0, 2, 3, 5  # the transition matrix, its constant, the noise's covariance and its root


@njit(inline="always")  # without reference counting, only inlined code may return a view
def table_at(tables: ndarray, step: int) -> ndarray:
    """Return the table of a chunk's step."""
    return tables[min(step, len(tables) - 1)]


@piece
def times(table: ndarray, which: int, j: int, vector: Lanes) -> Lanes:
    """Return entries j onward of a block matrix times a vector, given the vector's same entries."""
    return load(table, (which, j)) * vector + load(table, (which + 1, j)) * swap_pairs(vector)


@piece
def apply_matrix(out: ndarray, table: ndarray, vector: ndarray) -> None:
    """Set `out = F vector`, with F the table's transition matrix. `out` may be `vector`."""
    for j in range(0, len(out), LANES):
        store(out, j, times(table, MATRIX, j, load(vector, j)))


@piece
def predict_mean(mean: ndarray, table: ndarray) -> None:
    """Set `mean = F mean + c`."""
    for j in range(0, len(mean), LANES):
        store(mean, j, times(table, MATRIX, j, load(mean, j)) + load(table, (SHIFT, j)))


@piece
def add_noise(state: ndarray, table: ndarray, noise: ndarray) -> None:
    """Add the step's random forcing, given standard normals."""
    for j in range(0, len(state), LANES):
        store(state, j, load(state, j) + times(table, ROOT, j, convert(load(noise, j), state.dtype)))


@piece
def transform(matrix: ndarray, table: ndarray) -> None:
    """Set `matrix = F matrix F'`, with F the table's transition matrix."""
    for i in range(0, len(matrix), 2):
        a = table[MATRIX, i]
        b = table[MATRIX + 1, i]
        c = table[MATRIX + 1, i + 1]
        d = table[MATRIX, i + 1]
        for j in range(0, len(matrix), LANES):
            upper = times(table, MATRIX, j, load(matrix, (i, j)))
            lower = times(table, MATRIX, j, load(matrix, (i + 1, j)))
            store(matrix, (i, j), a * upper + b * lower)
            store(matrix, (i + 1, j), c * upper + d * lower)


@piece
def add_noise_covariance(covariance: ndarray, table: ndarray) -> None:
    """Add Q."""
    for i in range(len(covariance)):
        covariance[i, i] += table[NOISE, i]
        covariance[i, i ^ 1] += table[NOISE + 1, i]


@piece
def predict_covariance(covariance: ndarray, table: ndarray) -> None:
    """Set `P = F P F' + Q`."""
    transform(covariance, table)
    add_noise_covariance(covariance, table)


@piece
def transpose(out: ndarray, table: ndarray) -> None:
    """Write the transposed transition matrix to the first two rows of `out`."""
    for j in range(0, table.shape[1], LANES):
        store(out, (MATRIX, j), load(table, (MATRIX, j)))
        store(out, (MATRIX + 1, j), swap_pairs(load(table, (MATRIX + 1, j))))
