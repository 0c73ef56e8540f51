"""Long rows taken block by block inside a kernel: that stays in cache, and a hard row slows only its own block."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Int, PyTree

from zkjax.runtime.hints import rows_on_accelerator
from zkjax.runtime.padding import BLOCK_ROWS

ByRow = TypeVar("ByRow")
"""A tree of arrays that all have the rows on their last axis."""
Result = TypeVar("Result")


def _length(rows: PyTree) -> int:
    """Return the number of rows."""
    return jax.tree.leaves(rows)[0].shape[-1]


def _block_count(rows: PyTree) -> int:
    """Return how many equal blocks the rows fall into."""
    length = _length(rows)
    most_rows = rows_on_accelerator() or BLOCK_ROWS
    if length <= most_rows:
        return 1
    count = 1
    while length > count * most_rows // 2 and length % (2 * count) == 0:
        count *= 2
    return count


def _block(rows: ByRow, index: int | Int[Array, ""]) -> ByRow:
    """Return one block of the rows."""
    size = _length(rows) // _block_count(rows)
    return jax.tree.map(lambda array: lax.dynamic_slice_in_dim(array, index * size, size, array.ndim - 1), rows)


def sum_over_blocks(function: Callable[[ByRow], Result], rows: ByRow) -> Result:
    """Return `function(rows)`, for a function whose results are sums over the rows."""
    if _block_count(rows) == 1:
        return function(rows)
    traced_once = jax.jit(function)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(traced_once, _block(rows, 0)))

    def add_block(index: Int[Array, ""], sums: Result) -> Result:
        return jax.tree.map(jnp.add, sums, traced_once(_block(rows, index)))

    return lax.fori_loop(0, _block_count(rows), add_block, zeros)


def map_over_blocks(function: Callable[[ByRow], Result], rows: ByRow) -> Result:
    """Return `function(rows)`, for a function whose results have the rows on their last axis."""
    if _block_count(rows) == 1:
        return function(rows)
    by_block = lax.map(lambda index: function(_block(rows, index)), jnp.arange(_block_count(rows)))
    return jax.tree.map(lambda array: jnp.moveaxis(array, 0, -2).reshape(*array.shape[1:-1], -1), by_block)
