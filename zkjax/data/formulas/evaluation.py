"""Run a factor's code on some rows, without overflow, and give its result as numbers or labels."""

from collections.abc import Hashable
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
import pandas as pd
from jaxtyping import Float

from zkjax.data.formulas.calls import Calls, Memory
from zkjax.data.formulas.expressions import Expression
from zkjax.data.frames import NUMBER_KINDS, is_category
from zkjax.errors import InputError

if TYPE_CHECKING:
    from formulaic.materializers.types.factor_values import FactorValuesMetadata


class Evaluated(NamedTuple):
    """The result of a factor's code."""

    values: Float[np.ndarray, "rows columns"] | pd.Series
    """Numbers, or a label for each row."""
    keys: list[Hashable] | None
    """The names of the columns, if the code gave a matrix."""
    metadata: "FactorValuesMetadata | None"
    """What one of formulaic's functions said about how to code it."""
    calls: Calls


def are_close(first: Float[np.ndarray, "rows columns"], second: Float[np.ndarray, "rows columns"]) -> bool:
    """Return whether two results of a factor are equal but for rounding."""
    rounding = 1e-12 * np.abs(first[np.isfinite(first)]).max(initial=0)
    return first.shape == second.shape and np.allclose(first, second, 1e-9, rounding, equal_nan=True)


def _as_series(values: object, rows: int) -> pd.Series:
    """Return one column of a result in the rows' order, or raise `ValueError` unless it has an entry for each row."""
    if np.shape(cast(np.ndarray, values)) != (rows,):
        raise ValueError("it does not give a value for each row")
    if isinstance(values, pd.Series):
        # A groupby leaves the rows in another order, perhaps under its own index levels.
        positions = values.index.get_level_values(-1)
        if positions.dtype.kind == "i" and positions.sort_values().equals(pd.RangeIndex(rows)):
            values = values.iloc[np.argsort(positions)]
    is_pandas = isinstance(values, pd.Series | pd.Categorical)
    return pd.Series(values if is_pandas else np.asarray(values)).reset_index(drop=True)


def _as_numbers(series: pd.Series) -> Float[np.ndarray, " rows"]:
    """Return a column as floats, or raise `ValueError` if it is complex."""
    if series.dtype.kind == "c":
        raise ValueError("it gives complex numbers")
    return series.to_numpy(float, na_value=np.nan)


def _holds_numbers(series: pd.Series) -> bool:
    """Return whether a column is numeric or boolean, and no category."""
    if is_category(series):
        return False
    return series.dtype.kind in "biufc" or pd.api.types.infer_dtype(series) in NUMBER_KINDS


def _run(expression: Expression, frame: pd.DataFrame, memory: Memory | None) -> Evaluated:
    """Return the result on the rows in the types that they have."""
    from formulaic import FactorValues
    from formulaic.utils.cast import as_columns

    calls = Calls(len(frame), memory)
    with np.errstate(all="ignore"):
        result = as_columns(expression.run(frame, calls))
    metadata = None
    if isinstance(result, FactorValues):
        metadata = result.__formulaic_metadata__
        result = result.__wrapped__
    if isinstance(result, dict):
        matrix = np.column_stack([_as_numbers(_as_series(values, len(frame))) for values in result.values()])
        return Evaluated(matrix, list(result), metadata, calls)
    series = _as_series(result, len(frame))
    is_marked = metadata is not None and metadata.kind.value == "categorical"
    values = _as_numbers(series)[:, None] if _holds_numbers(series) and not is_marked else series
    return Evaluated(values, None, metadata, calls)


def _agree(first: Evaluated, second: Evaluated | None) -> bool:
    """Return whether two runs gave the same values."""
    if second is None or type(first.values) is not type(second.values):
        return False
    if isinstance(first.values, pd.Series):
        return bool(first.values.astype(object).equals(second.values.astype(object)))
    return are_close(first.values, second.values)


def _without_overflow(expression: Expression, frame: pd.DataFrame, memory: Memory | None) -> Evaluated:
    """Return the result, in floats if integers would overflow.

    Integers stay where they can, because they name levels and index arrays. If floats give another result, Python's
    unbounded integers say which is right.
    """
    integers = [name for name in expression.variables if frame[name].dtype == np.int64]
    if not integers or expression.source is None:
        return _run(expression, frame, memory)

    def attempt(dtype: type) -> Evaluated | None:
        with suppress(Exception):
            return _run(expression, frame.astype(dict.fromkeys(integers, dtype)), memory)
        return None

    in_floats = attempt(float)
    if in_floats is None:
        return _run(expression, frame, memory)
    in_integers = attempt(np.int64)
    if in_integers is not None and (_agree(in_integers, in_floats) or _agree(in_integers, attempt(object))):
        return in_integers
    return in_floats


def evaluate(expression: Expression, frame: pd.DataFrame, memory: Memory | None = None) -> Evaluated:
    """Return a factor's result on plain columns, or raise `InputError`. Without `memory`, these rows are fitted."""
    try:
        return _without_overflow(expression, frame, memory)
    except Exception as error:  # the code is the user's, and may raise anything
        reason = (str(error) or type(error).__name__).splitlines()[0]
        raise InputError(f"the term {expression.label!r} cannot be used: {reason}") from error
