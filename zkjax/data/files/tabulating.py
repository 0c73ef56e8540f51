"""From a sheet's columns of counts and frequencies to a checked `Table`."""

import numpy as np
import pandas as pd
import pyarrow as pa
from jaxtyping import Float

from zkjax.data.counts import fault, label, to_ranges, unusable
from zkjax.data.dataset import dropped_rows
from zkjax.data.files import fields
from zkjax.data.files.sheet import Coded, Sheet
from zkjax.data.files.text_column import TextColumn
from zkjax.data.table import Table
from zkjax.errors import InputError

# The numbers by which a spreadsheet stores the days of the years 2000 to 2050.
_SPREADSHEET_DAYS = range(36526, 55153)
_ALL_COLUMNS = "all columns"

_Frequencies = Float[np.ndarray, " rows"]


def _checked_column(sheet: Sheet, name: str, what: str) -> Coded:
    """Return a column of whole numbers, with NaN where missing. `what` is "frequency", or "count" to allow bins."""
    sheet.apply_labels(name, as_counts=True)
    column = sheet.coded(name, whole=True)
    ranges = to_ranges(column.values)
    is_faulty = unusable(ranges) & pd.notna(column.values)
    if what == "frequency" and ranges.upper is not None:
        is_faulty |= ranges.upper > ranges.lower
    if is_faulty.any():
        text = column.texts[is_faulty.argmax()]
        reason = fault(column.values[is_faulty.argmax()], sheet.place(name, text), what)
        raise InputError(f"{reason}; if it means missing, use --replace '{text}=NA'")
    return column


def _require_no_dates(sheet: Sheet, counts: Coded) -> None:
    """Raise `InputError` if a table has small counts, and all its large ones are a spreadsheet's numbers for days."""
    numbers = pd.to_numeric(pd.Series(counts.values), errors="coerce").dropna()
    large = numbers[numbers >= 1000]
    if not 0 < len(large) < len(numbers):
        return
    if all(count in _SPREADSHEET_DAYS and f"{count:.0f}" not in sheet.replace.values() for count in large.astype(int)):
        field = f"{large.iloc[0]:.0f}"
        line = sheet.index[(counts.codes == large.index[0]).argmax()]
        raise InputError(
            f"{sheet.name}, {sheet.unit} {line}: {field} looks like a bin that a spreadsheet turned into a date; "
            f"use --replace '{field}=2-3' with the bin it was, or '{field}={field}' if it is a count"
        )


def _require_stated_total(sheet: Sheet, name: str, frequencies: _Frequencies) -> None:
    """Raise `InputError` if the Total row gives a number that the frequencies do not sum to, under either mark."""
    stated = sheet.total.get(name, "")
    readings = {fields.number(stated, mark) for mark in ".,"} - {None}
    if readings and np.nansum(frequencies) not in readings:
        raise InputError(
            f"{sheet.name}: the Total row says {stated}, but the frequencies sum to {np.nansum(frequencies):.0f}; "
            f"correct the file, or ignore the total with --replace '{stated}=NA'"
        )


def _checked_frequencies(sheet: Sheet, name: str, counts: Coded) -> _Frequencies:
    """Return each row's frequency, or raise `InputError` if a count has none or the file's total is another."""
    column = _checked_column(sheet, name, "frequency")
    frequencies = column.values[column.codes]
    _require_stated_total(sheet, name, frequencies)
    (lacking,) = (pd.notna(counts.values)[counts.codes] & np.isnan(frequencies)).nonzero()
    if len(lacking):
        raise InputError(
            f"{sheet.name}, {sheet.unit} {sheet.index[lacking[0]]}: a frequency is missing; "
            f"if it means none, use --replace '{column.texts[column.codes[lacking[0]]]}=0'"
        )
    return np.nan_to_num(frequencies)


def _notes_on_censoring(counts: Coded) -> list[str]:
    """Return words for a bin that holds a count which other rows give exactly, if there is one."""
    lower, upper = to_ranges(counts.values)
    if upper is None:
        return []
    exact = lower[lower == upper]
    for text, first, last in zip(counts.texts, lower, upper):
        if last > first and ((first <= exact) & (exact <= last)).any():
            note = f"{text!r} is read as a censored count, {label(first, last)}"
            if first == 0 and 0 in exact:
                note += f" (if it never stands for 0, give --replace '{text}={label(1, last)}')"
            return [note]
    return []


def stacked(sheet: Sheet) -> Sheet:
    """Return the sheet with all its fields in one column, as for a list of counts that is wrapped into lines."""
    texts = pa.chunked_array([chunk for name in sheet.columns for chunk in sheet.text(name).texts.chunks])
    is_filled = np.asarray(texts) != ""
    index = pd.Index(np.tile(sheet.index, len(sheet.columns))[is_filled])
    columns = {_ALL_COLUMNS: TextColumn(texts.filter(is_filled))}
    notes = [note for note in sheet.notes if "lack a field" not in note]
    return Sheet(sheet.name, sheet.kind, dict(columns), index, sheet.unit, sheet.delimiter, False, notes)


def table_of(sheet: Sheet, column: str, frequency: str | None, layout: str | None) -> Table:
    """Return the table of the counts in `column`, or of the frequencies there if the layout says so."""
    if layout == "frequencies":
        counts = Coded(np.arange(len(sheet.index)), [], np.arange(len(sheet.index), dtype=float))
        contents = f"frequencies of 0, 1, 2, ... in column {column!r}"
    else:
        counts = _checked_column(sheet, column, "count")
        contents = "counts in all columns" if column == _ALL_COLUMNS else f"counts in column {column!r}"
    if frequency:
        contents += f" with frequencies in column {frequency!r}"
        _require_no_dates(sheet, counts)
    has_frequencies = bool(frequency) or layout == "frequencies"
    frequencies = _checked_frequencies(sheet, frequency or column, counts) if has_frequencies else None

    is_count = pd.notna(counts.values)
    if not is_count.any():
        raise InputError(f"{sheet.name}: every value in column {column!r} is missing")
    rows = np.bincount(counts.codes, minlength=len(is_count))
    notes = [dropped_rows(int(rows[~is_count].sum()))]
    contents = f"{rows[is_count].sum():,} rows of {contents}"
    if frequencies is None:
        source = sheet.describe(contents, *_notes_on_censoring(counts), *notes)
        return Table._of_observations(counts.values[is_count], rows[is_count], source)

    totals = np.bincount(counts.codes, frequencies, len(is_count))
    if totals[~is_count].any():
        notes[0] += f", holding {totals[~is_count].sum():,.0f} observations"
    if len(set(counts.values[is_count])) < rows[is_count].sum():
        notes.insert(0, "repeated counts added up")
    try:
        return Table.from_counts(counts.values[is_count], totals[is_count], source=sheet.describe(contents, *notes))
    except InputError as error:
        advice = "; correct one with --replace 'OLD=NEW'" if "overlap" in str(error) else ""
        raise InputError(f"{sheet.name}, column {column!r}: {error}{advice}") from None
