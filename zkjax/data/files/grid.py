"""From the contents of a file to a `Sheet` of named columns."""

from collections.abc import Mapping

import pandas as pd

from zkjax.data.files import across, fields
from zkjax.data.files.margins import Head, filled, find_foot, find_head
from zkjax.data.files.sheet import Sheet
from zkjax.data.files.sources import Source
from zkjax.data.files.splitting import SPACES, Line, Row
from zkjax.errors import InputError, require_choice


def _unique(names: list[str]) -> list[str]:
    """Return the names, with "(2)", "(3)" and so on after each repeat."""
    unique_names = []
    for position, name in enumerate(names):
        repeats = names[:position].count(name)
        unique_names.append(f"{name} ({repeats + 1})" if repeats else name)
    return unique_names


def _tidy_lines(lines: list[Line], replace: Mapping[str, str]) -> list[Line]:
    """Return the lines that are neither empty nor comments, with their fields tidied and replaced."""
    tidied = ((number, list(map(fields.tidy, row))) for number, row in lines)
    not_empty = ((number, row) for number, row in tidied if any(row))
    if replace:
        not_empty = ((number, [replace.get(text, text) for text in row]) for number, row in not_empty)
    # A first line with several fields is a header, even if it begins as a comment does: "# of visits,frequency".
    return [
        (number, row)
        for position, (number, row) in enumerate(not_empty)
        if not row[0].startswith("# ") or (position == 0 and filled(row) > 1)
    ]


def _header(lines: list[Line], head: Head, delimiter: str | None) -> Row:
    """Return the name that the file gives each column, which is empty where it gives none."""
    if not head.has_header:
        return [""] * head.width
    _, row = lines[head.body_start - 1]
    header = [" ".join(name.split()) for name in row]
    while not header[-1] and len(header) > head.width:
        header.pop()
    # R writes no name above its row labels.
    if len(header) == head.width - 1 and delimiter == SPACES:
        header.insert(0, "")
    return header + [""] * (head.width - len(header))


def _body(lines: list[Line], head: Head) -> list[Line]:
    """Return the lines of data, without any repeat of the header."""
    if not head.has_header:
        return lines[head.body_start :]
    _, header = lines[head.body_start - 1]
    return [(number, row) for number, row in lines[head.body_start :] if row != header]


def _require_width(body: list[Line], width: int, file_name: str) -> None:
    """Raise `InputError` if a line has text past the last column."""
    for number, row in body:
        if len(row) > width and any(row[width:]):
            raise InputError(
                f"{file_name}, line {number} has more fields than the {width} columns; quote numbers that "
                "hold the delimiter, or set --delimiter"
            )


def _rows_skipped(kind: str, count: int) -> list[str]:
    """Return a note on the skipped rows of this kind, or no note if there are none."""
    if not count:
        return []
    return [f"{kind} {'rows' if count > 1 else 'row'} skipped"]


def _frame_of(body: list[Line], names: list[str]) -> pd.DataFrame:
    """Return the lines as a frame of text, each padded or cut to the number of names."""
    width = len(names)
    rows = [(row + [""] * (width - len(row)))[:width] for _, row in body]
    line_numbers = [number for number, _ in body]
    return pd.DataFrame(rows, line_numbers, names, dtype=object)


def _sheet_of_columns(source: Source, lines: list[Line], unit: str, notes: list[str]) -> Sheet:
    """Return the sheet of lines whose data run down the columns. `notes` are those of earlier steps."""
    foot = find_foot(lines)
    lines = lines[: foot.body_end]
    head = find_head(lines)
    header = _header(lines, head, source.delimiter)
    body = _body(lines, head)
    _require_width(body, len(header), source.name)

    names = _unique([name or f"column {position}" for position, name in enumerate(header, 1)])
    frame = _frame_of(body, names)
    blank_columns = [name for name, in_file in zip(names, header) if not in_file and (frame[name] == "").all()]

    titles = head.body_start - 1 if head.has_header else head.body_start
    notes = notes + foot.notes + _rows_skipped(f"{titles} title", titles)
    if unit == "line":
        first_number, _ = body[0]
        last_number, _ = body[-1]
        gaps = last_number - first_number + 1 - len(body)
        notes += _rows_skipped(f"{gaps:,} empty, comment or repeated header", gaps)
    total = dict(zip(names, foot.total))
    return Sheet(source, frame.drop(columns=blank_columns), head.has_header, notes, total, unit)


def _sheet_of_lines(source: Source, replace: Mapping[str, str], layout: str | None) -> Sheet:
    """Return the sheet of a text file or a workbook, whose data may run down or across."""
    lines = _tidy_lines(source.lines, replace)
    if not lines:
        raise InputError(f"{source.name} is empty")
    counts = across.counts_turned_down(lines)
    if counts:
        return _sheet_of_columns(source, counts, unit="field", notes=[])
    table = None if layout == "counts" else across.table_turned_down(lines)
    if table:
        return _sheet_of_columns(source, table, unit="field", notes=["laid out across"])
    return _sheet_of_columns(source, lines, unit="line", notes=[])


def _sheet_of_frame(source: Source, frame: pd.DataFrame, replace: Mapping[str, str]) -> Sheet:
    """Return the sheet of a format with typed columns. Only a column in which something is replaced becomes text."""
    names = _unique([fields.tidy(str(name)) for name in frame])
    frame = frame.set_axis(names, axis=1).set_axis(range(1, len(frame) + 1))
    if replace:
        for name in frame:
            texts = frame[name].astype(object).map(fields.as_text)
            if texts.isin(list(replace)).any():
                frame[name] = texts.replace(replace)
    return Sheet(source, frame, unit="row")


def sheet_of(source: Source, replace: Mapping[str, str], decimal: str | None, layout: str | None) -> Sheet:
    """Return a file's named columns, with the user's replacements made."""
    require_choice("decimal mark", decimal or ".", ".,")
    if source.frame is None:
        sheet = _sheet_of_lines(source, replace, layout)
    else:
        sheet = _sheet_of_frame(source, source.frame, replace)
    sheet.decimal = decimal
    sheet.replacements = frozenset(replace.values())
    return sheet
