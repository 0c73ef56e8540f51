"""Small products and symmetric systems. LAPACK calls cost more than these, and do not fuse under `vmap`."""

import operator
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int, Real

from zkjax.runtime.hints import compute_once, fused_sums, rows_on_accelerator, sums_vectorise

UNROLL_UP_TO = 4
"""Sums this short are written out term by term, which XLA fuses into the loop over datasets."""
_PIVOTS_IN_A_TURN = 16
_PIVOT_FLOOR = 1e-14
_DEFINITE_ABOVE = 1e-13


def total(array: Real[Array, "..."]) -> Real[Array, "..."]:
    """Return the sum over the first axis; a scalar is its own sum."""
    if array.ndim == 0:
        return array
    if len(array) == 1:
        return array[0]
    if 0 < len(array) <= UNROLL_UP_TO:
        return sum(array[1:], array[0])
    return array.sum(0)


def inner(left: Float[Array, "*#size"], right: Float[Array, "*#size"]) -> Float[Array, ""]:
    """Return the inner product of two vectors. `right` may be a single value."""
    if left.size <= UNROLL_UP_TO:
        return total(left * right)
    if sums_vectorise():
        return fused_sums([left * right], 0)[0]
    if right.size == 1:
        return left.sum() * total(right)
    return compute_once(left) @ compute_once(right)


def matvec(matrix: Float[Array, "m n"], vector: Float[Array, " n"]) -> Float[Array, " m"]:
    """Return `matrix @ vector`."""
    if 0 < len(vector) <= UNROLL_UP_TO:
        return reduce(operator.add, (matrix[:, k] * vector[k] for k in range(len(vector))))
    return matrix @ vector


def matmul(left: Float[Array, "m k"], right: Float[Array, "k n"]) -> Float[Array, "m n"]:
    """Return `left @ right`."""
    if 0 < len(right) <= UNROLL_UP_TO:
        return reduce(operator.add, (left[:, k, None] * right[None, k] for k in range(len(right))))
    return left @ right


def diagonal(matrix: Float[Array, "n n"]) -> Float[Array, " n"]:
    """Return the diagonal, without the gather that `jnp.diag` compiles to."""
    if len(matrix) > UNROLL_UP_TO:
        return matrix.ravel()[:: len(matrix) + 1]
    return total(jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, 0))


class Factor(NamedTuple):
    """The inverse Cholesky factor of a symmetric matrix. Negative pivots count as positive, so it always exists."""

    inverse_root: Float[Array, "n n"]
    """The lower triangular R for which R'R is the inverse."""
    pivot: Float[Array, ""]
    """The smallest pivot at unit diagonal: near 0 if the matrix is singular, negative if it is indefinite."""

    def solve(self, vector: Float[Array, " n"]) -> Float[Array, " n"]:
        """Return the inverse times `vector`."""
        return matvec(self.inverse_root.T, matvec(self.inverse_root, vector))

    def inverse(self) -> Float[Array, "n n"]:
        """Return the inverse."""
        return matmul(self.inverse_root.T, self.inverse_root)

    def inverse_diagonal(self) -> Float[Array, " n"]:
        """Return the diagonal of the inverse."""
        return total(self.inverse_root**2)


def _eliminate_scalars(matrix: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, " n"]]:
    """Return the row operations of Gaussian elimination, as a triangular matrix, and the pivots."""
    size = len(matrix)
    entries = [[matrix[i, j] for j in range(size)] for i in range(size)]
    operations: list[list[Array | float]] = [[float(i == j) for j in range(size)] for i in range(size)]
    for j in range(size):
        for i in range(j + 1, size):
            ratio = entries[j][i] / jnp.maximum(jnp.abs(entries[j][j]), _PIVOT_FLOOR)
            entries[i][i:] = [entries[i][k] - ratio * entries[j][k] for k in range(i, size)]
            operations[i][: j + 1] = [operations[i][k] - ratio * operations[j][k] for k in range(j + 1)]
    return jnp.array(operations, matrix.dtype), jnp.stack([entries[j][j] for j in range(size)])


def _at(array: Float[Array, "..."], position: Int[Array, ""], axis: int = 0) -> Float[Array, "..."]:
    """Return one slice along an axis, without the steps that would allow for a negative position."""
    return lax.dynamic_index_in_dim(array, position, axis, keepdims=False, allow_negative_indices=False)


def _eliminate_arrays(matrix: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, " n"]]:
    """Return the same as `_eliminate_scalars`, by a loop in which each row gathers all its updates at once."""
    size = len(matrix)
    index = jnp.arange(size)
    augmented = jnp.hstack([matrix, jnp.eye(size, dtype=matrix.dtype)])

    def eliminate(j: Int[Array, ""], state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, pivots = state
        ratio = jnp.where(index < j, _at(rows, j, axis=1) / jnp.maximum(jnp.abs(pivots), _PIVOT_FLOOR), 0)
        row = compute_once(_at(rows, j) - ratio @ rows)
        rows = lax.dynamic_update_index_in_dim(rows, row, j, 0, allow_negative_indices=False)
        return rows, jnp.where(index == j, _at(row, j), pivots)

    rows, pivots = lax.fori_loop(0, size, eliminate, (augmented, jnp.ones_like(matrix[0])))
    return rows[:, size:], pivots


def _eliminate_at_once(matrix: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, " n"]]:
    """Return the same as `_eliminate_scalars`. Each pivot updates all later rows, in one launch of an accelerator."""
    size = len(matrix)
    index = jnp.arange(size)

    def eliminate(j: Int[Array, ""], rows: Array) -> Array:
        row = _at(rows, j)
        ratio = row[:size] / jnp.maximum(jnp.abs(_at(row, j)), _PIVOT_FLOOR)
        return jnp.where((index > j)[:, None], rows - ratio[:, None] * row[None], rows)

    augmented = jnp.hstack([matrix, jnp.eye(size, dtype=matrix.dtype)])
    rows = lax.fori_loop(0, size - 1, eliminate, augmented, unroll=_PIVOTS_IN_A_TURN)
    return rows[:, size:], diagonal(rows[:, :size])


def factor(matrix: Float[Array, "n n"], free: Bool[Array, " n"] | None = None) -> Factor:
    """Return the factor of the rows and columns that are `free`; the inverse is 0 in the others."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    if free is not None:
        matrix = jnp.where(free[:, None] & free[None, :], matrix, identity)
    scale = lax.rsqrt(jnp.maximum(jnp.abs(diagonal(matrix)), 1e-300))
    with_unit_diagonal = compute_once(matrix * scale[:, None] * scale[None, :])
    eliminate = _eliminate_at_once if rows_on_accelerator() else _eliminate_arrays
    if len(matrix) <= UNROLL_UP_TO:
        eliminate = _eliminate_scalars
    operations, pivots = compute_once(eliminate(with_unit_diagonal))
    if free is not None:
        scale = jnp.where(free, scale, 0)
    inverse_root = operations * lax.rsqrt(jnp.maximum(jnp.abs(pivots), _PIVOT_FLOOR))[:, None] * scale[None, :]
    return Factor(compute_once(inverse_root), pivots.min())


def definite_inverse(matrix: Float[Array, "n n"], free: Bool[Array, " n"]) -> Float[Array, "n n"]:
    """Return the inverse of the `free` rows and columns, with 0 in the others; NaN unless it is positive definite."""
    factored = factor(matrix, free)
    return jnp.where(factored.pivot > _DEFINITE_ABOVE, factored.inverse(), jnp.nan)
