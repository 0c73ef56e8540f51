"""`Shape`: what a sample of a file's rows shows of its columns, by which a single row is judged."""

import re
from collections import Counter
from dataclasses import dataclass

from zkjax.data.counts import parse_bin
from zkjax.data.files import fields
from zkjax.data.files.text.splitting import Row

NOTE = re.compile(
    r"[*#]|(?:source|notes?|quelle|exported|generated|created|end of)\b|\(?\d+ (?:rows|records)",
    re.IGNORECASE,
)
"""How a note under a table begins. So may a row of data."""


def filled(row: Row) -> int:
    """Return the number of fields that are not empty."""
    return len(row) - row.count("")


def first_field(row: Row) -> str:
    """Return the first field that is not empty."""
    return next(filter(None, row), "")


def used_width(row: Row) -> int:
    """Return the number of fields up to the last one that is not empty."""
    width = len(row)
    while width and not row[width - 1]:
        width -= 1
    return width


def is_prose(row: Row) -> bool:
    """Return whether a row is a single field of several words."""
    return filled(row) == 1 and " " in first_field(row) and not fields.is_value(first_field(row))


def _lower_end(text: str) -> float:
    """Return a count, or the lower end of a bin; 0 for other text."""
    ends = parse_bin(text)
    if ends:
        return ends[0]
    return fields.number(text, ".") or fields.number(text, ",") or 0


def are_rising_counts(texts: list[str]) -> bool:
    """Return whether the fields are counts or bins in rising order. A date may be a bin, so it may stand anywhere."""
    lower_ends = [_lower_end(text) for text in texts if not fields.is_date(text)]
    return all(map(fields.is_value, texts)) and lower_ends == sorted(set(lower_ends))


def _may_be_margin(row: Row) -> bool:
    """Return whether a row may be a note or a total."""
    return is_prose(row) or bool(NOTE.match(first_field(row)) or fields.TOTAL.fullmatch(first_field(row)))


@dataclass(frozen=True)
class Shape:
    """The width of a file's rows, and which of their fields hold values."""

    width: int
    numeric: list[int]
    """The positions of the columns that mostly hold values."""
    dates: list[int]
    """The positions of those that hold dates."""

    @classmethod
    def of(cls, sample: list[Row]) -> "Shape":
        """Return the shape of the lower rows of a sample, without the notes at its end."""
        rows = list(sample)
        while len(rows) > 2 and _may_be_margin(rows[-1]) and not cls._is_like(rows[-1], rows[-2]):
            rows.pop()
        lower_rows = rows[len(rows) // 3 :]
        # Of two widths that are equally common, the data's is the later one.
        width, _ = Counter(map(used_width, reversed(rows))).most_common(1)[0]
        if width == 1 and len(rows) > 2 and all(len(row) == used_width(rows[0]) for row in rows):
            width = len(rows[0])  # the last columns are mostly missing
        columns = list(zip(*((row + [""] * width)[:width] for row in lower_rows)))
        numeric = [position for position, texts in enumerate(columns) if fields.are_mostly_values(texts)]
        dates = [position for position in numeric if fields.is_date(first_field(list(columns[position])))]
        return cls(width, numeric, dates)

    @staticmethod
    def _is_like(row: Row, other: Row) -> bool:
        """Return whether two rows have values in the same places, and have some."""
        are_values = list(map(fields.is_value, row))
        return any(are_values) and are_values == list(map(fields.is_value, other))

    def cells(self, row: Row) -> list[str]:
        """Return the row's fields in the numeric columns."""
        return [row[position] if position < len(row) else "" for position in self.numeric]

    def is_data(self, row: Row) -> bool:
        """Return whether the row's numeric columns hold a value, and at least half hold one or are missing."""
        texts = self.cells(row)
        return any(map(fields.is_value, texts)) and 2 * sum(map(fields.is_word, texts)) <= len(texts)

    def fits(self, row: Row) -> bool:
        """Return whether the row has something in its numeric columns, and only what they may hold."""
        texts = self.cells(row)
        dates = {position for position, text in zip(self.numeric, texts) if fields.is_date(text)}
        if not self.numeric:
            return used_width(row) == self.width > 1
        return any(texts) and not any(map(fields.is_word, texts)) and dates <= set(self.dates)

    def is_header(self, row: Row) -> bool:
        """Return whether the row is no data, and has enough words to name the columns."""
        # The first columns, of row labels, may have no names. Otherwise a lone word above several columns is a title.
        unnamed = row.index(first_field(row))
        for_numeric_columns = min(self.width - max(1, min(unnamed, 2)), len(self.numeric))
        for_no_title = min(self.width, 2) - (1 if unnamed else 0)
        return filled(row) >= max(1, for_numeric_columns, for_no_title) and not self.is_data(row)
