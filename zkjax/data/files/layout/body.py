"""The lines between a file's head and its foot, as columns."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa

from zkjax.data.files import fields
from zkjax.data.files.layout.shape import Shape, filled
from zkjax.data.files.text.bulk import Bulk, bulk_of
from zkjax.data.files.text.splitting import SPACES, Line, Middle, Row
from zkjax.data.files.text_column import TextColumn
from zkjax.errors import InputError


def _is_comment(row: Row) -> bool:
    """Return whether a row begins as a comment does, and has no value that could make it a row of data."""
    return row[0].startswith("# ") and not any(map(fields.is_value, row[1:]))


def tidy_lines(lines: Iterable[Line], replace: Mapping[str, str], may_hold_header: bool = True) -> list[Line]:
    """Return the lines that are neither empty nor comments, with their fields tidied and replaced."""
    tidied = ((number, list(map(fields.tidy, row))) for number, row in lines)
    not_empty = ((number, row) for number, row in tidied if any(row))
    if replace:
        not_empty = ((number, [fields.replaced(text, replace) for text in row]) for number, row in not_empty)
    # A first line with several fields is a header, even if it begins as a comment does: "# of visits,frequency".
    return [
        (number, row)
        for position, (number, row) in enumerate(not_empty)
        if any(row) and (not _is_comment(row) or (may_hold_header and position == 0 and filled(row) > 1))
    ]


def _line_numbers(before: list[int], bulk: Bulk, after: list[int]) -> pd.Index:
    """Return the numbers of all the lines of data, in this order. Without a gap they take no room."""
    if isinstance(bulk.numbers, range):
        first = before[0] if before else bulk.numbers.start
        ends = (bulk.numbers.start, bulk.numbers.stop) if bulk.numbers else (first + len(before),) * 2
        if before == list(range(first, ends[0])) and after == list(range(ends[1], ends[1] + len(after))):
            return pd.RangeIndex(first, ends[1] + len(after))
    middle = np.arange(bulk.numbers.start, bulk.numbers.stop) if isinstance(bulk.numbers, range) else bulk.numbers
    return pd.Index(np.concatenate([np.array(before, int), middle, np.array(after, int)]))


@dataclass
class Body:
    """Collects the rows of data under one header."""

    file_name: str
    shape: Shape
    header: Row
    """As the file has it; empty if it has none."""
    width: int
    delimiter: str | None
    replace: Mapping[str, str]
    oddities: Counter[str] = field(default_factory=Counter)
    """How many rows of each odd kind are read as data."""
    rows_in_middle: int = 0
    """Data or not."""

    def _is_data(self, line: Line) -> bool:
        """Return whether a line is no comment and no repeat of the header, or raise `InputError` if it is too long."""
        number, row = line
        if row == self.header and any(map(fields.is_word, row)):
            return False
        if row[0].startswith("# "):
            if not self.shape.fits(row):
                return False
            self.oddities["that begin with '# ' and fit the columns"] += 1
        if len(row) > self.width and any(row[self.width :]):
            raise InputError(
                f"{self.file_name}, line {number} has more fields than the {self.width} columns; quote numbers that "
                "hold the delimiter, or set --delimiter"
            )
        if self.delimiter == SPACES and len(row) < self.width:
            self.oddities["that lack a field, which is taken to be the last"] += 1
        if any("\n" in text for text in row):
            self.oddities["with a quoted field that runs over several lines"] += 1
        return True

    def _texts(self, lines: list[Line]) -> list[pa.Array]:
        """Return the lines as columns, each padded or cut to the width."""
        rows = [row if len(row) == self.width else (row + [""] * self.width)[: self.width] for _, row in lines]
        return [pa.array(texts, pa.string()) for texts in (zip(*rows) if rows else [()] * self.width)]

    def _bulk(self, lines: list[Line], middle: Middle) -> Bulk:
        """Return the middle of a long text, with as many columns as the lines have, and with the replacements made."""
        usual_length, _ = Counter(len(row) for _, row in lines).most_common(1)[0]
        example = next(row for _, row in lines if len(row) == usual_length)
        bulk = bulk_of(middle, example, self.header, self.width)
        self.rows_in_middle = len(bulk.numbers) + len(bulk.others)
        columns = [TextColumn(texts).replaced(self.replace).texts if self.replace else texts for texts in bulk.columns]
        columns += [pa.chunked_array([pa.repeat("", len(bulk.numbers))])] * (self.width - len(columns))
        return Bulk(columns, bulk.numbers, tidy_lines(bulk.others, self.replace, may_hold_header=False))

    def columns(self, lines: list[Line], middle: Middle | None) -> tuple[list[TextColumn], pd.Index]:
        """Return the data among these lines and in the middle, with each row's line number."""
        bulk = Bulk([pa.chunked_array([], pa.string())] * self.width, range(0), [])
        before, after = lines, []
        if middle:
            bulk = self._bulk(lines, middle)
            before = [line for line in lines if line[0] < middle.numbers.start]
            after = sorted(bulk.others) + lines[len(before) :]
        before, after = (list(filter(self._is_data, part)) for part in (before, after))
        parts = zip(self._texts(before), bulk.columns, self._texts(after))
        columns = [pa.chunked_array([first, *inner.chunks, last]) for first, inner, last in parts]
        index = _line_numbers([number for number, _ in before], bulk, [number for number, _ in after])
        if middle and not index.is_monotonic_increasing:
            order = index.argsort(kind="stable")
            columns, index = [texts.take(order) for texts in columns], index[order]
        return list(map(TextColumn, columns)), index
