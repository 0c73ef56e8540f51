"""Weighted sums over rows, which are most of a regression's cost.

Where XLA vectorises a sum with many results, one sweep keeps them all in registers and stores no product.
Elsewhere, as on a GPU, matrix products are faster.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from zkjax.distributions.fusion import once, sums_vectorise, sweep
from zkjax.engine.linear import UNROLL_UP_TO, inner, matmul, matvec, total

_BY_VECTOR_UP_TO = 12
# Columns are cut into at most this many runs, so that their products still fit in the registers.
_RUNS = 6
# With more columns a sweep leaves the cache, and a matrix product does not.
_LONGEST_RUN = 10
# The time to compile a sweep grows faster than its number of sums.
_MOST_SUMS = 96


def weighted_totals(weight: Array, columns: Sequence[Array]) -> list[Array]:
    """A column may be a single value."""
    if sums_vectorise() and weight.size > UNROLL_UP_TO and len(columns):
        return sweep([weight * column for column in columns], 0)
    return [inner(weight, column.astype(weight.dtype)) for column in columns]


class Product(NamedTuple):
    """The sum over rows of weight left right', where None stands for a column of ones."""

    left: Array | None
    right: Array | None
    weight: Array


def _by_matrix_products(left: Array | None, right: Array | None, weight: Array) -> Array:
    if right is None:
        return total(weight)[None, None] if left is None else matvec(left, weight)[:, None]
    if left is None:
        return matvec(right, weight)[None, :]
    if len(weight) <= UNROLL_UP_TO or not len(right) or min(len(left), len(right)) > _BY_VECTOR_UP_TO:
        return matmul(left * weight[None], right.T)
    if len(left) > len(right):
        return _by_matrix_products(right, left, weight).T
    # For a few columns, XLA's matrix-vector product is several times faster than its matrix product.
    return jnp.stack([right @ (weight * column) for column in left])


def _run_length(columns: Array | None) -> int:
    return 1 if columns is None else -(-len(columns) // _RUNS)


def _runs(columns: Array) -> tuple[list[Array], np.ndarray, np.ndarray]:
    """Equal runs of columns, the last of which may overlap; and each column's run and its place there."""
    size, index = _run_length(columns), np.arange(len(columns))
    starts = np.minimum(index[::size], len(columns) - size)
    return [lax.slice_in_dim(columns, s, s + size) for s in starts], index // size, index - starts[index // size]


def _summands(product: Product) -> tuple[list[Array], np.ndarray]:
    """The summands of each block of the result, and where each entry lies among the blocks' sums."""
    ones = jnp.ones_like(product.weight)[None]
    left, right = (ones if side is None else side for side in product[:2])
    (lefts, s, i), (rights, t, j) = _runs(left), _runs(right)
    wanted = np.ones((len(lefts), len(rights)), bool)
    wanted = np.triu(wanted) if left is right else wanted
    summands = [(lefts[a] * product.weight[None])[:, None] * rights[b][None] for a, b in np.argwhere(wanted)]
    block = np.cumsum(wanted).reshape(wanted.shape)[s[:, None], t] - 1
    index = (block * len(lefts[0]) + i[:, None]) * len(rights[0]) + j
    return summands, np.triu(index) + np.triu(index, 1).T if left is right else index


def _swept(products: list[Product]) -> list[Array]:
    summands, indexes = zip(*map(_summands, products))
    flat = [summand for own in summands for summand in own]
    swept = [sweep(flat[start : start + _MOST_SUMS], 2) for start in range(0, len(flat), _MOST_SUMS)]
    sums = once(jnp.concatenate([jnp.stack(own) for own in swept]).ravel())
    starts = np.cumsum([0, *map(len, summands)]) * math.prod(flat[0].shape[:2])
    return [
        sums.at[start + index].get(mode="promise_in_bounds", wrap_negative_indices=False)
        for start, index in zip(starts, indexes)
    ]


def grams(products: Mapping[Any, Product]) -> dict[Any, Array]:
    """Products that are asked for together share their sweep, and the work on each row that leads up to it."""
    results, by_shape = {}, defaultdict[tuple[int, int], dict[Any, Product]](dict)
    for key, (left, right, weight) in products.items():
        shape = _run_length(left), _run_length(right)
        if sums_vectorise() and len(weight) > UNROLL_UP_TO and 0 < min(shape) <= max(shape) <= _LONGEST_RUN:
            by_shape[shape][key] = Product(left, right, weight if shape == (1, 1) else once(weight))
        else:
            results[key] = _by_matrix_products(left, right, once(weight))
    for group in by_shape.values():
        results |= zip(group, _swept(list(group.values())))
    return results


def gram(left: Array | None, right: Array | None, weight: Array) -> Array:
    return grams({0: Product(left, right, weight)})[0]
