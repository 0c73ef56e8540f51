"""Workbooks, Parquet and Feather."""

import io
import zipfile

from zkjax import limits
from zkjax.data.files.fields import as_text
from zkjax.data.files.formats.unpacking import Content
from zkjax.data.files.source import Source
from zkjax.errors import InputError, require_choice


def workbook(content: Content, sheet: str | None) -> Source:
    """Return the named sheet of a workbook, or else the only one that is not empty."""
    from python_calamine import CalamineWorkbook

    name, raw = content.name, content.raw
    size = len(raw)
    if raw.startswith(b"PK"):
        size = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(raw)).infolist())
    limits.require_within("the workbook's unpacked size in bytes", size, limits.WORKBOOK_BYTES)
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


def parquet(content: Content) -> Source:
    """Return the frame in a Parquet file."""
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(io.BytesIO(content.raw))
    cells = file.metadata.num_rows * file.metadata.num_columns
    limits.require_within("the file's rows x columns", cells, limits.ARRAY_CELLS)
    return Source(content.name, "Parquet", frame=file.read().to_pandas())


def feather(content: Content) -> Source:
    """Return the frame in a Feather file, which is Arrow's own format."""
    import pyarrow
    import pyarrow.feather

    stream = pyarrow.BufferReader(content.raw)
    is_first_version = content.raw.startswith(b"FEA1")
    table = pyarrow.feather.read_table(stream) if is_first_version else pyarrow.ipc.open_file(stream).read_all()
    return Source(content.name, "Feather", frame=table.to_pandas())
