"""NumPy arrays on their way to a kernel. No JAX.

The first axis of a batch's array runs over its datasets. It has length 1 if all datasets share the array.
Passes over large arrays use every core, or they would limit what a second core gains.
"""

import math
from collections.abc import Iterable
from typing import Protocol

import numpy as np
from jaxtyping import Int, Shaped
from numpy.typing import DTypeLike

from zkjax.runtime.threads import over_slabs

DatasetIndex = Int[np.ndarray, " chosen"] | list[int] | slice
"""Which datasets of a batch to take."""

_ALIGNMENT = 64
_ALIGNED_FROM = 4096


class SupportsArray(Protocol):
    """An array of NumPy or JAX, or a column or frame of pandas or Polars."""

    def __array__(self) -> np.ndarray:
        """Return the values as a NumPy array."""


def batch_size(shapes: Iterable[tuple[int, ...]]) -> int:
    """Return the number of datasets in a batch whose arrays have these shapes."""
    sizes = {shape[0] for shape in shapes} - {1}
    return sizes.pop() if sizes else 1


def take(array: Shaped[np.ndarray, " datasets *rest"], index: DatasetIndex) -> Shaped[np.ndarray, " taken *rest"]:
    """Return some datasets of a batch's array. A shared array stays shared."""
    return array if len(array) == 1 else array[index]


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> Shaped[np.ndarray, "..."]:
    """Return an empty array that JAX can use without copying it."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size < _ALIGNED_FROM:
        return np.empty(shape, dtype)
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


def private_copy(array: Shaped[np.ndarray, "*shape"]) -> Shaped[np.ndarray, "*shape"]:
    """Return a copy in C order, which later changes to the caller's array do not reach."""
    copy = np.empty(array.shape, array.dtype)
    axis = 0 if len(array) > 1 else array.ndim - 1

    def fill(slab: slice) -> None:
        index = (slab,) if axis == 0 else (..., slab)
        copy[index] = array[index]

    over_slabs(fill, array.shape[axis], array.size)
    return copy


def all_finite(array: Shaped[np.ndarray, "..."]) -> bool:
    """Return whether the array holds no NaN and no infinity."""
    if array.dtype.kind != "f":
        return True
    return all(over_slabs(lambda slab: np.isfinite(array[slab]).all(), len(array), array.size))
