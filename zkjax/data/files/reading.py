"""`read`: one reader for the command line and for Python."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from zkjax.data.counts import fault, to_ranges, unusable
from zkjax.data.dataset import dropped_rows
from zkjax.data.files import fields
from zkjax.data.files.sheet import Sheet, sheet_of
from zkjax.data.files.sources import open_source
from zkjax.data.table import Table
from zkjax.errors import InputError, require_choice

LAYOUTS = ("counts", "table", "frequencies")
_FREQUENCY = re.compile(
    r"(?:observed|absolute|obs)?(?:frequency|frequencies|freq|frequence|frecuencia|frequenza|haufigkeit)|observed|effectifs?"
)
_COUNT = re.compile(r"counts?|values?|k|x|y")
_SPREADSHEET_DAYS = range(36526, 55153)


def _is_frequency(name: str) -> bool:
    return bool(_FREQUENCY.fullmatch(fields.key(name)))


def _candidates(sheet: Sheet) -> list[str]:
    """The numeric columns, without a first one that only numbers the rows and has no name."""
    names = [name for name in sheet.frame if sheet.is_numeric(name) or _is_frequency(name)]
    if sheet.named and len(names) > 1 and fields.key(names[0]) in ("column1", "unnamed0"):
        names = names[1:]
    if not names:
        raise InputError(
            f"{sheet.source.name} has no column of numbers; its columns are {', '.join(map(repr, sheet.frame))}"
        )
    return names


def _frequency_column(sheet: Sheet, names: list[str], layout: str | None) -> str | None:
    marked = [name for name in names if _is_frequency(name)]
    if len(marked) == 1 and len(names) > 1:
        return marked[0]
    if len(names) == 2:
        first = sheet.values(names[0], whole=True).dropna()
        named_so = (
            _COUNT.fullmatch(fields.key(names[0]))
            and fields.key(names[1]) in ("n", "count")
            and fields.key(names[0]) not in "xy"
        )
        if layout == "table" or (first.is_unique and (first.dtype == object or named_so)):
            return names[1]
    if layout == "table":
        raise InputError(
            f"{sheet.source.name} has the columns {', '.join(map(repr, names))}: name the frequencies with --frequency"
        )
    return None


def _choose(sheet: Sheet, column: str | None, frequency: str | None, layout: str | None) -> tuple[str, str | None]:
    """The column of counts, and that of their frequencies if there is one."""
    name, names = sheet.source.name, _candidates(sheet)
    column, frequency = column and sheet.find(column), frequency and sheet.find(frequency)
    if frequency is None and layout in (None, "table"):
        frequency = _frequency_column(sheet, names, layout)
        if column and frequency and (column == frequency or len(names) > 2):
            raise InputError(
                f"{name} may be a frequency table: add --frequency {frequency!r} if so, or else --layout counts"
            )
    others = [other for other in names if other != frequency]
    if column is None and frequency and len(others) > 1:
        others = [other for other in others if _COUNT.fullmatch(fields.key(other))] or others
    if column is None and len(others) != 1:
        table = (
            ", or read them as counts and their frequencies with --layout table"
            if len(others) == 2 and not frequency
            else ""
        )
        raise InputError(
            f"{name} has the numeric columns {', '.join(map(repr, names))}: choose the counts with --column{table}"
        )
    column = column or others[0]
    if layout is None and frequency is None and _is_frequency(column):
        raise InputError(
            f"{name}: the column {column!r} may hold counts, or the frequencies of 0, 1, 2, ...; "
            "say which with --layout counts or --layout frequencies"
        )
    return column, frequency


def _whole(sheet: Sheet, name: str, what: str) -> pd.Series:
    values = sheet.values(name, whole=True)
    array = values.to_numpy(object if values.dtype == object else float, na_value=np.nan)
    cells = to_ranges(array)
    bad = unusable(cells) & values.notna().to_numpy()
    if what == "frequency" and cells.upper is not None:
        bad |= cells.upper > cells.lower
    for i in np.flatnonzero(bad)[:1]:
        given = sheet.frame[name].iloc[i]
        raise InputError(
            f"{fault(array[i], sheet.place(name, given), what)}; if it means missing, use --replace '{given}=NA'"
        )
    return pd.Series(array, values.index)


def _check_total(sheet: Sheet, name: str, frequencies: pd.Series) -> None:
    stated = sheet.total.get(name, "")
    readings = {fields.number(stated, mark) for mark in ".,"} - {None}
    if readings and frequencies.sum() not in readings:
        raise InputError(
            f"{sheet.source.name}: the Total row says {stated}, but the frequencies sum to {frequencies.sum():.0f}; "
            f"correct the file, or ignore the total with --replace '{stated}=NA'"
        )


def _check_dates(sheet: Sheet, name: str, counts: pd.Series) -> None:
    numbers = pd.to_numeric(counts, errors="coerce").dropna()
    large = numbers[numbers >= 1000]
    if 0 < len(large) < len(numbers) and all(
        v in _SPREADSHEET_DAYS and f"{v:.0f}" not in sheet.replaced for v in large.astype(int)
    ):
        value = f"{large.iloc[0]:.0f}"
        raise InputError(
            f"{sheet.source.name}, {sheet.unit} {large.index[0]}: {value} looks like a bin that "
            "a spreadsheet turned into a date; "
            f"use --replace '{value}=2-3' with the bin it was, or '{value}={value}' if it is a count"
        )


def _described(sheet: Sheet, what: str, *notes: str) -> str:
    return "; ".join([f"{sheet.source.name} ({sheet.source.kind}), {what}", *sheet.notes, *notes])


def _table(sheet: Sheet, column: str | None, frequency: str | None, layout: str | None) -> Table:
    column, frequency = _choose(sheet, column, frequency, layout)
    what, weights = f"counts in column {column!r}", None
    if layout == "frequencies":
        weights = _whole(sheet, column, "frequency")
        counts, what = (
            pd.Series(range(len(weights)), weights.index),
            f"frequencies of 0, 1, 2, ... in column {column!r}",
        )
    else:
        counts = _whole(sheet, column, "count")
    if frequency:
        weights, what = (
            _whole(sheet, frequency, "frequency"),
            f"{what} with frequencies in column {frequency!r}",
        )
        _check_dates(sheet, column, counts)
    kept, lost = counts.notna(), ""
    if weights is not None:
        _check_total(sheet, frequency or column, weights)
        for line in weights.index[kept & weights.isna()][:1]:
            given = sheet.frame.loc[line, frequency or column]
            raise InputError(
                f"{sheet.source.name}, {sheet.unit} {line}: a frequency is missing; "
                f"if it means none, use --replace '{given}=0'"
            )
        lost = f", holding {weights[~kept].sum():,.0f} observations" if weights[~kept].any() else ""
    if not kept.any():
        raise InputError(f"{sheet.source.name}: every value in column {column!r} is missing")
    dropped = dropped_rows(int((~kept).sum())) + lost
    repeats = ["repeated counts added up"] if weights is not None and not counts[kept].is_unique else []
    source = _described(sheet, f"{kept.sum():,} rows of {what}", *repeats, dropped)
    try:
        return Table.from_counts(counts[kept], None if weights is None else weights[kept], source=source)
    except InputError as error:
        advice = "; correct one with --replace 'OLD=NEW'" if "overlap" in str(error) else ""
        raise InputError(f"{sheet.source.name}, column {column!r}: {error}{advice}") from None


def _frame(sheet: Sheet, columns: Iterable[str] | bool, labels: Iterable[str]) -> pd.DataFrame:
    if not sheet.named:
        raise InputError(f"{sheet.source.name} has no header row to name its columns")
    names = (
        {name: name for name in sheet.frame}
        if isinstance(columns, bool)
        else {name: sheet.find(name) for name in columns}
    )
    frame = pd.DataFrame(index=sheet.frame.index)
    for wanted, name in names.items():
        dates = (
            sheet.frame[name]
            .dropna()[:50]
            .map(lambda text: fields.is_date(str(text)) or fields.is_missing(str(text)))
            .all()
        )
        frame[wanted] = sheet.values(name) if sheet.is_numeric(name) and not dates else sheet.categories(name)
    for wanted in labels:
        frame[wanted] = sheet.categories(sheet.find(wanted))
    frame.attrs["frequencies"] = [name for name in sheet.frame if _is_frequency(name) and name not in names.values()]
    frame.attrs["source"] = _described(sheet, f"{len(frame):,} rows of {', '.join(map(repr, names.values()))}")
    return frame


def read(
    file: Any,
    *,
    column: str | None = None,
    frequency: str | None = None,
    layout: str | None = None,
    rows: Iterable[str] | bool = False,
    labels: Iterable[str] = (),
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    replace: Mapping[str, str] | None = None,
) -> Any:
    """Read CSV, TSV, text, Excel, Parquet or Stata from a path, an open file, or "-" for standard input.

    The result is a `Table`, whose `source` says what was read and dropped. With `rows=True`, or a list of
    column names, it is a frame for regression, indexed by line number, with those words in `attrs["source"]`.
    The columns named in `labels` stay text, so that the codes 1.1 and 1.10 differ.

    The other arguments settle what a file leaves open, and an error names the one it needs, spelt as the
    command line's flag. `layout` is "counts", "table", or "frequencies" (of 0, 1, 2, ...). `replace` maps the
    text of a field to the text to read instead.
    """
    if layout is not None:
        require_choice("layout", layout, LAYOUTS)
    if rows and (column or frequency or layout):
        raise InputError("column, frequency and layout describe a table of counts, so they do not go with rows")
    changes = {str(old): str(new) for old, new in (replace or {}).items()}
    found = sheet_of(open_source(file, sheet, encoding, delimiter), changes, decimal, "counts" if rows else layout)
    return (
        _frame(found, [rows] if isinstance(rows, str) else rows, labels)
        if rows
        else _table(found, column, frequency, layout)
    )
