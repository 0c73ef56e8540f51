"""Frequency tables that look like rows of counts, as `value_counts`, `table` and `count` leave them.

None of these signs is certain, so each leads to a question and never to a reading.
"""

import math
import re

import numpy as np
import pandas as pd
from jaxtyping import Float

from zkjax.data.counts import to_ranges, unusable
from zkjax.data.files import fields
from zkjax.data.files.sheet import Sheet
from zkjax.errors import InputError

# These match names as `fields.key` spells them.
_TALLY_NAME = re.compile(r"n|counts?|size|len|nobs|0")
_VECTOR_NAME = re.compile(r"x|v1")
_ID_NAME = re.compile(r".*(?:id|index|number|no|nr)|obs|row|year|month|week|day|time|t|age")
_SHARE_NAME = re.compile(
    r"(?:valid|cum|cumul|cumulative|rel|relative)?(?:percent(?:age)?|pct|perc|prop(?:ortion)?|share|)"
)
_CUMULATIVE_NAME = re.compile(r"(?:cum|cumul|cumulative|rel|relative)(?:freq|frequency|count|n)")
# A longer file is not taken for a table of one variable.
_MOST_CELLS = 2000
_MOST_NUMBERED_CELLS = 50
_MOST_ROWS_OF_A_TALLY = 10**6
_LEAST_CELLS_WITHOUT_A_NAME = 5
# Frequencies that rise once and fall once move by twice their range in all, and raw counts by far more.
_ROUGHEST = 2.5

_Numbers = Float[np.ndarray, " rows"]


def names_shares(name: str) -> bool:
    """Return whether a column's name says that it holds percentages or running sums."""
    key = fields.key(name)
    return bool(_SHARE_NAME.fullmatch(key) or _CUMULATIVE_NAME.fullmatch(key))


def _data_columns(sheet: Sheet) -> list[str]:
    """Return the columns that are neither row names nor percentages."""
    return [name for name in sheet.columns if name not in sheet.row_names and not names_shares(name)]


def whole_numbers(sheet: Sheet, name: str) -> _Numbers | None:
    """Return a column's counts, or the lower ends of its bins, with NaN where missing; None if it holds others."""
    try:
        ranges = to_ranges(sheet.values(name, whole=True))
    except InputError:
        return None
    return None if (unusable(ranges) & ~np.isnan(ranges.lower)).any() else ranges.lower


def distinct_counts(sheet: Sheet, name: str) -> _Numbers | None:
    """Return a short column's counts if none occurs twice, as in a table; otherwise None."""
    counts = whole_numbers(sheet, name) if 1 < len(sheet.index) <= _MOST_CELLS else None
    return counts if counts is not None and pd.Index(counts).is_unique else None


def is_numbering(keys: _Numbers) -> bool:
    """Return whether the keys are 0, 1, 2 and so on, or 1, 2, 3 and so on."""
    return keys[0] in (0, 1) and bool((np.diff(keys) == 1).all())


def _looks_like_frequencies(keys: _Numbers, values: _Numbers) -> bool:
    """Return whether the values mostly differ, and either fall throughout or make one hump over the keys."""
    positive = values[values > 0]
    if len(positive) < 4 or 3 * len(set(positive)) < len(positive):
        return False
    variation = np.abs(np.diff(values[np.argsort(keys)])).sum()
    return bool((np.diff(values) <= 0).all() or variation <= _ROUGHEST * np.ptp(values))


def _row_names_may_be_counts(keys: _Numbers, values: _Numbers, name: str) -> bool:
    """Return whether row names may be the counts of which a column with this name has the frequencies."""
    is_generic = bool(_TALLY_NAME.fullmatch(name) or _VECTOR_NAME.fullmatch(name))
    is_positive = bool((values > 0).all())
    is_shaped = _looks_like_frequencies(keys, values)
    if not is_numbering(keys):
        is_ranked = bool((np.diff(values) <= 0).all())
        return (is_positive and (is_generic or is_shaped or is_ranked)) or (is_generic and is_shaped)
    # R numbers rows from 1, and pandas calls a column without a name "0".
    counts_from_zero = keys[0] == 0 and is_generic and name != "0" and len(keys) <= _MOST_NUMBERED_CELLS
    return (is_positive and (counts_from_zero or is_shaped)) or (counts_from_zero and is_shaped)


