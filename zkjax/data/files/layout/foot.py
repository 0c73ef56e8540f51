"""Where a file's data end: above a Total row, SPSS's block of missing values, and notes."""

import re
from typing import NamedTuple

from zkjax.data.files import fields
from zkjax.data.files.layout.shape import NOTE, Shape, filled, first_field, is_prose
from zkjax.data.files.text.splitting import Line, Row

_SUMMARY = re.compile(r"(?:mean|average|median|n|count)\W*", re.IGNORECASE)
_MISSING_BLOCK_REACH = 20


class Foot(NamedTuple):
    """Where the data end."""

    body_end: int
    """The position after the last line of data."""
    total: Row
    """The Total row, which is empty if there is none."""
    notes: list[str]
    """Words for each line that is left out, from the last one up."""
    doubtful_label: str | None
    """That of the last row of data, if it fits the columns and yet is labelled like a total or a note."""


def _label(row: Row) -> str:
    """Return the field that says what a row is: its first, or the next after a row's number."""
    first, *others = filter(None, row)
    return others[0] if first.isdigit() and others and fields.is_word(others[0]) else first


def _start_of_missing_block(lines: list[Line]) -> int:
    """Return the position at which SPSS lists missing values under the total of the valid ones, or else the end."""
    for position in range(max(1, len(lines) - _MISSING_BLOCK_REACH), len(lines)):
        if first_field(lines[position][1]) == "Missing" and fields.is_total(first_field(lines[position - 1][1])):
            return position
    return len(lines)


def _recurs(label: str, row: Row, above: list[Line]) -> bool:
    """Return whether the label is a category: a row of data above holds it too, in the same column."""
    position = row.index(label)
    return any(other[position : position + 1] == [label] for _, other in above[1:])


def find_foot(lines: list[Line], shape: Shape) -> Foot:
    """Return the footnotes and the Total row at the end of the lines. A row that fits its columns is data."""
    total: Row = []
    body_end = _start_of_missing_block(lines)
    notes = [f"the block of missing values from line {number} left out" for number, _ in lines[body_end:][:1]]
    while body_end > 1:
        number, row = lines[body_end - 1]
        label = _label(row)
        is_first = label == first_field(row)
        is_category = _recurs(label, row, lines[: body_end - 1])
        says_total = bool(fields.TOTAL.fullmatch(label)) and not total
        says_note = is_first and bool(NOTE.match(label))
        if shape.fits(row):
            # "All" and "Sum" are common names too, so such a row is a total only if its numbers say so.
            is_total = says_total and is_first and fields.is_total(label) and fields.key(label) not in ("all", "sum")
            if is_category or not is_total:
                is_doubtful = (says_total or says_note or _SUMMARY.fullmatch(label)) and not is_category
                return Foot(body_end, total, notes, label if is_doubtful else None)
        elif (
            fields.is_missing(label)
            or (is_category and filled(row) == 1 and shape.width > 1)
            or not (says_total or says_note or (shape.width > 1 and is_prose(row)))
        ):
            break
        if says_total:
            total = row
        notes.append(f"the {'Total row' if says_total else 'note'} at line {number} left out")
        body_end -= 1
    return Foot(body_end, total, notes, None)
