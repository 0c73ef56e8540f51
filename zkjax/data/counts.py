"""Counts and bins as people write them, checked and turned into the ends of each cell."""

import math
import re
import unicodedata
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from zkjax import limits
from zkjax.errors import InputError, is_number

_WHOLE = r"(\d+)(?:\.0*)?"
_BINS: list[tuple[re.Pattern[str], Any]] = [
    (re.compile(pattern.replace("#", _WHOLE)), ends)
    for pattern, ends in [
        (r"#\s*(?:[-‐‑‒–—−]|to)\s*#", lambda a, b: (a, b)),
        (r"#\s*(?:\+|≤|<=|(?:or|and|&)\s*(?:more|over|above|higher|greater|up))", lambda a: (a, math.inf)),
        (r"(?:>=|=>|≥|⩾|at least)\s*#", lambda a: (a, math.inf)),
        (r"(?:>|more than|over|above)\s*#", lambda a: (a + 1, math.inf)),
        (r"(?:<=|≤|⩽|at most|up to)\s*#", lambda a: (0, a)),
        (r"#\s*or\s*(?:less|fewer|under)", lambda a: (0, a)),
        (r"(?:<|less than|fewer than|under)\s*#", lambda a: (0, a - 1)),
    ]
]


class CountRanges(NamedTuple):
    """NaN where a value is missing."""

    lower: np.ndarray
    upper: np.ndarray | None


def parse_bin(text: str) -> tuple[float, float] | None:
    """The ends of a bin such as "2-3", "7+" or ">6", or None if the text is no bin."""
    plain = unicodedata.normalize("NFKC", text).strip().lower()
    for pattern, ends in _BINS:
        if match := pattern.fullmatch(plain):
            return ends(*map(float, match.groups()))
    return None


def label(lower: float, upper: float) -> str:
    if lower == upper:
        return f"{lower:.0f}"
    return f"{lower:.0f}+" if math.isinf(upper) else f"{lower:.0f}-{upper:.0f}"


def _ends(value: Any) -> tuple[float, float]:
    """Minus infinity marks a value that is neither a number nor a bin."""
    if is_number(value) or isinstance(value, bool | np.bool_):
        return float(value), float(value)
    if value is None or value is pd.NA:
        return math.nan, math.nan
    if isinstance(value, tuple) and len(value) == 2 and is_number(value[0]):
        return float(value[0]), math.inf if value[1] is None else float(value[1])
    try:
        return (parse_bin(value) if isinstance(value, str) else None) or (float(value), float(value))
    except (TypeError, ValueError):
        return -math.inf, -math.inf


def as_array(values: Any) -> np.ndarray:
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float), np.nan)
    if isinstance(values, str) or (not hasattr(values, "__len__") and not hasattr(values, "__iter__")):
        raise InputError(f"expected counts, not {values!r}; to load a file, use zkjax.read")
    values = values if hasattr(values, "__array__") or isinstance(values, list) else list(values)
    try:
        array = np.asarray(values)
    except ValueError:
        return np.fromiter(values, object)
    return np.asarray(values, object) if array.dtype.kind in "US" else array


def to_ranges(array: np.ndarray) -> CountRanges:
    if array.dtype.kind in "biuf":
        return CountRanges(array, None)
    if array.dtype.kind != "O":
        raise InputError(f"counts must be numbers or bins, not {array.dtype}")
    try:
        codes, distinct = pd.factorize(array.ravel())
    except TypeError:
        raise InputError("expected one list of counts, not a list of lists; for many datasets use fit_batch") from None
    ends = np.array([*map(_ends, distinct), (math.nan, math.nan)])[codes].T.reshape(2, *array.shape)
    return CountRanges(ends[0], None if np.array_equal(ends[0], ends[1], equal_nan=True) else ends[1])


def unusable(cells: CountRanges) -> np.ndarray:
    """Where a value is missing, or is no count or bin."""
    lower, upper = cells
    bad = ~((lower >= 0) & (lower <= limits.COUNT))
    if lower.dtype.kind == "f":
        bad |= lower != np.floor(lower)
    return bad if upper is None else bad | ~(upper >= lower) | (upper != np.floor(upper))


def fault(value: Any, place: str, what: str = "count") -> str:
    """Why this value, at this place, is no count."""
    lower, upper = _ends(value)
    value = value.item() if isinstance(value, np.generic) else value
    if math.isnan(lower):
        return f"the {what} at {place} is missing ({value!r})"
    if lower == -math.inf and not is_number(value):
        reason = "is neither a number nor a bin such as '2-3' or '7+'"
    elif math.isinf(lower):
        reason = "is infinite"
    elif lower < 0:
        reason = "is negative"
    elif lower > limits.COUNT:
        reason = f"is past the limit of {limits.COUNT:,}"
    else:
        reason = "ends before it begins" if upper < lower else "is not a whole number"
    return f"the {what} {value!r} at {place} {reason}"


def place_of(values: Any, position: int) -> str:
    labelled = isinstance(values, pd.Series) and not values.index.equals(pd.RangeIndex(len(values)))
    return f"row {values.index[position]}" if labelled else f"position {position}"


def checked_ranges(values: Any, what: str = "count") -> CountRanges:
    array = as_array(values)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise InputError(
            f"expected one list of counts, not an array of shape {array.shape}; for many datasets use fit_batch"
        )
    if not len(array):
        raise InputError("there are no data")
    cells = to_ranges(array)
    if (bad := np.flatnonzero(unusable(cells))).size:
        raise InputError(fault(array[bad[0]], place_of(values, bad[0]), what))
    return cells
