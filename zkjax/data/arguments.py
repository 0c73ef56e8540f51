"""The types of the data that users pass to `fit` and its kin."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Protocol, TypeAlias

import numpy as np
import pandas as pd

from zkjax.runtime.host_arrays import SupportsArray


class PolarsFrame(Protocol):
    """A Polars frame, or any other that converts to pandas."""

    def to_pandas(self) -> pd.DataFrame:
        """Return the frame in pandas."""


class LazyFrame(Protocol):
    """A lazy Polars frame."""

    def collect(self) -> PolarsFrame:
        """Return the computed frame."""


class SparseMatrix(Protocol):
    """A sparse matrix or array of SciPy."""

    shape: tuple[int, ...]
    dtype: np.dtype[np.generic]
    format: str
    T: "SparseMatrix"

    def astype(self, dtype: np.dtype[np.generic]) -> "SparseMatrix":
        """Return the matrix in another type."""

    def toarray(self) -> np.ndarray:
        """Return the matrix as a dense array."""


class AnnData(Protocol):
    """An annotated matrix of the anndata package, or the raw one inside it."""

    X: SparseMatrix | np.ndarray | None
    layers: Mapping[str, SparseMatrix | np.ndarray]
    raw: "AnnData | None"
    obs: pd.DataFrame
    var_names: pd.Index


Count = float | str | tuple[int, int | None]
"""A count, or a bin such as "2-3", "7+" or (7, None)."""
Counts = SupportsArray | Iterable[Count]
Numbers = SupportsArray | Sequence[float]
Frame: TypeAlias = pd.DataFrame | PolarsFrame | LazyFrame | Mapping[str, SupportsArray | Sequence[float | str]]

Column = str | Numbers | Sequence[Numbers]
"""A column's name, or a number for each row; in a batch, perhaps such numbers for each dataset."""
Matrix = SupportsArray | SparseMatrix | Sequence[float] | Sequence[Numbers] | Sequence[Sequence[Numbers]]
"""Rows by columns, or a single column; in a batch, perhaps one such matrix for each dataset."""
Covariates = str | Matrix
"""A formula such as "~ age", or a matrix."""
Labels = str | SupportsArray | Sequence[float | str]
"""A column's name, or a label for each row."""
