"""JAX's primitives on whole arrays, in NumPy. Each takes the primitive's parameters by their names."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from zkjax.runtime.interpreted import indexing
from zkjax.runtime.interpreted.program import Shape, Value

Axes = tuple[int, ...]
ProductAxes = tuple[tuple[Axes, Axes], tuple[Axes, Axes]]
"""The summed axes of the left and the right factor, and then their batch axes."""


def _reduce(combine: np.ufunc, array: Value, *, axes: Axes) -> Value:
    """Return the array with these axes combined away, in its own type."""
    return combine.reduce(array, axes, array.dtype)


def _extreme(combine: np.ufunc, array: Value, *, axes: Axes) -> Value:
    """Return the largest or the smallest values along these axes; of no floats, an infinity."""
    if array.size:
        return combine.reduce(array, axes)
    return combine.reduce(array, axes, initial=np.inf if combine is np.minimum else -np.inf)


def _position_of(find: Callable[[Value, int], Value], array: Value, *, axes: Axes, index_dtype: np.dtype) -> Value:
    """Return the position of the first extreme value along one axis."""
    return find(array, axes[0]).astype(index_dtype)


def _accumulate(combine: np.ufunc, array: np.ndarray, *, axis: int, reverse: bool) -> Value:
    """Return the running results along an axis."""
    if reverse:
        return np.flip(combine.accumulate(np.flip(array, axis), axis, array.dtype), axis)
    return combine.accumulate(array, axis, array.dtype)


def _concatenate(*arrays: Value, dimension: int) -> Value:
    """Return the arrays joined along an axis."""
    return np.concatenate(arrays, dimension)


def _stack(*arrays: Value, axis: int) -> Value:
    """Return the arrays along a new axis."""
    return np.stack(arrays, axis) if axis else np.array(arrays)


def _tile(array: Value, *, reps: Shape) -> Value:
    """Return the array repeated along each axis."""
    return np.tile(array, reps)


def _rev(array: Value, *, dimensions: Axes) -> Value:
    """Return the array with these axes reversed."""
    return np.flip(array, dimensions)


def _pad(array: Value, filling: Value, *, padding_config: Sequence[tuple[int, int, int]]) -> Value:
    """Return the array with some filling before, after and between its elements. A negative amount cuts it."""
    shape, places, kept = [], [], []
    for length, (before, after, between) in zip(array.shape, padding_config):
        start = max(before, 0)
        stop = start + max(length * (between + 1) - between, 0)
        shape.append(stop + max(after, 0))
        places.append(slice(start, stop, between + 1))
        kept.append(slice(start - before, stop + after))
    padded = np.full(shape, filling)
    padded[tuple(places)] = array
    return padded[tuple(kept)]


def sorted_by(array: np.ndarray, *keys: np.ndarray, dimension: int) -> Value:
    """Return the array in the order of the keys, of which the first counts most."""
    return np.take_along_axis(array, np.lexsort(keys[::-1], dimension), dimension)


class _AsMatrices(NamedTuple):
    """How the factors of a general product become two stacks of matrices, and the shape of its result."""

    left_order: Axes
    left_shape: Shape
    right_order: Axes
    right_shape: Shape
    result_shape: Shape


@lru_cache(maxsize=1024)
def _as_matrices(left: Shape, right: Shape, axes: ProductAxes) -> _AsMatrices:
    """Return the arrangement for factors of these shapes."""
    (left_summed, right_summed), (left_batch, right_batch) = axes
    left_free = tuple(axis for axis in range(len(left)) if axis not in left_summed + left_batch)
    right_free = tuple(axis for axis in range(len(right)) if axis not in right_summed + right_batch)
    batch = tuple(left[axis] for axis in left_batch)
    rows = tuple(left[axis] for axis in left_free)
    columns = tuple(right[axis] for axis in right_free)
    terms = math.prod(left[axis] for axis in left_summed)
    return _AsMatrices(
        left_batch + left_free + left_summed,
        (*batch, math.prod(rows), terms),
        right_batch + right_summed + right_free,
        (*batch, terms, math.prod(columns)),
        batch + rows + columns,
    )


def _dot_general(left: np.ndarray, right: np.ndarray, *, dimension_numbers: ProductAxes) -> Value:
    """Return the sums of products over some axes."""
    if dimension_numbers == (((left.ndim - 1,), (0,)), ((), ())) and right.ndim <= 2:
        return left @ right
    plan = _as_matrices(left.shape, right.shape, dimension_numbers)
    left_matrices = left.transpose(plan.left_order).reshape(plan.left_shape)
    right_matrices = right.transpose(plan.right_order).reshape(plan.right_shape)
    return np.matmul(left_matrices, right_matrices).reshape(plan.result_shape)[()]


ON_ARRAYS: dict[str, Callable[..., Value]] = {
    "reduce_sum": partial(_reduce, np.add),
    "reduce_prod": partial(_reduce, np.multiply),
    "reduce_and": partial(_reduce, np.bitwise_and),
    "reduce_or": partial(_reduce, np.bitwise_or),
    "reduce_max": partial(_extreme, np.maximum),
    "reduce_min": partial(_extreme, np.minimum),
    "argmax": partial(_position_of, np.argmax),
    "argmin": partial(_position_of, np.argmin),
    "cumsum": partial(_accumulate, np.add),
    "cumprod": partial(_accumulate, np.multiply),
    "cummax": partial(_accumulate, np.maximum),
    "cummin": partial(_accumulate, np.minimum),
    "cumlogsumexp": partial(_accumulate, np.logaddexp),
    "concatenate": _concatenate,
    "stack": _stack,
    "tile": _tile,
    "rev": _rev,
    "pad": _pad,
    "dot_general": _dot_general,
    "dynamic_slice": indexing.dynamic_slice,
    "dynamic_update_slice": indexing.dynamic_update_slice,
    "gather": indexing.gather,
    "scatter": partial(indexing.scatter, None),
    "scatter-add": partial(indexing.scatter, np.add),
    "scatter-mul": partial(indexing.scatter, np.multiply),
    "scatter-min": partial(indexing.scatter, np.minimum),
    "scatter-max": partial(indexing.scatter, np.maximum),
}
