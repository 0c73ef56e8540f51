"""`read`: one reader for the command line and for Python."""

from collections.abc import Iterable, Mapping
from typing import Literal, overload

import pandas as pd

from zkjax.data.files.choosing import choose_columns
from zkjax.data.files.formats.opening import open_source
from zkjax.data.files.formats.unpacking import File
from zkjax.data.files.layout.grid import sheet_of
from zkjax.data.files.options import FileOptions
from zkjax.data.files.tabulating import stacked, table_of
from zkjax.data.files.variables import Roles, frame_of
from zkjax.data.table import Table
from zkjax.errors import InputError, require_choice

LAYOUTS = ("counts", "table", "frequencies")


def read_table(
    file: File, options: FileOptions, column: str | None, frequency: str | None, layout: str | None
) -> Table:
    """Return the frequency table of a file's counts."""
    if layout is not None:
        require_choice("layout", layout, LAYOUTS)
    sheet = sheet_of(open_source(file, options), options, layout)
    is_wrapped = not sheet.has_header and len(sheet.columns) > 1 and all(map(sheet.is_numeric, sheet.columns))
    if is_wrapped and layout == "counts" and column is None and frequency is None:
        sheet = stacked(sheet)
    column, frequency = choose_columns(sheet, column, frequency, layout)
    return table_of(sheet, column, frequency, layout)


def read_rows(file: File, options: FileOptions, rows: Iterable[str] | bool, roles: Roles) -> pd.DataFrame:
    """Return the frame of the columns that `rows` names, or of all."""
    return frame_of(sheet_of(open_source(file, options), options, wants_rows=True), rows, roles)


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
    header: bool | None = None,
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
    header: bool | None = None,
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
    header: bool | None = None,
) -> Table | pd.DataFrame:
    r"""Return the counts in a file, or its rows for a regression.

    The file may be text, perhaps compressed, or Excel, Parquet, Feather, Stata or Matrix Market; and with the extra
    `formats`, SPSS, SAS, R or AnnData. Titles, notes, empty rows and a Total row are set aside, and counted. Most files
    need no argument but the first. The others settle what a file leaves open, and an error names the one it needs,
    spelt as the command line's flag.

    Args:
        file: A path, an open file, or "-" for standard input.
        column: The column of counts, by its name in any case and spacing, or by its number from "1".
        frequency: The column of the counts' frequencies, named in the same way.
        layout: "counts" for a row for each observation, "table" for counts beside their frequencies, or
            "frequencies" for those of 0, 1, 2, ... alone.
        rows: True for a frame of all columns, or the names of the columns that it is to have. It does not go with
            `column`, `frequency` or `layout`.
        labels: With `rows`, columns that stay text, so that the codes 1.1 and 1.10 differ.
        sheet: The sheet of a workbook or the object in an R workspace, if several hold data; or an AnnData's layer.
        encoding: The encoding of a text file, such as "cp1250".
        delimiter: One character, or "tab", "space" or "none".
        decimal: The decimal mark, "." or ",".
        replace: For the text of a field, the text to read instead, as in `{"-99": "NA"}`. A value label
            stands for its code.
        header: Whether the first row of a text file or a workbook names the columns; by default, as it looks.

    Returns:
        A `Table`, whose `source` says what was read and dropped. With `rows` it is a frame, with those words in
            `attrs["source"]`. Its index is the line numbers; or with `rows=True` the row names, if the file has any
            that do not just count the rows. The columns of a sparse matrix stay sparse.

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
    if rows and (column or frequency or layout):
        raise InputError("column, frequency and layout describe a table of counts, so they do not go with rows")
    replacements = {str(old): str(new) for old, new in (replace or {}).items()}
    options = FileOptions(
        sheet=sheet, encoding=encoding, delimiter=delimiter, decimal=decimal, header=header, replace=replacements
    )
    if rows:
        return read_rows(file, options, rows, Roles(labels=[labels] if isinstance(labels, str) else list(labels)))
    return read_table(file, options, column, frequency, layout)
