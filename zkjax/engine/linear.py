"""Small symmetric systems. LAPACK calls cost more than these solves, and do not fuse under `vmap`."""

import operator
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from zkjax.distributions.fusion import once, sums_vectorise, sweep

UNROLL_UP_TO = 4
_PIVOT_FLOOR = 1e-14


class Factor(NamedTuple):
    root: Array
    """Lower triangular, with root' root the inverse. Negative pivots count as positive, so it always exists."""
    pivot: Array
    """The smallest pivot at unit diagonal: near 0 if the matrix is singular, negative if it is indefinite."""

    def solve(self, vector: Array) -> Array:
        return matvec(self.root.T, matvec(self.root, vector))

    def inverse(self) -> Array:
        return matmul(self.root.T, self.root)


def total(array: Array) -> Array:
    """The sum over the first axis. A short one is unrolled, which XLA fuses into the loop over datasets."""
    if array.ndim == 0:
        return array
    if 0 < len(array) <= UNROLL_UP_TO:
        return sum(array[1:], array[0]) if len(array) > 1 else array[0]
    return array.sum(0)


def inner(left: Array, right: Array) -> Array:
    """`right` may be a single value."""
    if left.size <= UNROLL_UP_TO:
        return total(left * right)
    if sums_vectorise():
        return sweep([left * right], 0)[0]
    return left.sum() * total(right) if right.size == 1 else once(left) @ once(right)


def matvec(matrix: Array, vector: Array) -> Array:
    if 0 < len(vector) <= UNROLL_UP_TO:
        return reduce(operator.add, (matrix[:, k] * vector[k] for k in range(len(vector))))
    return matrix @ vector


def matmul(left: Array, right: Array) -> Array:
    if 0 < len(right) <= UNROLL_UP_TO:
        return reduce(operator.add, (left[:, k, None] * right[None, k] for k in range(len(right))))
    return left @ right


def _eliminate_scalars(matrix: Array) -> tuple[Array, Array]:
    size = len(matrix)
    a = [[matrix[i, j] for j in range(size)] for i in range(size)]
    t: list[list[Any]] = [[float(i == j) for j in range(size)] for i in range(size)]
    for j in range(size):
        for i in range(j + 1, size):
            ratio = a[j][i] / jnp.maximum(jnp.abs(a[j][j]), _PIVOT_FLOOR)
            a[i][i:] = [a[i][k] - ratio * a[j][k] for k in range(i, size)]
            t[i][: j + 1] = [t[i][k] - ratio * t[j][k] for k in range(j + 1)]
    return jnp.array(t, matrix.dtype), jnp.stack([a[j][j] for j in range(size)])


def _eliminate_arrays(matrix: Array) -> tuple[Array, Array]:
    """The same steps, but each row gathers all its updates at once, so that no step rewrites the whole matrix."""
    size = len(matrix)
    index, given = jnp.arange(size), jnp.hstack([matrix, jnp.eye(size, dtype=matrix.dtype)])

    def eliminate(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, pivots = state
        ratio = jnp.where(index < j, rows[:, j] / jnp.maximum(jnp.abs(pivots), _PIVOT_FLOOR), 0)
        row = once(rows[j] - ratio @ rows)
        return lax.dynamic_update_index_in_dim(rows, row, j, 0), jnp.where(index == j, row[j], pivots)

    rows, pivots = lax.fori_loop(0, size, eliminate, (given, jnp.ones_like(matrix[0])))
    return rows[:, size:], pivots


def diagonal(matrix: Array) -> Array:
    if len(matrix) > UNROLL_UP_TO:
        return matrix.ravel()[:: len(matrix) + 1]
    return total(jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, 0))


def factor(matrix: Array, free: Array | None = None) -> Factor:
    """Factor the rows and columns that are `free`; the inverse is 0 in the others."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    if free is not None:
        matrix = jnp.where(free[:, None] & free[None, :], matrix, identity)
    scale = lax.rsqrt(jnp.maximum(jnp.abs(diagonal(matrix)), 1e-300))
    eliminate = _eliminate_scalars if len(matrix) <= UNROLL_UP_TO else _eliminate_arrays
    t, pivots = once(eliminate(once(matrix * scale[:, None] * scale[None, :])))
    scale = scale if free is None else jnp.where(free, scale, 0)
    root = t * lax.rsqrt(jnp.maximum(jnp.abs(pivots), _PIVOT_FLOOR))[:, None] * scale[None, :]
    return Factor(once(root), pivots.min())
