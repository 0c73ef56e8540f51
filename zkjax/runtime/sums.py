"""Weighted sums over rows of the products of columns, such as X'WX, and sums by group.

Where XLA vectorises a sum with many results, one fused loop keeps them all in registers and stores no product.
Elsewhere, as on a GPU, matrix products are faster.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, Shaped

from zkjax.runtime.hints import compute_once, fused_sums, is_compiled_for_cpu, rows_on_accelerator, sums_vectorise
from zkjax.runtime.linear import UNROLL_UP_TO, inner, matmul, matvec, total

Key = TypeVar("Key", bound=Hashable)

_BY_VECTOR_UP_TO = 12
# Columns are cut into at most this many runs, so that their products still fit in the registers.
_RUNS = 6
# With more columns a fused loop leaves the cache, and a matrix product does not.
_LONGEST_RUN = 10
# The time to compile a fused loop grows faster than its number of sums.
_MOST_SUMS = 96
_GROUPS_AT_ONCE = 8


def weighted_totals(weight: Float[Array, "*rows"], columns: Sequence[Shaped[Array, "..."]]) -> list[Float[Array, ""]]:
    """Return the weighted sum of each column. A column may be a single value."""
    if sums_vectorise() and weight.size > UNROLL_UP_TO and len(columns):
        return fused_sums([weight * column for column in columns], 0)
    return [inner(weight, column.astype(weight.dtype)) for column in columns]


class Product(NamedTuple):
    """A request for the sum over rows of weight times left times right', where None stands for a column of ones."""

    left: Float[Array, "left rows"] | None
    right: Float[Array, "right rows"] | None
    weight: Float[Array, " rows"]


def _by_matrix_products(product: Product) -> Float[Array, "left right"]:
    """Return one product's sum, by whichever of XLA's dense products is fastest for its shape."""
    left, right, weight = product
    if right is None:
        return total(weight)[None, None] if left is None else matvec(left, weight)[:, None]
    if left is None:
        return matvec(right, weight)[None, :]
    if len(weight) <= UNROLL_UP_TO or not len(right) or min(len(left), len(right)) > _BY_VECTOR_UP_TO:
        return matmul(left * weight[None], right.T)
    if not is_compiled_for_cpu():
        return (left * weight[None]) @ right.T
    if len(left) > len(right):
        return _by_matrix_products(Product(right, left, weight)).T
    # For a few columns, XLA's matrix-vector product is several times faster than its matrix product.
    return jnp.stack([right @ (weight * column) for column in left])


