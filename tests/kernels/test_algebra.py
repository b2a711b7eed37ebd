"""The products take wider tiles on a processor with AVX-512. The other tests see only this processor's width."""

import subprocess
import sys

import pytest

PRODUCTS_IN_THE_OTHER_WIDTH = """
import numba
import numpy as np
from lagtorch.kernels import simd

simd.STRIPS = 3 - simd.STRIPS
from lagtorch.kernels.algebra import multiply, multiply_twelve_rows, symmetric_product, symmetrise


@numba.njit
def compute(product, tall_product, square, rows, matrix, size):
    multiply(product, rows[: len(product)], matrix, 2.0, True)
    multiply_twelve_rows(tall_product, rows, matrix)
    symmetric_product(square, rows, size, -1.0, True)
    symmetrise(square)


rng = np.random.default_rng(0)
for size, width, height in [(2, 8, 4), (14, 16, 6), (18, 24, 8), (40, 40, 10), (42, 48, 12)]:
    rows = rng.normal(size=(12, width)) * (np.arange(width) < size)
    matrix = rng.normal(size=(width, width))
    product, tall_product, square = np.ones((height, width)), np.ones((12, width)), np.eye(width)
    compute(product, tall_product, square, rows, matrix, size)
    np.testing.assert_allclose(product, 1 + 2 * rows[:height] @ matrix, atol=1e-12)
    np.testing.assert_allclose(tall_product, rows @ matrix, atol=1e-12)
    np.testing.assert_allclose(square, np.eye(width) - rows.T @ rows, atol=1e-12)
"""


@pytest.mark.slow
def test_products_in_tiles_of_the_other_width_are_those_of_numpy():
    result = subprocess.run(
        [sys.executable, "-c", PRODUCTS_IN_THE_OTHER_WIDTH], capture_output=True, text=True, check=False
    )
    assert result.returncode == 0, result.stderr
