"""The middle of a long text, split by Arrow's parser. A line that needs a closer look is handed back."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Int, UInt8
from pyarrow import csv

from zkjax.data.files.text.splitting import NO_DELIMITER, SPACES, Gaps, Line, Middle, as_string, line_feeds
from zkjax.runtime.threads import in_parallel

_LEAST_SLAB_BYTES = 2**21
_SLAB_BYTES_PER_COLUMN = 2**11
_NO_CHARACTER = "\x1f"
_SPACE, _LINE_FEED, _RETURN, _QUOTE, _BACKSLASH = b' \n\r"\\'

_Characters = UInt8[np.ndarray, " _characters"]


class Bulk(NamedTuple):
    """The lines of a middle that are plainly data, as columns of text, and its other lines."""

    columns: list[pa.ChunkedArray]
    numbers: range | Int[np.ndarray, " lines"]
    others: list[Line]


class _Slab(NamedTuple):
    """A run of lines, split. Positions count from its first line."""

    table: pa.Table
    length: int
    irregular: dict[int, str]
    """The text of each line with another number of fields."""
    odd: dict[int, list[str]]
    """The fields of each other line that is not in the table."""


def _slabs(middle: Middle, size: int) -> Iterator[slice]:
    """Yield runs of whole lines, of about `size` bytes."""
    start = middle.start
    while start < middle.stop:
        stop = middle.text.find(b"\n", start + size, middle.stop) + 1 or middle.stop
        yield slice(start, stop)
        start = stop


def _squeezed(text: _Characters) -> _Characters:
    """Return aligned text with a single space between two fields, and none at the ends of a line."""
    precedes_gap = np.append((text[1:] == _SPACE) | (text[1:] == _LINE_FEED) | (text[1:] == _RETURN), True)
    text = text[~((text == _SPACE) & precedes_gap)]
    return text[~((text == _SPACE) & np.append(True, text[:-1] == _LINE_FEED))]


def _for_arrow(middle: Middle, slab: slice, example: list[str]) -> _Characters | None:
    """Return text that Arrow splits as the dialect splits these lines, or None if there is none."""
    text = np.frombuffer(middle.text, np.uint8)[slab]
    delimiter, gaps = middle.dialect
    has_quotes = middle.text.find(b'"', slab.start, slab.stop) >= 0
    last_line = middle.text[middle.text.rfind(b"\n", 0, slab.stop - 1) + 1 : slab.stop]
    if not delimiter.isascii() or last_line.count(b'"') % 2:
        return None
    # Arrow knows no quote after a backslash, nor one after the spaces that may begin a field.
    if has_quotes and middle.text.find(b"\\" if delimiter == SPACES else b" ", slab.start, slab.stop) >= 0:
        before = np.flatnonzero(text[1:] == _QUOTE)
        if delimiter == SPACES and (text[before] == _BACKSLASH).any():
            return None
        may_begin_field = [_SPACE, _LINE_FEED, *delimiter.encode()]
        if delimiter != SPACES and np.isin(text[before[text[before] == _SPACE] - 1], may_begin_field).any():
            return None
    is_plain = b"  " not in last_line and last_line.rstrip(b"\r\n") == last_line.strip()
    if delimiter != SPACES or gaps == Gaps.EACH or (gaps == Gaps.ANY and is_plain):
        return text
    return None if has_quotes or any(" " in field for field in example) else _squeezed(text)


def _parsed(text: _Characters, delimiter: str, width: int) -> tuple[pa.Table, dict[int, str]]:
    """Return the lines of this width as columns of text, and the text of each other line by its position."""
    irregular = {}

    def set_aside(row: csv.InvalidRow) -> str:
        irregular[row.number - 1] = row.text
        return "skip"

    names = list(map(str, range(width)))
    # Only a single thread knows the numbers of the rows.
    reading = csv.ReadOptions(use_threads=False, block_size=len(text) + 1, column_names=names)
    separator = _NO_CHARACTER if delimiter == NO_DELIMITER else delimiter
    parsing = csv.ParseOptions(delimiter=separator, ignore_empty_lines=False, invalid_row_handler=set_aside)
    converting = csv.ConvertOptions(check_utf8=False, column_types=dict.fromkeys(names, pa.string()))
    return csv.read_csv(pa.BufferReader(pa.py_buffer(text)), reading, parsing, converting), irregular


def _need_a_look(table: pa.Table, header: list[str], used_width: int) -> Bool[np.ndarray, " rows"]:
    """Return which rows may be empty, comments or repeats of the header, or have text past the last column."""
    first = pc.ascii_trim_whitespace(table.column(0))
    is_odd = pc.starts_with(first, "# ")
    if header and header[0]:
        is_odd = pc.or_(is_odd, pc.equal(first, header[0]))
    elif len(header) > 1 and table.num_columns > 1:
        is_odd = pc.or_(is_odd, pc.equal(table.column(1), header[1]))
    is_empty = pc.equal(pc.binary_length(first), 0)
    for column in table.columns[1:]:
        if not pc.any(is_empty).as_py():
            break
        is_empty = pc.and_(is_empty, pc.equal(pc.ascii_trim_whitespace(column), ""))
    for column in table.columns[used_width:]:
        is_odd = pc.or_(is_odd, pc.not_equal(column, ""))
    return np.asarray(pc.or_(is_odd, is_empty), bool)


def _split_slab(middle: Middle, slab: slice, example: list[str], header: list[str], used_width: int) -> _Slab | None:
    """Return a run of lines, split by Arrow; or None if it cannot, as when a field runs over several lines."""
    text = _for_arrow(middle, slab, example)
    if text is None:
        return None
    try:
        table, irregular = _parsed(text, middle.dialect.delimiter, len(example))
    except pa.ArrowInvalid:
        return None
    length = line_feeds(text.data)
    if len(table) + len(irregular) != length:
        return None
    is_odd = _need_a_look(table, header, used_width)
    odd = {}
    if is_odd.any():
        positions = np.delete(np.arange(length), list(irregular))[is_odd].tolist()
        odd = dict(zip(positions, map(list, zip(*(column.to_pylist() for column in table.filter(is_odd).columns)))))
        table = table.filter(~is_odd)
    return _Slab(table, length, irregular, odd)


def _line_by_line(middle: Middle) -> Bulk:
    """Return the middle with every line handed back."""
    text = as_string(middle.text[middle.start : middle.stop])
    return Bulk([], range(0), middle.dialect.checked_lines(text, middle.numbers.start))


def bulk_of(middle: Middle, example: list[str], header: list[str], used_width: int) -> Bulk:
    """Return the lines of the middle, most of which have as many fields as the `example`."""
    size = max(_LEAST_SLAB_BYTES, len(example) * _SLAB_BYTES_PER_COLUMN)
    tables = []
    others: list[Line] = []
    first = middle.numbers.start
    for slab in in_parallel(lambda run: _split_slab(middle, run, example, header, used_width), _slabs(middle, size)):
        if slab is None:
            return _line_by_line(middle)
        tables.append(slab.table)
        others += [(first + position, row) for position, row in slab.odd.items()]
        for position, line in slab.irregular.items():
            others += middle.dialect.checked_lines(line, first + position)
        first += slab.length
    numbers: range | np.ndarray = middle.numbers
    if others:
        all_numbers = np.arange(middle.numbers.start, middle.numbers.stop)
        numbers = np.delete(all_numbers, [number - middle.numbers.start for number, _ in others])
    return Bulk(pa.concat_tables(tables).columns[:used_width], numbers, others)