def _run_length(columns: Float[Array, "columns rows"] | None) -> int:
    """Return how many columns go into each run."""
    return 1 if columns is None else -(-len(columns) // _RUNS)


class _Runs(NamedTuple):
    """Columns cut into runs of equal length, the last of which may overlap the one before."""

    runs: list[Float[Array, "length rows"]]
    run_of: Int[np.ndarray, " columns"]
    place_in_run: Int[np.ndarray, " columns"]


def _cut_into_runs(columns: Float[Array, "columns rows"]) -> _Runs:
    """Return the runs of these columns."""
    length = _run_length(columns)
    index = np.arange(len(columns))
    starts = np.minimum(index[::length], len(columns) - length)
    runs = [lax.slice_in_dim(columns, start, start + length) for start in starts]
    run_of = index // length
    return _Runs(runs, run_of, index - starts[run_of])


def _summands(product: Product) -> tuple[list[Float[Array, "_ _ rows"]], Int[np.ndarray, "left right"]]:
    """Return the summands of each block of a product's sum, and where each entry lies among the blocks' flat sums.

    A block pairs a run of left columns with a run of right ones. A symmetric product needs only the upper blocks.
    """
    ones = jnp.ones_like(product.weight)[None]
    left = _cut_into_runs(ones if product.left is None else product.left)
    right = _cut_into_runs(ones if product.right is None else product.right)
    symmetric = product.left is product.right
    wanted = np.ones((len(left.runs), len(right.runs)), bool)
    if symmetric:
        wanted = np.triu(wanted)
    summands = [(left.runs[i] * product.weight[None])[:, None] * right.runs[j][None] for i, j in np.argwhere(wanted)]

    block_number = np.cumsum(wanted).reshape(wanted.shape) - 1
    block = block_number[left.run_of[:, None], right.run_of]
    index = (block * len(left.runs[0]) + left.place_in_run[:, None]) * len(right.runs[0]) + right.place_in_run
    if symmetric:
        index = np.triu(index) + np.triu(index, 1).T
    return summands, index


def _by_fused_sums(products: list[Product]) -> list[Float[Array, "_left _right"]]:
    """Return the sums of products whose runs have the same lengths, from as few loops as possible."""
    summands_by_product, indexes = zip(*map(_summands, products))
    summands = [summand for of_product in summands_by_product for summand in of_product]
    loops = [fused_sums(summands[start : start + _MOST_SUMS], 2) for start in range(0, len(summands), _MOST_SUMS)]
    flat_sums = compute_once(jnp.concatenate([jnp.stack(sums) for sums in loops]).ravel())
    block_size = math.prod(summands[0].shape[:2])
    starts = np.cumsum([0, *map(len, summands_by_product)]) * block_size
    return [
        flat_sums.at[start + index].get(mode="promise_in_bounds", wrap_negative_indices=False)
        for start, index in zip(starts, indexes)
    ]


def grams(products: Mapping[Key, Product]) -> dict[Key, Float[Array, "_left _right"]]:
    """Return each product's sum. Those asked for together share a loop, and the work on each row that leads to it."""
    results = {}
    by_run_lengths = defaultdict[tuple[int, int], dict[Key, Product]](dict)
    for key, product in products.items():
        lengths = (_run_length(product.left), _run_length(product.right))
        fuses = sums_vectorise() and len(product.weight) > UNROLL_UP_TO
        fuses = fuses and min(lengths) > 0 and max(lengths) <= _LONGEST_RUN
        # Only a loop over single columns reads each weight just once.
        if not (fuses and lengths == (1, 1)):
            product = product._replace(weight=compute_once(product.weight))
        if fuses:
            by_run_lengths[lengths][key] = product
        else:
            results[key] = _by_matrix_products(product)
    for group in by_run_lengths.values():
        results.update(zip(group, _by_fused_sums(list(group.values()))))
    return results


def symmetric_from_blocks(upper: Mapping[tuple[int, int], Array], blocks: int) -> Float[Array, "size size"]:
    """Return the symmetric matrix that has these blocks in its upper triangle, by their row and column."""
    positions = range(blocks)
    return jnp.block([[upper[i, j] if i <= j else upper[j, i].T for j in positions] for i in positions])


def gram(
    left: Float[Array, "left rows"] | None, right: Float[Array, "right rows"] | None, weight: Float[Array, " rows"]
) -> Float[Array, "left right"]:
    """Return the sum of one `Product`."""
    return grams({0: Product(left, right, weight)})[0]


def sums_by_group(
    values: Float[Array, "*rest rows"], group: Int[Array, " rows"], groups: int
) -> Float[Array, "*rest groups"]:
    """Return the sum over the rows of each group, with the same last bits in every run."""
    if groups == 1:
        return values.sum(-1, keepdims=True)
    if not rows_on_accelerator():
        return jnp.zeros((*values.shape[:-1], groups)).at[..., group].add(values)

    # An accelerator adds scattered values in whatever order its threads arrive.
    def of_group(number: Int[Array, ""]) -> Float[Array, "*rest"]:
        return values.sum(-1, where=jnp.broadcast_to(group == number, values.shape))

    return jnp.moveaxis(lax.map(of_group, jnp.arange(groups), batch_size=_GROUPS_AT_ONCE), 0, -1)
