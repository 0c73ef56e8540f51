"""From a sheet's columns of counts and frequencies to a checked `Table`."""

import numpy as np
import pandas as pd

from zkjax.data.counts import fault, to_ranges, unusable
from zkjax.data.dataset import dropped_rows
from zkjax.data.files import fields
from zkjax.data.files.sheet import Sheet
from zkjax.data.table import Table
from zkjax.errors import InputError

# The numbers by which a spreadsheet stores the days of the years 2000 to 2050.
_SPREADSHEET_DAYS = range(36526, 55153)


def _checked_column(sheet: Sheet, name: str, what: str) -> pd.Series:
    """Return a column of whole numbers, with NaN where missing. `what` is "frequency", or "count" to allow bins."""
    values = sheet.values(name, whole=True)
    array = values.to_numpy(object if values.dtype == object else float, na_value=np.nan)
    ranges = to_ranges(array)
    is_faulty = unusable(ranges) & values.notna().to_numpy()
    if what == "frequency" and ranges.upper is not None:
        is_faulty |= ranges.upper > ranges.lower
    if is_faulty.any():
        position = is_faulty.argmax()
        field = sheet.frame[name].iloc[position]
        reason = fault(array[position], sheet.place(name, field), what)
        raise InputError(f"{reason}; if it means missing, use --replace '{field}=NA'")
    return pd.Series(array, values.index)


def _require_no_dates(sheet: Sheet, counts: pd.Series) -> None:
    """Raise `InputError` if a table has small counts, and all its large ones are a spreadsheet's numbers for days."""
    numbers = pd.to_numeric(counts, errors="coerce").dropna()
    large = numbers[numbers >= 1000]
    if not 0 < len(large) < len(numbers):
        return
    if all(count in _SPREADSHEET_DAYS and f"{count:.0f}" not in sheet.replacements for count in large.astype(int)):
        field = f"{large.iloc[0]:.0f}"
        raise InputError(
            f"{sheet.source.name}, {sheet.unit} {large.index[0]}: {field} looks like a bin that "
            "a spreadsheet turned into a date; "
            f"use --replace '{field}=2-3' with the bin it was, or '{field}={field}' if it is a count"
        )


def _require_stated_total(sheet: Sheet, name: str, frequencies: pd.Series) -> None:
    """Raise `InputError` if the Total row gives a number that the frequencies do not sum to, under either mark."""
    stated = sheet.total.get(name, "")
    readings = {fields.number(stated, mark) for mark in ".,"} - {None}
    if readings and frequencies.sum() not in readings:
        raise InputError(
            f"{sheet.source.name}: the Total row says {stated}, but the frequencies sum to {frequencies.sum():.0f}; "
            f"correct the file, or ignore the total with --replace '{stated}=NA'"
        )


def _require_frequencies(sheet: Sheet, name: str, frequencies: pd.Series, has_count: pd.Series) -> None:
    """Raise `InputError` if a row has a count and no frequency."""
    lines = frequencies.index[has_count & frequencies.isna()]
    if len(lines):
        field = sheet.frame.loc[lines[0], name]
        raise InputError(
            f"{sheet.source.name}, {sheet.unit} {lines[0]}: a frequency is missing; "
            f"if it means none, use --replace '{field}=0'"
        )


def _notes_on_rows(counts: pd.Series, frequencies: pd.Series | None, has_count: pd.Series) -> list[str]:
    """Return words for the rows that are added up, and for those that are dropped."""
    dropped = dropped_rows(int((~has_count).sum()))
    if frequencies is None:
        return [dropped]
    lost = frequencies[~has_count]
    if lost.any():
        dropped += f", holding {lost.sum():,.0f} observations"
    return [dropped] if counts[has_count].is_unique else ["repeated counts added up", dropped]


def table_of(sheet: Sheet, column: str, frequency: str | None, layout: str | None) -> Table:
    """Return the table of the counts in `column`, or of the frequencies there if the layout says so."""
    frequencies = None
    if layout == "frequencies":
        frequencies = _checked_column(sheet, column, "frequency")
        counts = pd.Series(range(len(frequencies)), frequencies.index)
        contents = f"frequencies of 0, 1, 2, ... in column {column!r}"
    else:
        counts = _checked_column(sheet, column, "count")
        contents = f"counts in column {column!r}"
    if frequency:
        frequencies = _checked_column(sheet, frequency, "frequency")
        contents += f" with frequencies in column {frequency!r}"
        _require_no_dates(sheet, counts)

    has_count = counts.notna()
    if frequencies is not None:
        _require_stated_total(sheet, frequency or column, frequencies)
        _require_frequencies(sheet, frequency or column, frequencies, has_count)
    if not has_count.any():
        raise InputError(f"{sheet.source.name}: every value in column {column!r} is missing")

    notes = _notes_on_rows(counts, frequencies, has_count)
    source = sheet.describe(f"{has_count.sum():,} rows of {contents}", *notes)
    weights = None if frequencies is None else frequencies[has_count]
    try:
        return Table.from_counts(counts[has_count], weights, source=source)
    except InputError as error:
        advice = "; correct one with --replace 'OLD=NEW'" if "overlap" in str(error) else ""
        raise InputError(f"{sheet.source.name}, column {column!r}: {error}{advice}") from None
