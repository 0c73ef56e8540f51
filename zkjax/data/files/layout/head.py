"""Where a file's data begin: under its titles and its header."""

import re
from typing import NamedTuple

from zkjax.data.files import fields
from zkjax.data.files.layout.shape import Shape, are_rising_counts, filled, used_width
from zkjax.data.files.text.splitting import Row
from zkjax.errors import InputError

# What is meant as a value and is none: "inf", "#DIV/0!", "about 3" or "3 kg".
_BROKEN_VALUE = re.compile(
    r"[+-]?inf(?:inity)?$|#[A-Z/0]+[!?]|(?:about|approx|ca|[~≈])[. ]*\d|\d+\S* \w+$", re.IGNORECASE
)
_YEAR = re.compile(r"(?:19|20)\d\d(?:[-/–]\d{2,4})?")
# How far above the header a caption may stand.
_CAPTION_REACH = 3
# So many numbers in a regular row are no chance.
_LONG_RUN = 3


class Head(NamedTuple):
    """Where the data begin."""

    body_start: int
    """The position of the first row of data."""
    has_header: bool
    """Whether the row above it names the columns. All other rows above it are titles."""
    is_doubtful: bool = False
    """Whether the header could be data, or without one, the first row could be a header."""


def _could_be_caption(row: Row) -> bool:
    """Return whether a row could be a line such as "Exported,2024-01-31" above the header."""
    texts = list(filter(None, row))
    return len(texts) <= 2 and (not fields.is_value(texts[0]) or fields.is_date(texts[0]))


def _lacks_values(row: Row, shape: Shape) -> bool:
    """Return whether all the row's numbers are missing, whatever labels it has."""
    return all(map(fields.is_missing, shape.cells(row)))


def _first_row_of_values(rows: list[Row], shape: Shape) -> int:
    """Return the position of the first row of data that is no caption above a header."""
    for position, row in enumerate(rows):
        if not shape.is_data(row):
            continue
        below = rows[position + 1 : position + 1 + _CAPTION_REACH]
        headers = [other for other in below if shape.is_header(other) and not _lacks_values(other, shape)]
        # A header that stands above as well is a repeat, as in files that were joined.
        has_header_below = any(header not in rows[:position] for header in headers)
        if not (_could_be_caption(row) and has_header_below):
            return position
    raise InputError("the file holds no numbers")


def _is_data_without_values(row: Row, is_first_line: bool) -> bool:
    """Return whether every field is missing or a broken value. In the first line, the latter are taken for names."""
    return all(fields.is_missing(text) or (not is_first_line and _BROKEN_VALUE.match(text)) for text in row)


def _start_of_body(rows: list[Row], shape: Shape) -> int:
    """Return the position of the first row of data, even if its numbers are missing."""
    start = _first_row_of_values(rows, shape)
    while start > 0 and _is_data_without_values(rows[start - 1], is_first_line=start == 1):
        start -= 1
    earlier = start
    while earlier > 0 and _lacks_values(rows[earlier - 1], shape):
        earlier -= 1
    return earlier if earlier > 0 and filled(rows[earlier - 1]) >= min(2, shape.width - 1) else start


def _is_period(text: str) -> bool:
    """Return whether the text could name a year or a day."""
    return bool(_YEAR.fullmatch(text)) or fields.is_date(text)


def _names_periods(row: Row, below: list[Row], shape: Shape) -> bool:
    """Return whether the row's values are distinct years or days, and those under them are something else."""
    values = {position: text for position, text in zip(shape.numeric, shape.cells(row)) if fields.is_value(text)}
    if not all(map(_is_period, values.values())) or len(set(values.values())) < len(values):
        return False
    under = [other[position] for other in below for position in values if position < len(other)]
    if len(values) > 1:
        return 2 * sum(map(_is_period, under)) < len(under)
    return all(len(text) < len("1000") for text in under)


def _numbers_its_fields(row: Row) -> bool:
    """Return whether the row is 0, 1, 2 and so on, as pandas heads columns that have no names."""
    texts = row[1:] if not row[0] else row
    return texts == list(map(str, range(len(texts))))


def _is_header_with_values(row: Row, below: list[Row], shape: Shape) -> bool:
    """Return whether a first row that holds values names the columns all the same."""
    if not below:
        return False
    cells = shape.cells(row)
    has_name = any(fields.is_word(text) and not _BROKEN_VALUE.match(text) for text in cells)
    if has_name or _names_periods(row, below, shape):
        return True
    has_empty_corner = not row[0] and all(other[0] for other in below)
    is_short = all(used_width(other) == len(row) + 1 for other in below)
    if _numbers_its_fields(row):
        heads_text = any(fields.is_word(text) for text in below[0][: len(row)])
        return has_empty_corner or heads_text or len(row) >= _LONG_RUN
    counts = [text for text in row[0 if is_short else 1 :] if not fields.is_total(text)]
    if not are_rising_counts(counts):
        return False
    is_label_of_run = fields.is_word(row[0]) and counts[: _LONG_RUN + 1] == list(map(str, range(_LONG_RUN + 1)))
    return ((has_empty_corner or is_short) and len(counts) > 1) or is_label_of_run


def _heads_one_of_two(row: Row, below: list[Row]) -> bool:
    """Return whether a lone word stands over two columns, of which the first could hold R's row names."""
    firsts = [other[0] for other in below]
    return len(row) == 1 and " " not in row[0] and len(set(firsts)) == len(firsts) and len(below[0]) == 2


def _head_of_text(rows: list[Row], shape: Shape) -> Head:
    """Return the head of a file without numbers, whose header is its first row of about the full width."""
    least = max(shape.width - 1, min(shape.width, 2) - (len(rows[0]) == 1 and " " not in rows[0][0]))
    return Head(1 + next(position for position, row in enumerate(rows) if used_width(row) >= least), True)


def find_head(rows: list[Row], shape: Shape, header: bool | None, needs_numbers: bool) -> Head:
    """Return where the data begin. The header is the last row of words above them, unless `header` says otherwise."""
    if not shape.numeric and not needs_numbers and len(rows) > 1:
        return _head_of_text(rows, shape)
    start = _start_of_body(rows, shape)
    first, *below = rows[start:]
    if start > 0 and (shape.is_header(rows[start - 1]) or _heads_one_of_two(rows[start - 1], rows[start:])):
        return Head(start - 1, False) if header is False else Head(start, True)
    if header is not None:
        return Head(start + header, header)
    if _is_header_with_values(first, below, shape):
        return Head(start + 1, True, is_doubtful=True)
    return Head(start, False, is_doubtful=_numbers_its_fields(first))
