"""Checks of numeric columns: covariates, weights and offsets."""

import math
import sys
from collections.abc import Sequence
from typing import TypeGuard

import numpy as np
import pandas as pd
from jaxtyping import Float, Shaped

from zkjax import limits
from zkjax.data.arguments import SparseMatrix
from zkjax.errors import InputError

# The solver's threshold, which applies to squared lengths, with a margin for its rounding.
_COLLINEAR_BELOW = 1e-6
# A column with a smaller coefficient has no part in a collinearity.
_NEGLIGIBLE_COEFFICIENT = 1e-6


def is_sparse(values: object) -> TypeGuard[SparseMatrix]:
    """Return whether this is a sparse matrix of SciPy. Whoever has one has imported its module."""
    return "scipy.sparse" in sys.modules and bool(sys.modules["scipy.sparse"].issparse(values))


def dense(matrix: SparseMatrix) -> Shaped[np.ndarray, "..."]:
    """Return a sparse matrix as an array, or raise `InputError` if that would be too large."""
    limits.require_within("the size of a matrix that must be made dense", math.prod(matrix.shape), limits.ARRAY_CELLS)
    return matrix.toarray()


def numbers(what: str, values: object) -> Float[np.ndarray, "..."]:
    """Return the values as floats, with NaN where missing, or raise `InputError` if they are not numbers."""
    if is_sparse(values):
        values = dense(values)
    try:
        if isinstance(values, pd.Series | pd.DataFrame):
            return values.to_numpy(float, na_value=np.nan)
        return np.asarray(values, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be numbers: {error}") from None


def one_column(array: Shaped[np.ndarray, "..."]) -> Shaped[np.ndarray, "..."]:
    """Return a matrix of one column as a vector, and any other array as it is."""
    return array[:, 0] if array.shape[1:] == (1,) else array


def require_aligned(rows: object, **others: object) -> None:
    """Raise `InputError` if a pandas object among `others` has another index than `rows`, the data or their index.

    Values are matched by position, so pandas objects must list their rows in the same order.
    """
    index = rows.index if isinstance(rows, pd.Series | pd.DataFrame) else rows
    if not isinstance(index, pd.Index):
        return
    for name, other in others.items():
        if isinstance(other, pd.Series | pd.DataFrame) and not other.index.equals(index):
            raise InputError(f"the index of {name} differs from that of the data: align it, or pass a plain array")


def dependent_column(design: Float[np.ndarray, "rows columns"], names: Sequence[str]) -> str | None:
    """Return words for the first column that earlier ones already span, or None if the design has full rank."""
    lengths = np.linalg.norm(design, axis=0)
    unit_columns = design / np.where(lengths > 0, lengths, 1)
    triangle = np.asarray(np.linalg.qr(unit_columns, "r"))
    # The diagonal holds the length that the earlier columns leave of each. Columns past the last row have none.
    surplus_columns = max(0, len(names) - len(triangle))
    residual_lengths = np.abs(np.append(np.diag(triangle), np.zeros(surplus_columns)))
    is_dependent = residual_lengths < _COLLINEAR_BELOW
    if not is_dependent.any():
        return None

    column = int(is_dependent.argmax())
    if not lengths[column]:
        return f"the column {names[column]!r} is all zeros"
    coefficients = np.linalg.lstsq(triangle[:column, :column], triangle[:column, column])[0]
    partners = [name for name, coefficient in zip(names, coefficients) if abs(coefficient) > _NEGLIGIBLE_COEFFICIENT]
    kind = "constant, and so collinear" if np.ptp(design[:, column]) == 0 else "collinear"
    return f"the column {names[column]!r} is {kind} with {', '.join(map(repr, partners))}"
