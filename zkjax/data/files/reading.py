"""`read`: one reader for the command line and for Python."""

from collections.abc import Iterable, Mapping
from typing import Literal, overload

import pandas as pd

from zkjax.data.files import fields
from zkjax.data.files.choosing import choose_columns, names_frequencies
from zkjax.data.files.grid import sheet_of
from zkjax.data.files.sheet import Sheet
from zkjax.data.files.sources import File, open_source
from zkjax.data.files.tabulating import table_of
from zkjax.data.table import Table
from zkjax.errors import InputError, require_choice

LAYOUTS = ("counts", "table", "frequencies")
_SAMPLE_DATES = 50


def _variable(sheet: Sheet, name: str) -> pd.Series:
    """Return a column as a variable of a regression: numbers if it holds them, and otherwise categories."""
    texts = map(str, sheet.frame[name].dropna()[:_SAMPLE_DATES])
    holds_dates = all(fields.is_date(text) or fields.is_missing(text) for text in texts)
    if sheet.is_numeric(name) and not holds_dates:
        return sheet.values(name)
    return sheet.categories(name)


def _frame_of(sheet: Sheet, rows: Iterable[str] | bool, labels: Iterable[str]) -> pd.DataFrame:
    """Return the columns that `rows` names, or all of them, under the user's spelling of their names."""
    if not sheet.has_header:
        raise InputError(f"{sheet.source.name} has no header row to name its columns")
    if isinstance(rows, bool):
        names_in_file = {name: name for name in sheet.frame}
    else:
        wanted = [rows] if isinstance(rows, str) else rows
        names_in_file = {name: sheet.find(name) for name in wanted}

    frame = pd.DataFrame(index=sheet.frame.index)
    for name, name_in_file in names_in_file.items():
        frame[name] = _variable(sheet, name_in_file)
    for name in labels:
        frame[name] = sheet.categories(sheet.find(name))

    used = list(names_in_file.values())
    # A column of frequencies that is left behind may mean that the rows are weighted.
    frame.attrs["frequencies"] = [name for name in sheet.frame if names_frequencies(name) and name not in used]
    frame.attrs["source"] = sheet.describe(f"{len(frame):,} rows of {', '.join(map(repr, used))}")
    return frame


@overload
def read(
    file: File,
    *,
    column: str | None = None,
    frequency: str | None = None,
    layout: str | None = None,
    rows: Literal[False] = False,
    labels: Iterable[str] = (),
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    replace: Mapping[str, str] | None = None,
) -> Table: ...


@overload
def read(
    file: File,
    *,
    rows: Iterable[str] | bool,
    labels: Iterable[str] = (),
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    replace: Mapping[str, str] | None = None,
) -> pd.DataFrame: ...


def read(
    file: File,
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
) -> Table | pd.DataFrame:
    r"""Return the counts in a CSV, TSV, text, Excel, Parquet or Stata file, or its rows for a regression.

    Titles, notes, empty rows and a Total row are set aside. Most files need no argument but the first. The others
    settle what a file leaves open, and an error names the one it needs, spelt as the command line's flag.

    Args:
        file: A path, an open file, or "-" for standard input.
        column: The column of counts, by its name in any case and spacing, or by its number from "1".
        frequency: The column of the counts' frequencies, named in the same way.
        layout: "counts" for a row for each observation, "table" for counts beside their frequencies, or
            "frequencies" for those of 0, 1, 2, ... alone.
        rows: True for a frame of all columns, or the names of the columns that it is to have. It does not go with
            `column`, `frequency` or `layout`.
        labels: With `rows`, columns that stay text, so that the codes 1.1 and 1.10 differ.
        sheet: The name of a workbook's sheet. It is needed if several hold data.
        encoding: The encoding of a text file, such as "cp1250".
        delimiter: One character, or "tab", "space" or "none".
        decimal: The decimal mark, "." or ",".
        replace: For the text of a field, the text to read instead, as in `{"-99": "NA"}`.

    Returns:
        A `Table`, whose `source` says what was read and dropped. With `rows` it is a frame, indexed by line number,
            with those words in `attrs["source"]`.

    Raises:
        InputError: If the file cannot be read, holds a value that cannot be used, or can be read in two ways.

    Examples:
        >>> import io
        >>> import zkjax as zk
        >>> zk.read(io.StringIO("Clinic visits\nvisits;frequency\n0;112\n1;52\n2 or more;36\nTotal;200\n"))
        Table({0: 112, 1: 52, '2+': 36})
        >>> zk.read(io.StringIO("visits,age,sex\n0,31,f\n2,45,m\n1,-99,f\n"), rows=True, replace={"-99": "NA"})
           visits   age sex
        2     0.0  31.0   f
        3     2.0  45.0   m
        4     1.0   NaN   f
    """
    if layout is not None:
        require_choice("layout", layout, LAYOUTS)
    if rows and (column or frequency or layout):
        raise InputError("column, frequency and layout describe a table of counts, so they do not go with rows")
    replacements = {str(old): str(new) for old, new in (replace or {}).items()}
    source = open_source(file, sheet, encoding, delimiter)
    contents = sheet_of(source, replacements, decimal, layout="counts" if rows else layout)
    if rows:
        return _frame_of(contents, rows, labels)
    column, frequency = choose_columns(contents, column, frequency, layout)
    return table_of(contents, column, frequency, layout)
