"""Frames from pandas, Polars or a dict, and their columns in a few plain types."""

from collections.abc import Hashable, Iterable, Mapping
from typing import cast

import numpy as np
import pandas as pd

from zkjax.data.arguments import PolarsFrame
from zkjax.errors import InputError, require_choice

NUMBER_KINDS = ("floating", "integer", "mixed-integer-float", "decimal")
"""What pandas calls the contents of a column of objects that are all numbers."""
_LARGEST_EXACT_INTEGER = 2**53


def _from_dict(columns: Mapping[Hashable, object]) -> pd.DataFrame:
    """Return the frame of a dict of columns. A scalar is repeated, and scalars alone make one row."""
    try:
        is_one_row = not any(map(pd.api.types.is_list_like, columns.values()))
        return pd.DataFrame(dict(columns), index=pd.RangeIndex(1) if is_one_row else None)
    except (TypeError, ValueError) as error:
        raise InputError(f"the dict is no frame of columns: {error}") from None


def _from_polars(frame: PolarsFrame) -> pd.DataFrame:
    """Return a Polars frame in pandas. A column whose type Arrow lacks, such as Int128, goes as a list."""
    try:
        return frame.to_pandas()
    except ValueError:
        columns = {}
        for series in cast(Iterable[pd.Series], frame):
            try:
                columns[series.name] = series.to_pandas()
            except ValueError:
                columns[series.name] = pd.Series(series.to_list())
        return pd.DataFrame(columns)


def as_frame(data: object) -> pd.DataFrame:
    """Return a pandas frame with distinct column names, from a pandas or Polars frame or a dict of columns."""
    # On a pandas frame, these attributes would be columns.
    if hasattr(data, "collect") and not isinstance(data, pd.DataFrame | pd.Series):
        data = data.collect()
    if hasattr(data, "to_pandas") and not isinstance(data, pd.DataFrame | pd.Series):
        data = _from_polars(cast(PolarsFrame, data))
    if isinstance(data, Mapping):
        data = _from_dict(data)
    if not isinstance(data, pd.DataFrame):
        raise InputError(f"a formula needs a pandas or Polars frame, not {type(data).__name__}")
    repeated_names = list(data.columns[data.columns.duplicated()])
    if repeated_names:
        raise InputError(f"the frame has two columns named {repeated_names[0]!r}")
    return data


def column(frame: pd.DataFrame, name: Hashable) -> pd.Series:
    """Return the named column, or raise `InputError` with the nearest name."""
    require_choice("column", name, frame.columns)
    return frame[name]


def is_category(series: pd.Series) -> bool:
    """Return whether the column is a pandas Categorical."""
    return isinstance(series.dtype, pd.CategoricalDtype)


def _as_type(series: pd.Series, dtype: type) -> pd.Series:
    """Return the column in a NumPy type."""
    return pd.Series(np.asarray(series, dtype), series.index, dtype, series.name)


def plain(series: pd.Series) -> pd.Series:
    """Return a column without missing values as booleans, int64, float64, a Categorical, or labels of type object."""
    if is_category(series):
        return series.cat.remove_unused_categories()
    kind = series.dtype.kind
    if kind in "mM":
        raise InputError(f"the column {series.name!r} holds dates or durations: convert it to a number or a category")
    if kind == "b":
        return _as_type(series, bool)
    if kind == "i" or (kind == "u" and not (series > np.iinfo(np.int64).max).any()):
        return _as_type(series, np.int64)
    if kind in "uf":
        return _as_type(series, float)

    labels = series.astype(object)
    contents = pd.api.types.infer_dtype(labels)
    if contents == "boolean":
        return _as_type(labels, bool)
    if contents in NUMBER_KINDS:
        return _as_type(labels, float)
    if contents == "complex" or (contents.startswith("mixed") and not all(map(pd.api.types.is_hashable, labels))):
        raise InputError(f"the column {series.name!r} holds neither real numbers nor labels")
    return labels


def is_single_precision(series: pd.Series) -> bool:
    """Return whether a column holds float32, as one from Stata does."""
    return series.dtype.kind == "f" and getattr(series.dtype, "itemsize", 8) == 4


def as_written(series: pd.Series) -> pd.Series:
    """Return floats, with the short decimal in place of each that is one in float32: 7.3 for 7.30000019."""
    exact = series.to_numpy(float)
    written = exact
    with np.errstate(all="ignore"):
        for digits in (7, 6):
            power = 10.0 ** np.maximum(digits - 1 - np.floor(np.log10(np.abs(exact))), 0)
            decimal = np.round(exact * power) / power
            written = np.where(decimal.astype(np.float32) == exact, decimal, written)
    return pd.Series(written, series.index, name=series.name)


def unseen_level(name: str, level: object) -> InputError:
    """Return the error for a new row whose level no fitted row has."""
    level = level.item() if isinstance(level, np.generic) else level
    return InputError(f"the column {name!r} has a level that the fit never saw: {level!r}")


def level_numbers(labels: pd.Series, levels: pd.Index) -> np.ndarray:
    """Return each label's position among the levels, or -1. Labels match by value, whatever their type."""
    positions = {level: position for position, level in enumerate(levels)}
    codes, distinct = pd.factorize(labels)
    # A missing label has the code -1, which picks the last entry.
    return np.array([*(positions.get(label, -1) for label in distinct), -1])[codes]


def _numbers_like(series: pd.Series, fitted: pd.Series) -> pd.Series:
    """Return new values of a numeric or boolean column as floats, or in its fitted type if that holds them exactly."""
    values = plain(series.astype(object) if is_category(series) else series)
    if values.dtype == object:
        raise InputError(f"the column {series.name!r} was numeric in the fit, so it must be numeric here")
    if values.dtype == fitted.dtype:
        return values
    floats = values.astype(float)
    if fitted.dtype == bool:
        is_exact = floats.isin([0, 1]).all()
    else:
        is_exact = ((floats == np.floor(floats)) & (floats.abs() < _LARGEST_EXACT_INTEGER)).all()
    return floats.astype(fitted.dtype) if is_exact else floats


def like_fitted(series: pd.Series, fitted: pd.Series) -> pd.Series:
    """Return new values, none missing, in the type of the `plain` column that was fitted, or raise `InputError`."""
    if is_category(fitted):
        numbers = level_numbers(series, fitted.cat.categories)
        if (numbers < 0).any():
            raise unseen_level(str(series.name), series.iloc[numbers.argmin()])
        return pd.Series(pd.Categorical.from_codes(numbers, dtype=fitted.dtype), series.index, name=series.name)
    if fitted.dtype != object:
        return _numbers_like(series, fitted)
    labels = series.astype(object)
    if pd.api.types.infer_dtype(fitted) == "string" and pd.api.types.infer_dtype(labels) != "string":
        raise unseen_level(str(series.name), next(label for label in labels if not isinstance(label, str)))
    return labels
