"""Open a file of any format as a grid of text."""

import datetime
import io
import os
import sys
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from zkjax import limits
from zkjax.data.files import decoding
from zkjax.errors import InputError, require_choice

Line = tuple[int, list[str]]
_DELIMITERS = {
    ",": "comma-separated",
    ";": "semicolon-separated",
    "\t": "tab-separated",
    " ": "space-separated",
    "": "one-column",
}


@dataclass
class Source:
    name: str
    kind: str
    lines: list[Line]
    delimiter: str | None = None
    """None for a format that stores numbers as numbers."""
    frame: pd.DataFrame | None = None
    """For a format with named and typed columns, instead of `lines`."""


def _bytes_of(file: Any) -> tuple[bytes, str]:
    if file == "-" or hasattr(file, "read"):
        raw = (sys.stdin.buffer if file == "-" else file).read(limits.FILE_BYTES + 1)
        limits.require_within("the input's size in bytes", len(raw), limits.FILE_BYTES)
        return raw.encode() if isinstance(raw, str) else raw, "standard input" if file == "-" else "the stream"
    try:
        limits.require_within("the file's size in bytes", os.stat(file).st_size, limits.FILE_BYTES)
        return Path(file).read_bytes(), Path(file).name
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror}") from None


def as_text(value: Any) -> str:
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()[:10]
    if isinstance(value, float):
        return "" if value != value else str(int(value)) if value.is_integer() else f"{value:.17e}"
    return "" if value is None or value is pd.NA else str(value)


def _workbook(raw: bytes, name: str, sheet: str | None) -> Source:
    from python_calamine import CalamineWorkbook

    if raw.startswith(b"PK"):
        unpacked = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(raw)).infolist())
        limits.require_within("the workbook's unpacked size in bytes", unpacked, limits.FILE_BYTES)
    book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
    if sheet is None:
        filled = [title for title in book.sheet_names if book.get_sheet_by_name(title).height]
        if len(filled) > 1:
            raise InputError(f"{name} has the sheets {', '.join(map(repr, filled))}: choose one with --sheet")
        sheet = (filled or book.sheet_names)[0]
    require_choice("sheet", sheet, book.sheet_names)
    rows = book.get_sheet_by_name(sheet).to_python(skip_empty_area=False)
    return Source(name, f"Excel sheet {sheet!r}", [(i, list(map(as_text, row))) for i, row in enumerate(rows, 1)])


def _parquet(raw: bytes) -> pd.DataFrame:
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(io.BytesIO(raw))
    limits.require_within(
        "the file's rows x columns", file.metadata.num_rows * file.metadata.num_columns, limits.ARRAY_CELLS
    )
    frame = file.read().to_pandas()
    return frame.reset_index(drop=not any(frame.index.names))


def _stata(raw: bytes) -> pd.DataFrame:
    """Value labels name a column's categories, unless they leave some values bare, as on a count."""
    frame, labelled = (pd.read_stata(io.BytesIO(raw), convert_categoricals=flag) for flag in (False, True))
    for name in frame:
        if all(isinstance(value, str) for value in labelled[name].dropna().unique()):
            frame[name] = labelled[name]
    return frame


def open_source(file: Any, sheet: str | None, encoding: str | None, delimiter: str | None) -> Source:
    raw, name = _bytes_of(file)
    if not raw.strip():
        raise InputError(f"{name} is empty")
    try:
        if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            return _workbook(raw, name, sheet)
        if raw.startswith(b"PAR1"):
            return Source(name, "Parquet", [], frame=_parquet(raw))
        if raw.startswith(b"<stata_dta>") or (raw[0] in range(104, 116) and raw[1:3] in (b"\x01\x01", b"\x02\x01")):
            return Source(name, "Stata", [], frame=_stata(raw))
    except InputError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise InputError(f"{name} is damaged, or is no workbook, Parquet or Stata file: {error}") from None
    text, encoding = decoding.decode(raw, encoding)
    lines, delimiter = decoding.split(text, delimiter)
    kind = f"{_DELIMITERS.get(delimiter, f'{delimiter}-separated')} text" + (
        "" if encoding.startswith("utf-8") else f", read as {encoding}"
    )
    return Source(name, kind, lines, delimiter)
