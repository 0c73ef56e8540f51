"""Sums over rows and small systems of equations, against NumPy."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import quickly

from zkjax.runtime.compiled.compiling import Effort, compile_at
from zkjax.runtime.linear import factor
from zkjax.runtime.sums import Product, grams

FACTOR = quickly(lambda matrix, free: (factor(matrix, free).inverse(), factor(matrix, free).pivot))


@pytest.mark.parametrize("widths", [(1, 3), (6, 7), (13, 31), (2, 70)])
def test_sums_over_rows_equal_matrix_products(widths, x64):
    rng = np.random.default_rng(0)
    (a, b), weight = (rng.normal(size=(2, width, 203)) for width in widths), rng.normal(size=(2, 203))
    pairs = [(i, j) for i in range(3) for j in range(3)]

    def all_products(a, b, weight):
        sides = (a, b, None)
        return grams({(i, j): Product(sides[i], sides[j], weight) for i, j in pairs})

    found = compile_at(Effort.BALANCED, jax.vmap(all_products), a, b, weight)(a, b, weight)
    sides = (a, b, np.ones((2, 1, 203)))
    for i, j in pairs:
        expected = np.einsum("bin,bjn,bn->bij", sides[i], sides[j], weight)
        np.testing.assert_allclose(found[i, j], expected, rtol=0, atol=1e-12, strict=True)


@given(st.sampled_from([3, 5, 21]), st.integers(0, 2**32))
def test_a_factor_inverts_the_free_block_and_tells_a_maximum_from_a_ridge_or_saddle(size, seed):
    rng = np.random.default_rng(seed)
    columns, free = rng.normal(size=(size, 3 * size)), np.append(rng.random(size - 2) < 0.8, [True, True])
    matrix, expected = columns @ columns.T, np.zeros((size, size))
    expected[np.ix_(free, free)] = np.linalg.inv(matrix[np.ix_(free, free)])
    columns[-1] = 3 * columns[-2]
    ridge = columns @ columns.T
    with jax.enable_x64(True):
        inverse, pivot = map(np.asarray, FACTOR(matrix, free))
        assert abs(FACTOR(ridge, free)[1]) < 1e-13
        assert FACTOR(ridge - np.diag(np.arange(size) == size - 1), free)[1] < -1e-5
    assert pivot > 1e-5
    np.testing.assert_allclose(inverse, expected, rtol=0, atol=1e-12)
