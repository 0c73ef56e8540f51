"""From a sheet to the frame of a regression."""

import re
from collections.abc import Collection, Iterable
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd

from zkjax.data.files import disguises, fields
from zkjax.data.files.choosing import names_frequencies
from zkjax.data.files.layout.names import ROW_NAMES, numbers_rows
from zkjax.data.files.sheet import Sheet
from zkjax.errors import InputError, listing

_SAMPLE_DATES = 50
_MOST_LISTED = 30
# Such as "3a" or "2B", but not the typing errors "1O" and "1l".
_SUBDIVIDED_CODE = re.compile(r"\d[a-hA-H]\d?")
_MOST_CODES = 20


class Roles(NamedTuple):
    """What the caller knows about the use of the columns, under the user's spelling of their names."""

    labels: Collection[str] = ()
    """They stay text."""
    factors: Collection[str] = ()
    """They are categories, so they may stay text if they are not all numbers."""
    counts: Collection[str] | None = None
    """The response's columns, if the caller knows them. All others are then covariates."""


def _as_labels(sheet: Sheet, name: str) -> pd.Series:
    """Return a column as categories."""
    labelled = sheet.labelled.get(name)
    if labelled and labelled.is_complete:
        return labelled.categories(sheet.notes)
    sheet.apply_labels(name, as_counts=False)
    column = sheet.columns[name]
    return column if isinstance(column, pd.Series) else sheet.categories(name)


def _has_subdivided_codes(sheet: Sheet, name: str) -> bool:
    """Return whether a column holds a few codes such as 1, 2, 3 and 3a."""
    texts = sheet.text(name).levels().texts
    codes = [text for text in texts[: _MOST_CODES + 1].to_pylist() if not fields.is_missing(text)]
    return len(texts) <= _MOST_CODES and all(text.isdigit() or _SUBDIVIDED_CODE.fullmatch(text) for text in codes)


def _holds_dates(sheet: Sheet, name: str) -> bool:
    """Return whether the first values of a column that has some are all dates."""
    present = (text for text in sheet.sample(name) if not fields.is_missing(text))
    return all(map(fields.is_date, islice(present, _SAMPLE_DATES)))


def _as_variable(sheet: Sheet, name: str, is_factor: bool, is_count: bool | None) -> pd.Series:
    """Return a column as numbers if it holds them, and otherwise as categories. `is_count` is None if unknown."""
    if labelled := sheet.labelled.get(name):
        as_counts = labelled.looks_like_counts if is_count is None else is_count
        if labelled.is_complete and not as_counts:
            return _as_labels(sheet, name)
        sheet.apply_labels(name, as_counts)
    column = sheet.columns[name]
    if isinstance(column, pd.Series) and column.dtype.kind != "O":
        return column
    if isinstance(column, pd.Series) and isinstance(column.dtype, pd.CategoricalDtype) and not is_count:
        return column
    if not sheet.is_numeric(name) or _holds_dates(sheet, name):
        return _as_labels(sheet, name)
    try:
        values = sheet.values(name)
    except InputError:
        if is_count or not (is_factor or _has_subdivided_codes(sheet, name)):
            raise
        sheet.notes.append(f"column {name!r} is read as categories, since it is not all numbers")
        return _as_labels(sheet, name)
    return pd.Series(values, sheet.index, values.dtype, copy=False)


def _row_names(sheet: Sheet) -> pd.Index | None:
    """Return the names of the rows, unless there are none, or they repeat, or only count the rows."""
    for name in sheet.row_names:
        if not numbers_rows(sheet.sample(name)):
            are_numbers = all(text.isdigit() and str(int(text)) == text for text in sheet.sample(name))
            names = pd.Index(_as_variable(sheet, name, True, False) if are_numbers else _as_labels(sheet, name))
            if names.is_unique and not names.hasnans:
                return (names.astype(np.int64) if names.dtype.kind == "f" else names).rename(ROW_NAMES)
    return None


def frame_of(sheet: Sheet, rows: Iterable[str] | bool, roles: Roles) -> pd.DataFrame:
    """Return the columns that `rows` names, or all but row names, under the user's spelling of their names."""
    if not sheet.has_header:
        raise InputError(f"{sheet.name} has no header row to name its columns; if its first row is one, give --header")
    index = None
    if isinstance(rows, bool):
        is_named = [*roles.labels, *roles.factors, *(roles.counts or ())]
        left_out = [name for name in sheet.row_names if name not in is_named]
        names_in_file = {name: name for name in sheet.columns if name not in left_out}
        if left_out:
            index = _row_names(sheet)
            sheet.notes.append(f"{' and '.join(map(repr, left_out))} taken as row names, and not as data")
    else:
        wanted = [rows] if isinstance(rows, str) else rows
        names_in_file = {name: sheet.find(name) for name in wanted}

    columns = {}
    for name, name_in_file in (names_in_file | {name: sheet.find(name) for name in roles.labels}).items():
        if name in roles.labels:
            columns[name] = _as_labels(sheet, name_in_file)
        else:
            is_count = None if roles.counts is None else name in roles.counts
            columns[name] = _as_variable(sheet, name_in_file, name in roles.factors, is_count)
    frame = pd.DataFrame(columns, sheet.index, copy=False)
    if index is not None:
        frame.index = index

    used = list(names_in_file.values())
    # A column of frequencies that is left behind may mean that the rows are weighted.
    tallies = [*filter(names_frequencies, sheet.columns), disguises.tally_column(sheet)]
    frame.attrs["frequencies"] = [name for name in tallies if name and name not in used]
    frame.attrs["source"] = sheet.describe(f"{len(frame):,} rows of {listing(list(map(repr, used)), _MOST_LISTED)}")
    return frame
