"""Padding rows to one of a few lengths, because each length is compiled once. No JAX."""

from enum import Enum, auto

import numpy as np
from jaxtyping import Float, Shaped

BLOCK_ROWS = 8192
"""More rows than this are summed in blocks."""
ACCELERATOR_BLOCK_ROWS = 2**22
"""The same on an accelerator, if its memory allows. There, each block costs launches."""
_COARSE_LENGTHS = (16, 32, 128, 512, 2048, BLOCK_ROWS)
_LEAST_FINE_LENGTH = 64


class Padding(Enum):
    """What fills the spare rows of an array."""

    NONE = auto()
    """The array has no axis of rows."""
    LAST_ROW = auto()
    """Copies of the last row, which is known to be valid input, as zeros are not."""
    ZEROS = auto()
    """For weights, so that the spare rows count for nothing."""


def padded_length(length: int, least: int, fine: bool) -> int:
    """Return the length to which `length` rows are padded.

    Costly rows take `fine` steps, which waste less work. Others take coarse steps from `least` up, which share
    more compiled code.
    """
    power_of_two = 1 << (length - 1).bit_length()
    if length > (BLOCK_ROWS // 2 if fine else BLOCK_ROWS):
        step = max(power_of_two // 16, 2048)
        return -(-length // step) * step
    if fine:
        return max(power_of_two, _LEAST_FINE_LENGTH)
    return next(size for size in _COARSE_LENGTHS if size >= max(length, least))


def tight_length(length: int) -> int:
    """Return a padded length that wastes at most an eighth, for a job so long that it may as well compile its own."""
    step = max((1 << (length - 1).bit_length()) // 16, _LEAST_FINE_LENGTH)
    return -(-length // step) * step


def pad_into(target: Shaped[np.ndarray, "..."], array: Shaped[np.ndarray, "..."], padding: Padding) -> None:
    """Copy `array` into `target`, and fill the rest of the last axis."""
    if padding is Padding.NONE:
        target[...] = array
        return
    length = array.shape[-1]
    target[..., :length] = array
    target[..., length:] = 0 if padding is Padding.ZEROS else array[..., -1:]


def padded(
    array: Shaped[np.ndarray, "*batch rows"], length: int, padding: Padding
) -> Float[np.ndarray, "*batch length"]:
    """Return a copy of `array`, as floats, whose last axis has `length`."""
    target = np.empty((*array.shape[:-1], length))
    pad_into(target, array, padding)
    return target
