"""Small dense linear algebra on padded arrays: rows in fours, columns in whole vectors."""

import math

from numpy import ndarray
from numpy import uint64 as unsigned  # numba tests a signed index for being negative

from lagtorch.kernels.jit import piece
from lagtorch.kernels.simd import LANES, Lanes, load, load_two_columns, rint, store, total, zeros

_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(9))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(9))

Tile = tuple[Lanes, ...]  # the same columns of several rows


@piece
def cos_sin_of_turns(turns: Lanes, terms: int) -> tuple[Lanes, Lanes]:
    """Return the cosine and sine of `2 pi turns`.

    A Taylor series gives them at a quarter of the angle, which is then doubled twice. 5 `terms` fill float32, and 9
    fill float64.
    """
    angle = (turns - rint(turns)) * (math.pi / 2)
    square = angle * angle
    cos = square * _COSINE[terms - 1] + _COSINE[terms - 2]
    sin = square * _SINE[terms - 1] + _SINE[terms - 2]
    for k in range(terms - 3, -1, -1):
        cos = cos * square + _COSINE[k]
        sin = sin * square + _SINE[k]
    sin = sin * angle
    for _ in range(2):
        cos, sin = 1.0 - 2.0 * sin * sin, 2.0 * sin * cos
    return cos, sin


@piece
def dot(a: ndarray, b: ndarray) -> float:
    """Return `a @ b` for two vectors."""
    partial = zeros(a)
    for j in range(0, len(a), LANES):
        partial += load(a, j) * load(b, j)
    return total(partial)


@piece
def four_dots(rows: ndarray, first: int, vector: ndarray) -> tuple[float, ...]:
    """Return `rows[first : first + 4] @ vector`. One sum at a time would keep the processor waiting for each term."""
    a0 = a1 = a2 = a3 = zeros(vector)
    for j in range(0, len(vector), LANES):
        entries = load(vector, j)
        a0 += load(rows, (first, j)) * entries
        a1 += load(rows, (first + 1, j)) * entries
        a2 += load(rows, (first + 2, j)) * entries
        a3 += load(rows, (first + 3, j)) * entries
    return total(a0), total(a1), total(a2), total(a3)


@piece
def add_scaled(out: ndarray, scale: float, a: ndarray) -> None:
    """Add `scale a` to the vector `out`."""
    for j in range(0, len(out), LANES):
        store(out, j, load(out, j) + scale * load(a, j))


@piece
def set_scaled(out: ndarray, scale: float, a: ndarray) -> None:
    """Set the vector `out` to `scale a`."""
    for j in range(0, len(out), LANES):
        store(out, j, scale * load(a, j))


@piece
def _four_rows(left: ndarray, right: ndarray, i: int, j: int) -> Tile:
    """Return four rows of `left @ right` from row i, for one vector of columns from column j."""
    a0 = a1 = a2 = a3 = zeros(right)
    for k in range(len(right)):
        entries = load(right, (k, j))
        a0 += left[unsigned(i), k] * entries
        a1 += left[unsigned(i + 1), k] * entries
        a2 += left[unsigned(i + 2), k] * entries
        a3 += left[unsigned(i + 3), k] * entries
    return a0, a1, a2, a3


@piece
def _six_rows(left: ndarray, right: ndarray, i: int, j: int) -> Tile:
    """Return six such rows. Their sums fill 12 of AVX2's 16 registers, and keep both multiply-add units busy."""
    a0 = a1 = a2 = a3 = a4 = a5 = zeros(right)
    for k in range(len(right)):
        entries = load(right, (k, j))
        a0 += left[unsigned(i), k] * entries
        a1 += left[unsigned(i + 1), k] * entries
        a2 += left[unsigned(i + 2), k] * entries
        a3 += left[unsigned(i + 3), k] * entries
        a4 += left[unsigned(i + 4), k] * entries
        a5 += left[unsigned(i + 5), k] * entries
    return a0, a1, a2, a3, a4, a5


@piece
def _write_tile(out: ndarray, i: int, j: int, tile: Tile, scale: float, add: bool) -> None:
    for k in range(len(tile)):
        store(out, (i + k, j), load(out, (i + k, j)) + scale * tile[k] if add else scale * tile[k])


@piece
def multiply(out: ndarray, left: ndarray, right: ndarray, scale: float, add: bool) -> None:
    """Set `out = scale left @ right`, or add that to it.

    `out` has an even number of rows, and at least four. `left` may be transposed, and `right` sets the inner size.
    """
    in_fours = 4 * (len(out) % 3)  # which leaves a multiple of six
    for j in range(0, out.shape[1], LANES):
        for i in range(0, in_fours, 4):
            _write_tile(out, i, j, _four_rows(left, right, i, j), scale, add)
        for i in range(in_fours, len(out), 6):
            _write_tile(out, i, j, _six_rows(left, right, i, j), scale, add)


@piece
def add_to_four_rows(out: ndarray, first: int, left: ndarray, right: ndarray, scale: float) -> None:
    """Add `scale left[:4] @ right` to `out[first : first + 4]`."""
    for j in range(0, out.shape[1], LANES):
        _write_tile(out, first, j, _four_rows(left, right, 0, j), scale, True)


@piece
def _mirror_square(matrix: ndarray, i: int, j: int) -> None:
    """Copy the square of `LANES` rows and columns from (i, j) to (j, i), transposed."""
    for k in range(0, LANES, 2):
        first, second = load_two_columns(matrix, (i, j + k))
        store(matrix, (j + k, i), first)
        store(matrix, (j + k + 1, i), second)


@piece
def subtract_gram(out: ndarray, rows: ndarray) -> None:
    """Subtract `rows' rows` from a symmetric `out`.

    The squares above the diagonal are copied from those below, which halves the work.
    """
    for i in range(0, len(out), LANES):
        for j in range(0, i + 1, LANES):
            for half in range(i, i + LANES, 4):
                _write_tile(out, half, j, _four_rows(rows.T, rows, half, j), -1.0, True)
        for j in range(0, i, LANES):
            _mirror_square(out, i, j)


@piece
def symmetrise(matrix: ndarray) -> None:
    """Mirror the squares on the diagonal too, so that rounding errors cannot build up there."""
    for i in range(0, len(matrix), LANES):
        for j in range(1, LANES):
            for k in range(j):
                matrix[unsigned(i + k), unsigned(i + j)] = matrix[unsigned(i + j), unsigned(i + k)]
