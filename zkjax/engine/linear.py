"""Small symmetric systems. LAPACK calls cost more than these solves, and do not fuse under `vmap`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from zkjax.distributions.fusion import once

_UNROLL_UP_TO = 4
_BY_VECTOR_UP_TO = 12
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
    if 0 < len(array) <= _UNROLL_UP_TO:
        return sum(array[1:], array[0]) if len(array) > 1 else array[0]
    return array.sum(0)


def inner(left: Array, right: Array) -> Array:
    """`right` may be a single value."""
    if left.size <= _UNROLL_UP_TO:
        return total(left * right)
    return left.sum() * total(right) if right.size == 1 else once(left) @ once(right)


def matvec(matrix: Array, vector: Array) -> Array:
    return total(matrix.T * vector[:, None]) if len(vector) <= _UNROLL_UP_TO else matrix @ vector


def matmul(left: Array, right: Array) -> Array:
    return total(left.T[:, :, None] * right[:, None, :]) if len(right) <= _UNROLL_UP_TO else left @ right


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
    index = jnp.arange(len(matrix))

    def eliminate(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        a, t = state
        ratio = jnp.where(index > j, a[j] / jnp.maximum(jnp.abs(a[j, j]), _PIVOT_FLOOR), 0)
        return a - jnp.outer(ratio, a[j]), t - jnp.outer(ratio, t[j])

    a, t = lax.fori_loop(0, len(matrix), eliminate, (matrix, jnp.eye(len(matrix), dtype=matrix.dtype)))
    return t, diagonal(a)


def diagonal(matrix: Array) -> Array:
    return total(jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, 0))


def factor(matrix: Array, free: Array | None = None) -> Factor:
    """Factor the rows and columns that are `free`; the inverse is 0 in the others."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    if free is not None:
        matrix = jnp.where(free[:, None] & free[None, :], matrix, identity)
    scale = lax.rsqrt(jnp.maximum(jnp.abs(diagonal(matrix)), 1e-300))
    eliminate = _eliminate_scalars if len(matrix) <= _UNROLL_UP_TO else _eliminate_arrays
    t, pivots = once(eliminate(once(matrix * scale[:, None] * scale[None, :])))
    scale = scale if free is None else jnp.where(free, scale, 0)
    root = t * lax.rsqrt(jnp.maximum(jnp.abs(pivots), _PIVOT_FLOOR))[:, None] * scale[None, :]
    return Factor(once(root), pivots.min())


def gram(left: Array | None, right: Array | None, weight: Array) -> Array:
    """The sum over rows of weight left right', where None stands for a column of ones.

    For a few columns, XLA's matrix-vector product is several times faster than its matrix product.
    """
    weight = once(weight)
    if right is None:
        return total(weight)[None, None] if left is None else weighted_sums(left, weight)[:, None]
    if left is None:
        return weighted_sums(right, weight)[None, :]
    if len(weight) <= _UNROLL_UP_TO or not len(right):
        return matmul(left * weight[None], right.T)
    if min(len(left), len(right)) > _BY_VECTOR_UP_TO:
        return (left * weight[None]) @ right.T
    if len(left) > len(right):
        return gram(right, left, weight).T
    return jnp.stack([right @ (weight * column) for column in left])


def weighted_sums(columns: Array, weight: Array) -> Array:
    return matvec(columns, weight) if len(weight) <= _UNROLL_UP_TO else columns @ weight