def may_be_table(sheet: Sheet, counts: str, frequencies: str) -> bool:
    """Return whether the second column may say how often each count of the first occurs."""
    keys = distinct_counts(sheet, counts)
    values = None if keys is None else whole_numbers(sheet, frequencies)
    if keys is None or values is None or np.isnan(values).any():
        return False
    name = fields.key(frequencies)
    if counts in sheet.row_names:
        return _row_names_may_be_counts(keys, values, name)
    is_dense = bool(np.nanmin(keys) <= 1 and np.nanmedian(keys) <= len(keys))
    if _TALLY_NAME.fullmatch(name) or fields.is_total(frequencies):
        return is_dense or len(_data_columns(sheet)) == 2
    is_ordered = pd.Index(keys[~np.isnan(keys)]).is_monotonic_increasing or (np.diff(values) <= 0).all()
    return bool(len(keys) >= _LEAST_CELLS_WITHOUT_A_NAME and is_dense and is_ordered)


def may_be_frequencies(sheet: Sheet, column: str, other: str) -> bool:
    """Return whether a column that the user takes for counts may be the frequencies of the counts in another."""
    if other in sheet.row_names:
        return may_be_table(sheet, other, column)
    keys = distinct_counts(sheet, other)
    values = None if keys is None else whole_numbers(sheet, column)
    if keys is None or values is None or _ID_NAME.fullmatch(fields.key(other)) or not (values > 0).all():
        return False
    could_be_ids = np.nanmin(keys) > 1 or (is_numbering(keys) and keys[0] == 1)
    return bool(_TALLY_NAME.fullmatch(fields.key(column))) and not could_be_ids and len(_data_columns(sheet)) == 2


def may_be_crosstab(sheet: Sheet) -> bool:
    """Return whether the row names may be counts, and each column the frequencies of one group."""
    names = _data_columns(sheet)
    if not sheet.row_names or not 1 < len(names) <= _MOST_NUMBERED_CELLS:
        return False
    keys = distinct_counts(sheet, sheet.row_names[0])
    if keys is None or len(keys) < _LEAST_CELLS_WITHOUT_A_NAME or (is_numbering(keys) and keys[0] == 1):
        return False
    groups = [values for name in names if (values := whole_numbers(sheet, name)) is not None]
    if len(groups) < len(names) or not (np.diff(keys) > 0).all() or may_be_table(sheet, names[0], names[-1]):
        return False
    totals = np.sum(groups, axis=0)
    return bool((totals > 0).all()) and _looks_like_frequencies(keys, totals)


def _as_key(sheet: Sheet, name: str) -> pd.Series:
    """Return the numbers of a column's levels. In a workbook, an empty cell may be merged with the one above."""
    codes, texts = sheet.text(name).levels()
    numbers = pd.Series(codes, dtype=float)
    return numbers.mask(codes == texts.index("").as_py()).ffill() if sheet.kind.startswith("Excel") else numbers


def tally_column(sheet: Sheet) -> str | None:
    """Return the last column, if it seems to count the rows that have each combination of the others."""
    names = _data_columns(sheet)
    rows = len(sheet.index)
    if len(names) < 3 or not _TALLY_NAME.fullmatch(fields.key(names[-1])) or not 3 < rows <= _MOST_ROWS_OF_A_TALLY:
        return None
    keys = pd.DataFrame({name: _as_key(sheet, name) for name in names[:-1]})
    levels = keys.nunique().tolist()
    if whole_numbers(sheet, names[-1]) is None or keys.duplicated().any() or max(levels) == rows:
        return None
    # Raw rows that fill so much of the grid of combinations would repeat some.
    return names[-1] if 4 * rows >= math.prod(levels) else None
