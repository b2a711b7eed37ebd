"""Small dense linear algebra on padded arrays: rows in fours, columns in whole vectors."""

import math
from collections.abc import Callable

from numba.cpython.unsafe.tuple import tuple_setitem
from numpy import ndarray
from numpy import uint64 as unsigned  # numba tests a signed index for being negative

from lagtorch.kernels.jit import piece
from lagtorch.kernels.simd import (
    LANES,
    STRIPS,
    Lanes,
    load,
    product_tiles,
    rint,
    store,
    total,
    totals,
    transposed,
    zeros,
)

_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(9))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(9))

# The rows of a tile, for which the registers have room.
_TALLEST = 6 * STRIPS
_SYMMETRIC_HEIGHT = 4 * STRIPS  # a tile must be of this height to be transposed

Tile = tuple[Lanes, ...]  # the same columns of several rows
_with_row: Callable[..., Tile] = tuple_setitem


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
def four_dots(matrix: ndarray, first: int, vector: ndarray) -> Lanes:
    """Return `matrix[first : first + 4] @ vector`. One sum at a time would keep the processor waiting."""
    a0 = a1 = a2 = a3 = zeros(vector)
    for j in range(0, len(vector), LANES):
        entries = load(vector, j)
        a0 += load(matrix, (first, j)) * entries
        a1 += load(matrix, (first + 1, j)) * entries
        a2 += load(matrix, (first + 2, j)) * entries
        a3 += load(matrix, (first + 3, j)) * entries
    return totals((a0, a1, a2, a3))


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
def load_four_rows(matrix: ndarray, i: int, j: int) -> Tile:
    """Return four rows from row i, for one vector of columns from column j."""
    return load(matrix, (i, j)), load(matrix, (i + 1, j)), load(matrix, (i + 2, j)), load(matrix, (i + 3, j))


@piece
def store_transposed(out: ndarray, i: int, j: int, tile: Tile) -> None:
    """Write the columns of a tile as rows of `out`, from row i and column j."""
    columns = transposed(tile)
    for k in range(LANES):
        store(out, (i + k, j), columns[k])


@piece
def _write_tile(out: ndarray, i: int, j: int, tile: Tile, scale: float, add: bool) -> Tile:
    """Write `scale tile` to `out` from row i and column j, or add it. Returns what now stands there."""
    for k in range(len(tile)):
        entries = load(out, (i + k, j)) + scale * tile[k] if add else scale * tile[k]
        store(out, (i + k, j), entries)
        tile = _with_row(tile, k, entries)
    return tile


@piece
def _write_tiles(out: ndarray, i: int, j: int, tiles: tuple[Tile, ...], scale: float, add: bool) -> None:
    _write_tile(out, i, j, tiles[0], scale, add)
    if STRIPS > 1 and j + LANES < out.shape[1]:
        _write_tile(out, i, j + LANES, tiles[-1], scale, add)


@piece
def multiply(out: ndarray, left: ndarray, right: ndarray, scale: float, add: bool) -> None:
    """Set `out = scale left @ right`, or add that to it.

    `out` has an even number of rows, and at least four. `left` may be transposed, and `right` sets the inner size.
    """
    in_fours = 4 * (len(out) % 3)  # which leaves a multiple of six
    for j in range(0, out.shape[1], STRIPS * LANES):
        for i in range(0, in_fours, 4):
            _write_tiles(out, i, j, product_tiles(left, right, (i, j), 4), scale, add)
        for i in range(in_fours, len(out), 6):
            _write_tiles(out, i, j, product_tiles(left, right, (i, j), 6), scale, add)


@piece
def multiply_twelve_rows(out: ndarray, left: ndarray, right: ndarray) -> None:
    """Set `out = left @ right`, in the tallest tiles that fit in the registers. A large `right` is read less often."""
    for j in range(0, out.shape[1], STRIPS * LANES):
        for i in range(0, 12, _TALLEST):
            _write_tiles(out, i, j, product_tiles(left, right, (i, j), _TALLEST), 1.0, False)


@piece
def add_to_four_rows(out: ndarray, first: int, left: ndarray, right: ndarray, scale: float) -> None:
    """Add `scale left[:4] @ right` to `out[first : first + 4]`."""
    for j in range(0, out.shape[1], STRIPS * LANES):
        _write_tiles(out, first, j, product_tiles(left, right, (0, j), 4), scale, True)


@piece
def _write_mirrored(out: ndarray, i: int, j: int, tile: Tile, scale: float, add: bool) -> None:
    written = _write_tile(out, i, j, tile, scale, add)
    if j + LANES <= i:
        store_transposed(out, j, i, written)


@piece
def symmetric_product(out: ndarray, factor: ndarray, size: int, scale: float, add: bool) -> None:
    """Set the first `size` rows and columns of a symmetric `out` to `scale factor' factor`, or add that to them.

    This is the symmetric rank-k update, `syrk` in BLAS. The blocks above the diagonal are copied from those below,
    which halves the work.
    """
    for i in range(0, size, _SYMMETRIC_HEIGHT):
        for j in range(0, i + 1, STRIPS * LANES):
            tiles = product_tiles(factor.T, factor, (i, j), _SYMMETRIC_HEIGHT)
            _write_mirrored(out, i, j, tiles[0], scale, add)
            if STRIPS > 1 and j + LANES <= i:
                _write_mirrored(out, i, j + LANES, tiles[-1], scale, add)


@piece
def symmetrise(matrix: ndarray) -> None:
    """Mirror the blocks on the diagonal too, so that rounding errors cannot build up there."""
    for i in range(0, len(matrix), LANES):
        for j in range(1, LANES):
            for k in range(j):
                matrix[unsigned(i + k), unsigned(i + j)] = matrix[unsigned(i + j), unsigned(i + k)]


@piece
def add_to(array: ndarray, index: int | tuple[int, ...], value: Lanes) -> None:
    """Add a vector to the one that `load` finds at this index."""
    store(array, index, load(array, index) + value)


@piece
def copy_vectors(source: ndarray, target: ndarray) -> None:
    """Fill `target`, whose size is a whole number of vectors, from `source`."""
    for at in range(0, target.size, LANES):
        store(target, at, load(source, at))


@piece
def transposed_square(source: ndarray, at: int, stride: int) -> tuple[Lanes, ...]:
    """Load `LANES` vectors that lie `stride` numbers apart, and exchange their lanes with their order."""
    return transposed(
        (
            load(source, at),
            load(source, at + stride),
            load(source, at + 2 * stride),
            load(source, at + 3 * stride),
            load(source, at + 4 * stride),
            load(source, at + 5 * stride),
            load(source, at + 6 * stride),
            load(source, at + 7 * stride),
        )
    )
