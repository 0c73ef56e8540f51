"""`SparseStack`: an array with a row for each dataset, of which only the chunk in use is ever dense. No JAX."""

from typing import TYPE_CHECKING, cast

import numpy as np
from jaxtyping import Int, Real
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class SparseStack(NDArrayOperatorsMixin):
    """Stands in for a NumPy array of datasets by rows.

    Taking several datasets gives another stack, and taking one gives an array. Any NumPy function or operator makes
    all of a stack dense, so code that may meet a large one takes a few datasets at a time.
    """

    ndim = 2

    def __init__(self, matrix: "csr_array") -> None:
        self.matrix = matrix
        self.shape: tuple[int, int] = matrix.shape
        self.dtype: np.dtype[np.generic] = matrix.dtype
        self.size = self.shape[0] * self.shape[1]

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: int | slice | list[int] | Int[np.ndarray, " chosen"]) -> np.ndarray:
        """Return some datasets."""
        if isinstance(index, int | np.integer):
            return self.dense(slice(index, index + 1 or None))[0]
        if isinstance(index, slice) and index.indices(len(self)) == (0, len(self), 1):
            return cast(np.ndarray, self)
        return stack_of(self.matrix[index])

    def dense(self, datasets: slice = slice(None)) -> Real[np.ndarray, "datasets rows"]:
        """Return a run of datasets as an array. SciPy's own slicing takes longer than a small chunk's fit."""
        start, stop, _ = datasets.indices(len(self))
        ends = self.matrix.indptr[start : stop + 1]
        stored = slice(ends[0], ends[-1])
        array = np.zeros((stop - start, self.shape[1]))
        firsts = np.repeat(np.arange(len(array)) * self.shape[1], np.diff(ends))
        array.ravel()[firsts + self.matrix.indices[stored]] = self.matrix.data[stored]
        return array

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        """Return all the datasets as an array."""
        return np.asarray(self.dense(), dtype)

    def __array_ufunc__(self, function: np.ufunc, method: str, *inputs: object, **options: object) -> object:
        """Return the function of the dense arrays."""
        arrays = [np.asarray(value) if isinstance(value, SparseStack) else value for value in inputs]
        return getattr(function, method)(*arrays, **options)

    def equals(self, other: "SparseStack") -> bool:
        """Return whether two stacks hold the same values."""
        return self is other or (self.shape == other.shape and not (self.matrix != other.matrix).nnz)


def stack_of(matrix: "csr_array") -> Real[np.ndarray, "datasets rows"]:
    """Return a matrix without repeated entries as an array of a batch: a `SparseStack`, or dense for one dataset."""
    stack = SparseStack(matrix)
    return stack.dense() if len(stack) == 1 else cast(np.ndarray, stack)


def dense_run(array: np.ndarray | SparseStack, datasets: slice) -> np.ndarray:
    """Return a run of a batch's datasets as a true array. A shared array stays shared."""
    if isinstance(array, SparseStack):
        return array.dense(datasets)
    return array if len(array) == 1 else array[datasets]
