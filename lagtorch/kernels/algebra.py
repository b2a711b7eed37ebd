"""Small dense linear algebra on padded arrays: rows in fours, columns in whole vectors."""

import math
from typing import Any

from numpy import ndarray

from lagtorch.kernels.jit import piece
from lagtorch.kernels.simd import LANES, load, rint, store, total, transposed, zeros

_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(9))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(9))


@piece
def cos_sin_of_turns(turns: Any, terms: int) -> tuple[Any, Any]:
    """Cosine and sine of 2 pi `turns`: Taylor series at a quarter of the angle. 5 terms fill float32, 9 float64."""
    angle = (turns - rint(turns)) * (math.pi / 2)
    square = angle * angle
    cos, sin = square * _COSINE[terms - 1] + _COSINE[terms - 2], square * _SINE[terms - 1] + _SINE[terms - 2]
    for k in range(terms - 3, -1, -1):
        cos, sin = cos * square + _COSINE[k], sin * square + _SINE[k]
    sin = sin * angle
    for _ in range(2):
        cos, sin = 1.0 - 2.0 * sin * sin, 2.0 * sin * cos
    return cos, sin


@piece
def dot(a: ndarray, b: ndarray) -> float:
    partial = zeros(a)
    for j in range(0, len(a), LANES):
        partial += load(a, j) * load(b, j)
    return total(partial)


@piece
def add_scaled(out: ndarray, scale: float, a: ndarray) -> None:
    for j in range(0, len(out), LANES):
        store(out, j, load(out, j) + scale * load(a, j))


@piece
def set_scaled(out: ndarray, scale: float, a: ndarray) -> None:
    for j in range(0, len(out), LANES):
        store(out, j, scale * load(a, j))


@piece
def _write_rows(out: ndarray, i: int, j: int, rows: Any, scale: float, add: bool) -> None:
    for k in range(4):
        store(out, (i + k, j), load(out, (i + k, j)) + scale * rows[k] if add else scale * rows[k])


@piece
def multiply(out: ndarray, left: ndarray, right: ndarray, scale: float, add: bool) -> None:
    """out = scale left @ right, or += if `add`. `left` may be a transposed view; `right` sets the inner size."""
    columns = out.shape[1]
    paired = columns - columns % (2 * LANES)
    # Eight independent sums keep two fused multiply-add units busy.
    for j in range(0, paired, 2 * LANES):
        for i in range(0, len(out), 4):
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = zeros(out)
            for k in range(len(right)):
                a, b = load(right, (k, j)), load(right, (k, j + LANES))
                x0, x1, x2, x3 = left[i, k], left[i + 1, k], left[i + 2, k], left[i + 3, k]
                a0, a1, a2, a3 = a0 + x0 * a, a1 + x1 * a, a2 + x2 * a, a3 + x3 * a
                b0, b1, b2, b3 = b0 + x0 * b, b1 + x1 * b, b2 + x2 * b, b3 + x3 * b
            _write_rows(out, i, j, (a0, a1, a2, a3), scale, add)
            _write_rows(out, i, j + LANES, (b0, b1, b2, b3), scale, add)
    if paired < columns:
        for i in range(0, len(out), 4):
            a0 = a1 = a2 = a3 = zeros(out)
            for k in range(len(right)):
                a = load(right, (k, paired))
                a0, a1 = a0 + left[i, k] * a, a1 + left[i + 1, k] * a
                a2, a3 = a2 + left[i + 2, k] * a, a3 + left[i + 3, k] * a
            _write_rows(out, i, paired, (a0, a1, a2, a3), scale, add)


@piece
def _read_tile(matrix: ndarray, i: int, j: int) -> Any:
    upper = load(matrix, (i, j)), load(matrix, (i + 1, j)), load(matrix, (i + 2, j)), load(matrix, (i + 3, j))
    lower = load(matrix, (i + 4, j)), load(matrix, (i + 5, j)), load(matrix, (i + 6, j)), load(matrix, (i + 7, j))
    return upper + lower


@piece
def transpose_into(out: ndarray, matrix: ndarray) -> None:
    for i in range(0, len(matrix), LANES):
        for j in range(0, len(out), LANES):
            tile = transposed(_read_tile(matrix, i, j))
            for k in range(LANES):
                store(out, (j + k, i), tile[k])


@piece
def _write_symmetric_tile(out: ndarray, i: int, j: int, tile: Any) -> None:
    mirrored = transposed(tile)
    for k in range(LANES):
        if i == j:
            store(out, (i + k, j), 0.5 * (tile[k] + mirrored[k]))
        else:
            store(out, (i + k, j), tile[k])
            store(out, (j + k, i), mirrored[k])


@piece
def subtract_gram(out: ndarray, rows: ndarray) -> None:
    """out -= rows' rows, for a symmetric `out`. Half the tiles are computed, and the result is exactly symmetric."""
    for i in range(0, len(out), LANES):
        for j in range(0, i + 1, LANES):
            a0, a1, a2, a3, a4, a5, a6, a7 = _read_tile(out, i, j)
            for k in range(len(rows)):
                b, x = load(rows, (k, j)), rows[k, i:]
                a0, a1, a2, a3 = a0 - x[0] * b, a1 - x[1] * b, a2 - x[2] * b, a3 - x[3] * b
                a4, a5, a6, a7 = a4 - x[4] * b, a5 - x[5] * b, a6 - x[6] * b, a7 - x[7] * b
            _write_symmetric_tile(out, i, j, (a0, a1, a2, a3, a4, a5, a6, a7))
