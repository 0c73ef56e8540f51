"""Data that run along a row, turned to run down a column. The number of each new line is that of its field."""

from itertools import zip_longest
from typing import NamedTuple

from zkjax.data.files import fields
from zkjax.data.files.layout.shape import are_rising_counts, filled, first_field, used_width
from zkjax.data.files.text.splitting import Line, Row

_LONGEST_COUNT = 20


class Turned(NamedTuple):
    """The new lines, and words for how they came about."""

    lines: list[Line]
    notes: list[str]


def counts_turned_down(lines: list[Line]) -> Turned | None:
    """Return a line for each field, if the file is one row of counts, perhaps under a name; otherwise None."""
    if len(lines) > 2:
        return None
    *names, counts = (row for _, row in lines)
    if filled(counts) <= 2 or any(filled(name) != 1 for name in names):
        return None
    if any(fields.is_value(first_field(name)) for name in names):
        return None
    header = [(0, name) for name in names]
    return Turned(header + [(number, [text]) for number, text in enumerate(counts, 1) if text], [])


def _two_rows(rows: list[Row]) -> tuple[Row, Row] | None:
    """Return the only two rows with values; or of a table by groups, the first and the totals; or else None."""
    positions = [position for position, row in enumerate(rows) if sum(map(fields.is_value, row)) >= 2]
    if len(positions) < 2:
        return None
    first, last = rows[positions[0]], rows[positions[-1]]
    # If the groups are numbers too, either margin may be meant.
    has_totals = fields.is_total(last[0]) and not any(fields.is_value(rows[position][0]) for position in positions)
    has_header = any(filled(row) >= filled(first) for row in rows[: positions[0]])
    has_lone_values = any(filled(row) == 1 and first_field(row).isdigit() for row in rows[positions[0] :])
    return None if (len(positions) > 2 and not has_totals) or has_header or has_lone_values else (first, last)


def table_turned_down(lines: list[Line]) -> Turned | None:
    """Return a line for each cell, if counts run along one row and frequencies along another; otherwise None."""
    rows = _two_rows([row for _, row in lines])
    if rows is None:
        return None
    counts, frequencies = rows
    # R writes nothing above a row's name.
    if len(frequencies) == len(counts) + 1 == used_width(frequencies):
        counts = ["", *counts]
    pairs = [list(pair) for pair in zip_longest(counts, frequencies, fillvalue="") if any(pair)]
    cells = list(enumerate(pairs, 1))
    has_labels = not pairs[0][0] or not any(map(fields.is_value, pairs[0]))
    if has_labels:
        cells = cells[1:]
    elif len(cells) < 3 or len(frequencies) < len(counts):
        return None  # two rows by two columns could be read either way, and a short row ends a list of counts
    rising = [count for _, (count, _) in cells if not fields.TOTAL.fullmatch(count) and not fields.is_missing(count)]
    if has_labels and fields.key(pairs[0][1]) == "count":  # pandas sorts these by frequency
        rising.sort(key=lambda count: count.zfill(_LONGEST_COUNT))
    if not are_rising_counts(rising) or not rising:
        return None
    could_be_counts = not has_labels and all(text.isdigit() for pair in pairs for text in pair)
    hint = " (if both rows are counts, give --layout counts)" if could_be_counts else ""
    notes = [f"laid out across{hint}"]
    if len(lines) > 2:
        notes.append(f"{len(lines) - 2:,} other {'line' if len(lines) == 3 else 'lines'} left out")
    return Turned([(0, ["count", "frequency"]), *cells], notes)
