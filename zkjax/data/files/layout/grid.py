"""From the contents of a file to a `Sheet` of named columns."""

from dataclasses import replace

import numpy as np
import pandas as pd

from zkjax.data.files import fields
from zkjax.data.files.layout import across
from zkjax.data.files.layout.body import Body, tidy_lines
from zkjax.data.files.layout.foot import find_foot
from zkjax.data.files.layout.head import Head, find_head
from zkjax.data.files.layout.names import header_of, row_name_columns, unique
from zkjax.data.files.layout.shape import Shape, used_width
from zkjax.data.files.layout.typed import typed_sheet
from zkjax.data.files.options import FileOptions
from zkjax.data.files.sheet import Sheet
from zkjax.data.files.source import Source
from zkjax.data.files.text.splitting import SPACES, Line
from zkjax.data.files.text_column import TextColumn
from zkjax.errors import InputError, require_choice


def _rows_skipped(kind: str, count: int) -> list[str]:
    """Return a note on the skipped rows of this kind, or no note if there are none."""
    if count <= 0:
        return []
    return [f"{count:,} {kind} {'rows' if count > 1 else 'row'} skipped"]


def _notes_on_head(head: Head, lines: list[Line]) -> list[str]:
    """Return words for the titles that are skipped, and for a guess about the header."""
    first = head.body_start - head.has_header
    notes = _rows_skipped("title", first)
    if head.is_doubtful and head.has_header:
        notes.append(f"line {lines[first][0]} is taken as the header (if it is data, give --no-header)")
    elif head.is_doubtful:
        notes.append(f"line {lines[first][0]} is read as data (if it is a header, as pandas writes, give --header)")
    return notes


def _is_blank(column: TextColumn) -> bool:
    """Return whether a column has no text at all."""
    return not any(column.sample) and not any(column.levels().texts.to_pylist())


def _last_row_adds_up(sheet: Sheet) -> bool:
    """Return whether the last row is the sum of the others in some column, which for a row of data is no chance."""
    for name in sheet.columns:
        if name not in sheet.row_names and sheet.is_numeric(name):
            values = pd.to_numeric(sheet.values(name, whole=True), errors="coerce")
            if np.count_nonzero(values[:-1] > 0) > 1 and np.isclose(np.nansum(values[:-1]), values[-1], rtol=1e-12):
                return True
    return False


def _settle_last_row(sheet: Sheet, label: str, row: list[str], names: list[str]) -> None:
    """Leave out a last row that is labelled like a total if it is one, and otherwise say that it is data."""
    try:
        is_total = bool(fields.TOTAL.fullmatch(label)) and _last_row_adds_up(sheet)
    except InputError:  # reading that column will say so, if it is read
        is_total = False
    if not is_total:
        sheet.notes.append(f"line {sheet.index[-1]} ({label!r}) fits the columns, and is read as data")
        return
    sheet.notes.append(f"the Total row at line {sheet.index[-1]} left out")
    sheet.total = dict(zip(names, row))
    sheet.columns = {name: TextColumn(sheet.text(name).texts[:-1]) for name in sheet.columns}
    sheet.index = sheet.index[:-1]


def _sheet_of_columns(source: Source, all_lines: list[Line], options: FileOptions, needs_numbers: bool) -> Sheet:
    """Return the sheet of lines whose data run down the columns."""
    rows = [row for _, row in all_lines]
    shape = Shape.of(rows[: fields.SAMPLE_ROWS])
    foot = find_foot(all_lines, shape)
    lines = all_lines[: foot.body_end]
    sample = rows[: min(foot.body_end, fields.SAMPLE_ROWS)]
    head = find_head(sample, shape, options.header, needs_numbers)
    notes = [*source.notes, *foot.notes, *_notes_on_head(head, lines)]
    if head.body_start == len(lines):
        raise InputError(f"{source.name} has no rows under its header")

    header_row = rows[head.body_start - 1] if head.has_header else []
    header = [""] * max(shape.width, used_width(rows[head.body_start]))
    if head.has_header:
        header = header_of(header_row, sample[head.body_start :], shape.width, source.delimiter, notes)
    body = Body(source.name, shape, header_row, len(header), source.delimiter, options.replace)
    columns, index = body.columns(lines[head.body_start :], source.middle)
    notes += [f"{count:,} of the rows {kind} read as data" for kind, count in body.oddities.items()]
    if source.lines:
        accounted_for = len(index) + head.body_start + len(all_lines) - foot.body_end
        others = _line_count(source) + body.rows_in_middle - accounted_for
        notes += _rows_skipped("empty, comment or repeated header", others)

    names = unique([name or f"column {position}" for position, name in enumerate(header, 1)])
    kept = {name: column for name, given, column in zip(names, header, columns) if given or not _is_blank(column)}
    sheet = Sheet(source.name, source.kind, kept, index, "line", source.delimiter, head.has_header, notes)
    sheet.total = dict(zip(names, foot.total))
    sheet.decimal = options.decimal
    if head.has_header:
        sheet.row_names = row_name_columns(sheet, dict(zip(names, header)))
    if foot.doubtful_label:
        _settle_last_row(sheet, foot.doubtful_label, lines[-1][1], names)
    return sheet


def _line_count(source: Source) -> int:
    """Return the number of the file's lines that are split, without the blank ones at its end."""
    last = len(source.lines)
    while last and source.lines[last - 1][1] in ([], [""]):
        last -= 1
    return last


def _is_wrapped(source: Source, lines: list[Line]) -> bool:
    """Return whether the lines look like a list of counts that R's `write` has wrapped, and which has no header."""
    return source.delimiter == SPACES and all(text.isdigit() for _, row in lines for text in row)


def _sheet_of_lines(source: Source, options: FileOptions, layout: str | None, wants_rows: bool) -> Sheet:
    """Return the sheet of a text file or a workbook, whose data may run down or across."""
    lines = tidy_lines(source.lines, options.replace)
    if not lines:
        raise InputError(f"{source.name} is empty")
    if source.delimiter == SPACES and lines[0][1][0] == "[1]":
        raise InputError(f"{source.name} is what R prints for a vector, with its positions: save it with write()")
    turned = None
    if not source.middle and options.header is None:
        turned = across.counts_turned_down(lines)
        if not turned and not wants_rows and layout != "counts":
            turned = across.table_turned_down(lines)
    if not turned and layout == "counts" and options.header is None and _is_wrapped(source, lines):
        options = replace(options, header=False)
    if not turned:
        return _sheet_of_columns(source, lines, options, needs_numbers=not wants_rows)
    is_named = turned.lines[0][0] == 0
    as_fields = replace(source, lines=[], notes=[*source.notes, *turned.notes])
    sheet = _sheet_of_columns(as_fields, turned.lines, replace(options, header=is_named), needs_numbers=True)
    return replace(sheet, unit="field")


def sheet_of(source: Source, options: FileOptions, layout: str | None = None, wants_rows: bool = False) -> Sheet:
    """Return a file's named columns, with the user's replacements made."""
    require_choice("decimal mark", options.decimal or ".", ".,")
    if source.matrix is not None:
        sheet = typed_sheet(source, source.matrix.to_frame(), options.replace)
    elif source.frame is not None:
        sheet = typed_sheet(source, source.frame, options.replace)
    else:
        sheet = _sheet_of_lines(source, options, layout, wants_rows)
    return replace(sheet, decimal=options.decimal, replace=options.replace)
