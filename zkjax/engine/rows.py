"""The data of one dataset, or of a batch."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from zkjax import limits
from zkjax.errors import InputError

ONE_BLOCK = 8192
"""Longer datasets are summed in blocks."""
_ALIGNMENT = 64


class Rows(NamedTuple):
    """Rows run along the last axis. In a batch every array has a first axis of datasets, of length 1 if shared.

    A frequency table is a few weighted rows.
    """

    count: Any
    weight: Any
    upper: Any = None
    """The upper end of each row's bin; None if all counts are exact."""
    offset: Any = None
    designs: tuple[Any, ...] = ()
    """For each part, columns by rows, or None. Empty for a table."""

    @property
    def length(self) -> int:
        return self.count.shape[-1]

    @property
    def datasets(self) -> int:
        return batch_size(self)

    def design(self, part: int) -> Any:
        return self.designs[part] if self.designs else None

    def map(self, function: Callable[[Any], Any]) -> "Rows":
        return jax.tree.map(function, self)


def batch_size(tree: Any) -> int:
    sizes = {leaf.shape[0] for leaf in jax.tree.leaves(tree)} - {1}
    return sizes.pop() if sizes else 1


def take(tree: Any, index: Any) -> Any:
    """Some datasets of a batch; shared arrays stay shared."""
    return jax.tree.map(lambda leaf: leaf if len(leaf) == 1 else leaf[index], tree)


def padded_length(rows: Rows, least: int) -> int:
    """Lengths are rounded up to a few sizes, because each size is compiled once."""
    length = rows.length
    power = 1 << (length - 1).bit_length()
    if length > ONE_BLOCK:
        step = max(power // 16, 2048)
        return -(-length // step) * step
    if rows.designs:
        return max(power, 64)
    return next(size for size in (16, 32, 128, 512, 2048, 8192) if size >= max(length, least))


def _columns(keys: Rows) -> list[np.ndarray]:
    return [c for a in jax.tree.leaves(keys) for c in (a.transpose(1, 0, 2) if a.ndim == 3 else [a])]


def _projection(columns: list[np.ndarray]) -> Any:
    """One number for each row, which equal rows share and others almost never do."""
    mixing = np.random.default_rng(0).uniform(1, 2, len(columns))
    return sum(m * np.minimum(c, 1e13) for m, c in zip(mixing, columns))


def _merge_some(rows: Rows, datasets: int) -> Rows:
    """Sort each dataset's rows by their projection, and add up the weights of equal neighbours."""
    keys = rows._replace(weight=None).map(lambda a: np.broadcast_to(a, (datasets, *a.shape[1:])))
    columns = _columns(keys)
    order = np.argsort(_projection(columns), axis=1)
    fresh = np.zeros(order.shape, bool)
    fresh[:, 0] = True
    for column in columns:
        ordered = np.take_along_axis(column, order, 1)
        fresh[:, 1:] |= ordered[:, 1:] != ordered[:, :-1]
    cell = np.cumsum(fresh, 1) - 1
    width = int(cell.max()) + 1
    source = np.repeat(order[:, :1], width, 1)
    np.put_along_axis(source, cell, order, 1)
    flat = (cell + width * np.arange(datasets)[:, None]).ravel()
    weight = np.take_along_axis(np.broadcast_to(rows.weight, order.shape), order, 1)
    merged = keys.map(lambda a: np.take_along_axis(a, source[:, None] if a.ndim == 3 else source, -1))
    return merged._replace(weight=np.bincount(flat, weight.ravel(), datasets * width).reshape(datasets, width))


def aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An empty array that JAX can use without copying it."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size < 4096:
        return np.empty(shape, dtype)
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


def pad_into(target: np.ndarray, array: np.ndarray, is_weight: bool) -> np.ndarray:
    """Pad with copies of the last row, of weight 0. Rows of zeros could lie outside the model."""
    length = array.shape[-1]
    target[..., :length], target[..., length:] = array, 0 if is_weight else array[..., -1:]
    return target


def extend(rows: Rows, length: int) -> Rows:
    def pad(array: np.ndarray, is_weight: bool = False) -> np.ndarray:
        return pad_into(np.empty((*array.shape[:-1], length)), array, is_weight)

    return rows._replace(weight=None).map(pad)._replace(weight=pad(rows.weight, True))


def expanded(rows: Rows) -> Rows:
    """One dataset with a row for each observation."""
    repeats = whole_weights(rows)[0]
    limits.require_within("the number of observations to draw", repeats.sum(), limits.ARRAY_CELLS // 10)
    return rows.map(lambda a: np.repeat(a, repeats, -1))._replace(weight=np.ones((1, repeats.sum())))


def whole_weights(rows: Rows) -> np.ndarray:
    if (rows.weight != np.round(rows.weight)).any():
        raise InputError("this method treats weights as numbers of observations, so they must be whole numbers")
    return rows.weight.astype(np.int64)


def concatenate(batches: list[Rows]) -> Rows:
    if len(batches) == 1:
        return batches[0]
    length = max(batch.length for batch in batches)
    full = [
        extend(batch, length).map(lambda a, size=batch.datasets: np.broadcast_to(a, (size, *a.shape[1:])))  # type: ignore[misc]
        for batch in batches
    ]
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *full)


def merge(rows: Rows) -> Rows:
    """One weighted row for each distinct row of each dataset."""
    datasets, step = rows.datasets, max(1, 2**18 // rows.length)
    return concatenate(
        [_merge_some(take(rows, slice(i, i + step)), min(step, datasets - i)) for i in range(0, datasets, step)]
    )


def merge_if_it_pays(rows: Rows) -> Rows:
    """Merge a regression's rows if a sample of them shrinks to a quarter."""
    if not rows.designs or rows.length < 256:
        return rows
    sample = take(rows._replace(weight=None), slice(1)).map(lambda a: a[..., :: max(1, rows.length // 8192)])
    return merge(rows) if 4 * len(np.unique(_projection(_columns(sample)))) <= sample.length else rows
