"""Counts and bins as people write them, checked and turned into the ends of each cell."""

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple, SupportsFloat, cast

import numpy as np
import pandas as pd
from jaxtyping import Bool, Shaped

from zkjax import limits
from zkjax.data.columns import dense, is_sparse, one_column
from zkjax.errors import InputError, is_number


def _spelling(pattern: str) -> re.Pattern[str]:
    """Return the pattern of a bin, in which each # captures a whole number."""
    return re.compile(pattern.replace("#", r"(\d+)(?:\.0*)?"))


_BETWEEN = _spelling(r"#\s*(?:[-‐‑‒–—−]|to)\s*#")
_OR_MORE = _spelling(r"#\s*(?:\+|≤|<=|(?:or|and|&)\s*(?:more|over|above|higher|greater|up))")
_AT_LEAST = _spelling(r"(?:>=|=>|≥|⩾|at least)\s*#")
_MORE_THAN = _spelling(r"(?:>|more than|over|above)\s*#")
_AT_MOST = _spelling(r"(?:<=|≤|⩽|at most|up to)\s*#")
_OR_LESS = _spelling(r"#\s*or\s*(?:less|fewer|under)")
_LESS_THAN = _spelling(r"(?:<|less than|fewer than|under)\s*#")

_MISSING = (math.nan, math.nan)
_UNREADABLE = (-math.inf, -math.inf)


class CountRanges(NamedTuple):
    """The lowest and the highest count that each value stands for; NaN where a value is missing."""

    lower: Shaped[np.ndarray, "*shape"]
    upper: Shaped[np.ndarray, "*shape"] | None
    """None if no value is a bin."""


def parse_bin(text: str) -> tuple[float, float] | None:
    """Return the ends of a bin such as "2-3", "7+" or ">6", or None if the text is no bin."""
    text = unicodedata.normalize("NFKC", text).strip().lower()
    if match := _BETWEEN.fullmatch(text):
        return float(match[1]), float(match[2])
    if match := _OR_MORE.fullmatch(text) or _AT_LEAST.fullmatch(text):
        return float(match[1]), math.inf
    if match := _MORE_THAN.fullmatch(text):
        return float(match[1]) + 1, math.inf
    if match := _AT_MOST.fullmatch(text) or _OR_LESS.fullmatch(text):
        return 0, float(match[1])
    if match := _LESS_THAN.fullmatch(text):
        return 0, float(match[1]) - 1
    return None


def label(lower: float, upper: float) -> str:
    """Return the standard spelling of a cell: "2", "2-3" or "7+"."""
    if lower == upper:
        return f"{lower:.0f}"
    return f"{lower:.0f}+" if math.isinf(upper) else f"{lower:.0f}-{upper:.0f}"


def _ends(value: object) -> tuple[float, float]:
    """Return the ends of a count or a bin: NaN if it is missing, and minus infinity if it is neither."""
    if is_number(value) or isinstance(value, bool | np.bool_):
        return float(value), float(value)
    if value is None or value is pd.NA:
        return _MISSING
    if isinstance(value, tuple) and len(value) == 2 and is_number(value[0]):
        lower, upper = value
        return float(lower), math.inf if upper is None else float(upper)
    bin_ends = parse_bin(value) if isinstance(value, str) else None
    if bin_ends:
        return bin_ends
    try:
        count = float(cast(SupportsFloat, value))
    except (TypeError, ValueError):
        return _UNREADABLE
    return count, count


def as_array(values: object) -> Shaped[np.ndarray, "..."]:
    """Return any collection of counts as an array. Text and mixed values become objects, and masked ones NaN."""
    if is_sparse(values):
        return dense(values)
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float), np.nan)
    is_collection = hasattr(values, "__len__") or hasattr(values, "__iter__")
    if isinstance(values, str) or not is_collection:
        raise InputError(f"expected counts, not {values!r}; to load a file, use zkjax.read")
    items = cast(Iterable[object], values)
    if not hasattr(items, "__array__") and not isinstance(items, list):
        items = list(items)
    try:
        array = np.asarray(items)
    except ValueError:  # the items differ in length, as counts and pairs do
        return np.fromiter(items, object)
    return np.asarray(items, object) if array.dtype.kind in "US" else array


def to_ranges(array: Shaped[np.ndarray, "*shape"]) -> CountRanges:
    """Return the ends of each value, unchecked. An array of numbers is not copied."""
    if array.dtype.kind in "biuf":
        return CountRanges(array, None)
    if array.dtype.kind != "O":
        raise InputError(f"counts must be numbers or bins, not {array.dtype}")
    try:
        codes, distinct = pd.factorize(array.ravel())
    except TypeError:
        raise InputError("expected one list of counts, not a list of lists; for many datasets use fit_batch") from None
    ends_by_code = np.array([*map(_ends, distinct), _MISSING])  # a missing value has the code -1
    lower, upper = ends_by_code[codes].T.reshape(2, *array.shape)
    has_bins = not np.array_equal(lower, upper, equal_nan=True)
    return CountRanges(lower, upper if has_bins else None)


def unusable(cells: CountRanges) -> Bool[np.ndarray, "*shape"]:
    """Return where a value is missing, or is no count or bin."""
    lower, upper = cells
    is_unusable = ~((lower >= 0) & (lower <= limits.COUNT))
    if lower.dtype.kind == "f":
        is_unusable |= lower != np.floor(lower)
    if upper is None:
        return is_unusable
    return is_unusable | ~(upper >= lower) | (upper != np.floor(upper))


def are_trials(values: Shaped[np.ndarray, " rows"]) -> Bool[np.ndarray, " rows"]:
    """Return which values can be a number of trials."""
    return (values >= 0) & (values <= limits.COUNT) & (values == np.floor(values))


def trials_fault(value: float, place: str) -> str:
    """Return why a value is no number of trials."""
    return f"the trials must be whole numbers from 0 to {limits.COUNT:,}, but are {value:.15g} at {place}"


def excess_fault(count: float, trials: float, place: str) -> str:
    """Return the words for a count that is more than its row's trials."""
    return f"the count {count:,.0f} at {place} is more than its number of trials, {trials:,.0f}"


def fault(value: object, place: str, what: str = "count") -> str:
    """Return the reason why this value, at this place, is no count."""
    lower, upper = _ends(value)
    if isinstance(value, np.generic):
        value = value.item()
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
    elif upper < lower:
        reason = "ends before it begins"
    else:
        reason = "is not a whole number"
    return f"the {what} {value!r} at {place} {reason}"


def place_of(values: object, position: int) -> str:
    """Return words for a position among the values: its label, if they are a Series with labels of its own."""
    if isinstance(values, pd.Series) and not values.index.equals(pd.RangeIndex(len(values))):
        return f"row {values.index[position]}"
    return f"position {position}"


def checked_ranges(values: object, what: str = "count") -> CountRanges:
    """Return the ends of one list of counts or bins, or raise `InputError` for the first value that is neither."""
    array = one_column(as_array(values))
    if array.ndim != 1:
        raise InputError(
            f"expected one list of counts, not an array of shape {array.shape}; for many datasets use fit_batch"
        )
    if not len(array):
        raise InputError("there are no data")
    cells = to_ranges(array)
    is_unusable = unusable(cells)
    if is_unusable.any():
        position = int(is_unusable.argmax())
        raise InputError(fault(array[position], place_of(values, position), what))
    return cells
