"""Data that run along a row, turned to run down a column. The number of each new line is that of its field."""

from itertools import zip_longest

from zkjax.data.counts import parse_bin
from zkjax.data.files import fields
from zkjax.data.files.margins import TOTAL, filled
from zkjax.data.files.sheet import SAMPLE_ROWS
from zkjax.data.files.splitting import Line


def counts_turned_down(lines: list[Line]) -> list[Line] | None:
    """Return a line for each field, if the file is one row of counts, perhaps under a name; otherwise None."""
    if len(lines) > 2:
        return None
    *names, counts = (row for _, row in lines)
    if filled(counts) <= 2 or any(filled(name) != 1 for name in names):
        return None
    header = [(0, name) for name in names]
    return header + [(number, [text]) for number, text in enumerate(counts, 1) if text]


def _lower_end(text: str) -> float:
    """Return a count, or the lower end of a bin; 0 for other text."""
    ends = parse_bin(text)
    if ends:
        return ends[0]
    return fields.number(text, ".") or fields.number(text, ",") or 0


def _are_rising_counts(texts: list[str]) -> bool:
    """Return whether the fields are counts or bins in rising order. A date may be a bin, so it may stand anywhere."""
    lower_ends = [_lower_end(text) for text in texts if not fields.is_date(text)]
    return all(map(fields.is_value, texts)) and lower_ends == sorted(set(lower_ends))


def table_turned_down(lines: list[Line]) -> list[Line] | None:
    """Return a line for each cell, if counts run along one row and frequencies along the next; otherwise None."""
    rows_of_values = [row for _, row in lines[:SAMPLE_ROWS] if sum(map(fields.is_value, row)) >= 2]
    if len(rows_of_values) != 2:
        return None
    pairs = [list(pair) for pair in zip_longest(*rows_of_values, fillvalue="") if any(pair)]
    cells = list(enumerate(pairs, 1))
    rows_have_labels = not any(map(fields.is_value, pairs[0]))
    if rows_have_labels:
        cells = cells[1:]
    elif len(cells) < 3:
        return None  # two rows by two columns could be read either way
    if not _are_rising_counts([count for _, (count, _) in cells if not TOTAL.fullmatch(count)]):
        return None
    return [(0, ["count", "frequency"]), *cells]
