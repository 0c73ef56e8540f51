"""JAX's primitives that read or write at computed positions, in NumPy."""

from collections.abc import Sequence

import numpy as np
from jax.lax import GatherDimensionNumbers, GatherScatterMode, ScatterDimensionNumbers

from zkjax.runtime.interpreted.program import Shape, Value


def _window(shape: Shape, starts: Sequence[Value], sizes: Shape) -> tuple[slice, ...]:
    """Return the slices of a window, which is moved as far as it takes to lie inside the array."""
    window = []
    for start, length, size in zip(starts, shape, sizes):
        inside = 0 if size == length else min(max(int(start), 0), length - size)
        window.append(slice(inside, inside + size))
    return tuple(window)


def dynamic_slice(array: Value, *starts: Value, slice_sizes: Shape) -> Value:
    """Return one window of the array."""
    return np.asarray(array)[_window(array.shape, starts, slice_sizes)]


def dynamic_update_slice(array: Value, update: Value, *starts: Value) -> Value:
    """Return a copy of the array with one window replaced."""
    updated = np.array(array)
    updated[_window(array.shape, starts, update.shape)] = update
    return updated[()]


def _along(values: np.ndarray, axes: Sequence[int], rank: int) -> np.ndarray:
    """Return the values with their axes at these positions among `rank` axes."""
    shape = np.ones(rank, int)
    shape[list(axes)] = values.shape
    return values.reshape(shape)


def _positions(
    shape: Shape, starts: np.ndarray, numbers: GatherDimensionNumbers, sizes: Shape
) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """Return the index of every element of some windows, each moved inside the array, and which had to be moved.

    All broadcast to the shape of a gather's result, whose `offset_dims` run within a window.
    """
    rank = starts.ndim - 1 + len(numbers.offset_dims)
    axes_of_starts = [axis for axis in range(rank) if axis not in numbers.offset_dims]
    index = [np.zeros((1,) * rank, np.intp)] * len(shape)
    is_moved = np.zeros((1,) * rank, bool)
    for column, axis in enumerate(numbers.start_index_map):
        start = _along(starts[..., column].astype(np.intp), axes_of_starts, rank)
        index[axis] = np.minimum(np.maximum(start, 0), shape[axis] - sizes[axis])
        is_moved = is_moved | (index[axis] != start)
    for axis, axis_of_starts in zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims):
        index[axis] = _along(np.arange(shape[axis]), [axes_of_starts[axis_of_starts]], rank)
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    kept = [axis for axis in range(len(shape)) if axis not in dropped]
    for axis, offset_axis in zip(kept, numbers.offset_dims):
        index[axis] = index[axis] + _along(np.arange(sizes[axis]), [offset_axis], rank)
    return tuple(index), is_moved


def gather(
    array: np.ndarray,
    starts: np.ndarray,
    *,
    dimension_numbers: GatherDimensionNumbers,
    slice_sizes: Shape,
    mode: GatherScatterMode,
    fill_value: float | None = None,
) -> Value:
    """Return a window of the array for each start."""
    index, is_moved = _positions(array.shape, starts, dimension_numbers, slice_sizes)
    windows = array[index]
    if mode == GatherScatterMode.FILL_OR_DROP:
        return np.where(is_moved, array.dtype.type(fill_value), windows)[()]
    return windows


def scatter(
    combine: np.ufunc | None,
    array: np.ndarray,
    starts: np.ndarray,
    updates: Value,
    *,
    dimension_numbers: ScatterDimensionNumbers,
    mode: GatherScatterMode,
) -> Value:
    """Return a copy of the array with a window for each start combined with its update, or else replaced by it."""
    as_gather = GatherDimensionNumbers(*[tuple(axes) for axes in dimension_numbers])
    dropped = (*as_gather.collapsed_slice_dims, *as_gather.operand_batching_dims)
    window_sizes = iter([updates.shape[axis] for axis in as_gather.offset_dims])
    sizes = tuple([1 if axis in dropped else next(window_sizes) for axis in range(array.ndim)])
    index, is_moved = _positions(array.shape, starts, as_gather, sizes)

    is_written = np.broadcast_to(~is_moved | (mode == GatherScatterMode.CLIP), updates.shape)
    written = tuple([np.broadcast_to(positions, updates.shape)[is_written] for positions in index])
    updated = array.copy()
    if combine is None:
        updated[written] = np.asarray(updates)[is_written]
    else:
        combine.at(updated, written, np.asarray(updates)[is_written])
    return updated
