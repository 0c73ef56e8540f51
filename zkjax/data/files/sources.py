"""Open a file of any format, as lines of fields or as a frame."""

import io
import os
import sys
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol, cast

import pandas as pd

from zkjax import limits
from zkjax.data.files.decoding import decode
from zkjax.data.files.fields import as_text
from zkjax.data.files.splitting import NO_DELIMITER, SPACES, Line, split
from zkjax.errors import InputError, require_choice

_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_KINDS_OF_TEXT = {
    ",": "comma-separated",
    ";": "semicolon-separated",
    "\t": "tab-separated",
    SPACES: "space-separated",
    NO_DELIMITER: "one-column",
}


class Stream(Protocol):
    """An open file, of bytes or of text."""

    def read(self, size: int, /) -> bytes | str:
        """Return at most `size` bytes or characters."""


File = str | os.PathLike[str] | Stream
"""A path, "-" for standard input, or an open file."""


@dataclass
class Source:
    """The contents of a file, before any of it is understood."""

    name: str
    kind: str
    """The format, in words."""
    lines: list[Line]
    delimiter: str | None = None
    """None for a format that stores numbers as numbers."""
    frame: pd.DataFrame | None = None
    """For a format with named and typed columns, instead of `lines`."""


def _stream_bytes(stream: Stream) -> bytes:
    """Return all that a stream holds, or raise `InputError` if it is too much."""
    content = stream.read(limits.FILE_BYTES + 1)
    limits.require_within("the input's size in bytes", len(content), limits.FILE_BYTES)
    return content.encode() if isinstance(content, str) else content


def _bytes_and_name(file: File) -> tuple[bytes, str]:
    """Return the file's bytes, and its name in messages."""
    if file == "-":
        return _stream_bytes(sys.stdin.buffer), "standard input"
    if hasattr(file, "read"):
        return _stream_bytes(cast(Stream, file)), "the stream"
    try:
        limits.require_within("the file's size in bytes", os.stat(file).st_size, limits.FILE_BYTES)
        return Path(file).read_bytes(), Path(file).name
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror}") from None


def _workbook(raw: bytes, name: str, sheet: str | None) -> Source:
    """Return the named sheet of a workbook, or else the only one that is not empty."""
    from python_calamine import CalamineWorkbook

    if raw.startswith(b"PK"):
        unpacked_size = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(raw)).infolist())
        limits.require_within("the workbook's unpacked size in bytes", unpacked_size, limits.FILE_BYTES)
    book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
    if sheet is None:
        filled = [title for title in book.sheet_names if book.get_sheet_by_name(title).height]
        if len(filled) > 1:
            raise InputError(f"{name} has the sheets {', '.join(map(repr, filled))}: choose one with --sheet")
        sheet = (filled or book.sheet_names)[0]
    require_choice("sheet", sheet, book.sheet_names)
    rows = book.get_sheet_by_name(sheet).to_python(skip_empty_area=False)
    lines = [(number, list(map(as_text, row))) for number, row in enumerate(rows, 1)]
    return Source(name, f"Excel sheet {sheet!r}", lines)


def _parquet(raw: bytes) -> pd.DataFrame:
    """Return the frame in a Parquet file. An index that has a name becomes a column."""
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(io.BytesIO(raw))
    cells = file.metadata.num_rows * file.metadata.num_columns
    limits.require_within("the file's rows x columns", cells, limits.ARRAY_CELLS)
    frame = file.read().to_pandas()
    return frame.reset_index(drop=not any(frame.index.names))


def _is_stata(raw: bytes) -> bool:
    """Return whether the bytes begin as a Stata file does. An older one has its version, byte order and type."""
    is_older_format = raw[0] in range(104, 116) and raw[1:3] in (b"\x01\x01", b"\x02\x01")
    return raw.startswith(b"<stata_dta>") or is_older_format


def _stata(raw: bytes) -> pd.DataFrame:
    """Return the frame in a Stata file.

    Value labels name a column's categories, unless they leave some values bare, as on a count.
    """
    frame = pd.read_stata(io.BytesIO(raw), convert_categoricals=False)
    labelled = pd.read_stata(io.BytesIO(raw), convert_categoricals=True)
    for name in frame:
        if all(isinstance(value, str) for value in labelled[name].dropna().unique()):
            frame[name] = labelled[name]
    return frame


def _text(raw: bytes, name: str, encoding: str | None, delimiter: str | None) -> Source:
    """Return the lines of a text file."""
    text, encoding = decode(raw, encoding)
    lines, delimiter = split(text, delimiter)
    kind = _KINDS_OF_TEXT.get(delimiter, f"{delimiter}-separated") + " text"
    if not encoding.startswith("utf-8"):
        kind += f", read as {encoding}"
    return Source(name, kind, lines, delimiter)


def open_source(file: File, sheet: str | None, encoding: str | None, delimiter: str | None) -> Source:
    """Return the contents of a file. Its first bytes tell its format, whatever its name."""
    raw, name = _bytes_and_name(file)
    if not raw.strip():
        raise InputError(f"{name} is empty")
    try:
        if raw.startswith(_WORKBOOK_SIGNATURES):
            return _workbook(raw, name, sheet)
        if raw.startswith(b"PAR1"):
            return Source(name, "Parquet", [], frame=_parquet(raw))
        if _is_stata(raw):
            return Source(name, "Stata", [], frame=_stata(raw))
    except InputError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise InputError(f"{name} is damaged, or is no workbook, Parquet or Stata file: {error}") from None
    return _text(raw, name, encoding, delimiter)
