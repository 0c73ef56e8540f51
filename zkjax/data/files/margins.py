"""Tell a file's data from what stands around them: titles and a header above, a Total row and notes below."""

import re
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

from zkjax.data.files import fields
from zkjax.data.files.sheet import SAMPLE_ROWS
from zkjax.data.files.splitting import Line, Row
from zkjax.errors import InputError

TOTAL = re.compile(r"(?:grand |sub)?(?:totals?|totale|sum|summe|somme|suma|gesamt|insgesamt|totaal)\b.*", re.IGNORECASE)
_NOTE = re.compile(
    r"[*#]|(?:source|notes?|quelle|exported|generated|created|end of)\b|\(?\d+ (?:rows|records)",
    re.IGNORECASE,
)
# What is meant as a value and is none: "inf", "#DIV/0!", "about 3" or "3 kg".
_BROKEN_VALUE = re.compile(
    r"[+-]?inf(?:inity)?$|#[A-Z/0]+[!?]|(?:about|approx|ca|[~≈])[. ]*\d|\d+\S* \w+$", re.IGNORECASE
)
# How far above the header a caption may stand.
_CAPTION_REACH = 3


class Head(NamedTuple):
    """Where the data begin."""

    body_start: int
    """The position of the first line of data."""
    has_header: bool
    """Whether the line above it names the columns. All other lines above it are titles."""
    width: int
    """The commonest number of fields in a line."""


class Foot(NamedTuple):
    """Where the data end."""

    body_end: int
    """The position after the last line of data."""
    total: Row
    """The Total row, which is empty if there is none."""
    notes: list[str]
    """Words for each line that is left out, from the last one up."""


def filled(row: Row) -> int:
    """Return the number of fields that are not empty."""
    return len(row) - row.count("")


def find_foot(lines: list[Line]) -> Foot:
    """Return the footnotes and the Total row at the end of the lines."""
    row_kinds = Counter(filled(row) > 1 for _, row in lines[:SAMPLE_ROWS])
    has_several_columns, _ = row_kinds.most_common(1)[0]
    total: Row = []
    notes = []
    body_end = len(lines)
    while body_end > 1:
        number, row = lines[body_end - 1]
        _, row_above = lines[body_end - 2]
        first_field = next(filter(None, row))
        # A word that the row of data above holds too is a category.
        is_category = body_end >= 3 and first_field in row_above
        is_total = TOTAL.fullmatch(first_field) and not total and not is_category
        is_prose = has_several_columns and filled(row) == 1 and " " in first_field and not fields.is_value(first_field)
        if fields.is_missing(first_field) or not (is_total or is_prose or _NOTE.match(first_field)):
            break
        if is_total:
            total = row
        notes.append(f"the {'Total row' if is_total else 'note'} at line {number} left out")
        body_end -= 1
    return Foot(body_end, total, notes)


@dataclass(frozen=True)
class _Columns:
    """What the lower rows of a file show of its columns, by which the upper rows are judged."""

    width: int
    numeric: list[int]
    """The positions of the columns that mostly hold values."""

    def is_data(self, row: Row) -> bool:
        """Return whether the row's numeric columns hold a value, and at least half hold one or are missing."""
        texts = [row[position] for position in self.numeric]
        if not any(map(fields.is_value, texts)):
            return False
        plausible = sum(fields.is_value(text) or fields.is_missing(text) for text in texts)
        return 2 * plausible >= len(texts)

    def is_header(self, row: Row) -> bool:
        """Return whether the row is no data, and has enough words to name the columns."""
        # A first column of row labels may have no name. Otherwise a lone word above several columns is a title.
        for_numeric_columns = min(self.width - 1, len(self.numeric))
        for_no_title = min(self.width, 2) - (1 if row[0] == "" else 0)
        return filled(row) >= max(1, for_numeric_columns, for_no_title) and not self.is_data(row)


def _could_be_caption(row: Row) -> bool:
    """Return whether a row could be a line such as "Exported,2024-01-31" above the header."""
    texts = list(filter(None, row))
    return len(texts) <= 2 and (not fields.is_value(texts[0]) or fields.is_date(texts[0]))


def _first_row_of_values(rows: list[Row], columns: _Columns) -> int:
    """Return the position of the first row of data that is no caption above a header."""
    for position, row in enumerate(rows):
        if not columns.is_data(row):
            continue
        rows_below = rows[position + 1 : position + 1 + _CAPTION_REACH]
        is_caption = _could_be_caption(row) and any(map(columns.is_header, rows_below))
        if not is_caption:
            return position
    raise InputError("the file holds no numbers")


def _is_data_without_values(row: Row, is_first_line: bool) -> bool:
    """Return whether every field is missing or a broken value. In the first line, the latter are taken for names."""
    return all(fields.is_missing(text) or (not is_first_line and _BROKEN_VALUE.match(text)) for text in row)


def _used_width(row: Row) -> int:
    """Return the number of fields up to the last one that is not empty."""
    return max(position for position, text in enumerate(row) if text) + 1


def find_head(lines: list[Line]) -> Head:
    """Return where the data begin. The header is the last row of words above them."""
    sample = [row for _, row in lines[:SAMPLE_ROWS]]
    width, _ = Counter(map(_used_width, sample)).most_common(1)[0]
    rows = [row + [""] * (width - len(row)) for row in sample]
    lower_rows = rows[len(rows) // 3 :]
    numeric = [position for position in range(width) if fields.are_mostly_values(row[position] for row in lower_rows)]
    columns = _Columns(width, numeric)

    body_start = _first_row_of_values(rows, columns)
    while body_start > 0 and _is_data_without_values(rows[body_start - 1], is_first_line=body_start == 1):
        body_start -= 1
    has_header = body_start > 0 and columns.is_header(rows[body_start - 1])
    return Head(body_start, has_header, width)
