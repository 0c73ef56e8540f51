"""Checks of numeric columns: covariates, weights and offsets."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from zkjax.errors import InputError

# The engine's threshold, which applies to squared lengths, with a margin for its rounding.
_COLLINEAR_BELOW = 1e-6


def numbers(what: str, values: Any) -> np.ndarray:
    try:
        if isinstance(values, pd.Series | pd.DataFrame):
            return values.to_numpy(float, na_value=np.nan)
        return np.asarray(values, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be numbers: {error}") from None


def require_aligned(rows: Any, **others: Any) -> None:
    """Values are matched by position, so pandas objects must list their rows in the same order."""
    index = rows.index if isinstance(rows, pd.Series | pd.DataFrame) else rows
    for name, other in others.items():
        if (
            isinstance(index, pd.Index)
            and isinstance(other, pd.Series | pd.DataFrame)
            and not other.index.equals(index)
        ):
            raise InputError(f"the index of {name} differs from that of the data: align it, or pass a plain array")


def dependent_column(design: np.ndarray, names: Sequence[str]) -> str | None:
    """Words for the first column of a rows-by-columns design that earlier ones already span."""
    lengths = np.linalg.norm(design, axis=0)
    triangle = np.asarray(np.linalg.qr(design / np.where(lengths > 0, lengths, 1), "r"))
    left = np.abs(np.append(np.diag(triangle), np.zeros(max(0, len(names) - len(triangle)))))
    for j in np.flatnonzero(left < _COLLINEAR_BELOW)[:1].tolist():
        if not lengths[j]:
            return f"the column {names[j]!r} is all zeros"
        parts = np.linalg.lstsq(triangle[:j, :j], triangle[:j, j])[0]
        others = ", ".join(repr(names[int(i)]) for i in np.flatnonzero(np.abs(parts) > 1e-6))
        kind = "constant, and so collinear" if np.ptp(design[:, j]) == 0 else "collinear"
        return f"the column {names[j]!r} is {kind} with {others}"
    return None
