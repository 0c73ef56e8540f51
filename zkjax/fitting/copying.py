"""Passes over a user's large arrays. They use every core, or they would limit what a second core gains."""

from typing import Any

import numpy as np

from zkjax.data.counts import Cells, unusable
from zkjax.engine.threads import over_slabs


def own_copy(array: np.ndarray) -> np.ndarray:
    """In C order. A fit needs its data again for standard errors, by when the user may have changed theirs."""
    copy = np.empty(array.shape, array.dtype)
    axis = 0 if len(array) > 1 else array.ndim - 1

    def fill(slab: slice) -> None:
        index: Any = slab if axis == 0 else (..., slab)
        copy[index] = array[index]

    over_slabs(fill, array.shape[axis], array.size)
    return copy


def all_finite(array: np.ndarray) -> bool:
    if array.dtype.kind != "f":
        return True
    return all(over_slabs(lambda slab: np.isfinite(array[slab]).all(), len(array), array.size))


def unusable_counts(cells: Cells) -> np.ndarray:
    def in_slab(slab: slice) -> np.ndarray:
        return unusable(Cells(cells.lower[slab], None if cells.upper is None else cells.upper[slab]))

    return np.concatenate(over_slabs(in_slab, len(cells.lower), cells.lower.size))
