"""From text to lines of fields."""

import csv
import io
import re
from collections.abc import Iterator
from enum import Enum, auto
from itertools import islice
from typing import NamedTuple

import numpy as np

from zkjax.data.files.fields import SAMPLE_ROWS
from zkjax.errors import InputError
from zkjax.runtime.threads import over_slabs

Row = list[str]
"""The fields of a line."""
Line = tuple[int, Row]
"""A line's number, from 1, and its fields."""

SPACES = " "
NO_DELIMITER = ""
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": SPACES, "none": NO_DELIMITER}
_SAMPLE_LINES = 500
_SAMPLE_CHARACTERS = 65536
# Of a long text, `SAMPLE_ROWS` lines are split at once, or fewer if they are wide, and a few lines at its end.
_HEAD_BYTES = 2**19
_LEAST_HEAD_LINES = 30
_TAIL_LINES = 30

_SPACED_BIN = r"\d+ ?[-–—] \d+|\d+ to \d+|\d+ (?:or|and) \w+|\d+ \+|[<>≤≥]=? \d+|(?:more|less|fewer) than \d+"
# A field between spaces: quoted text, or else a bin such as "4 or more" or a plain word.
_WORD = re.compile(rf'"((?:\\"(?=.*")|""|[^"])*)"|((?:{_SPACED_BIN})(?!\S)|\S+)', re.IGNORECASE)
# A whole number that holds a comma or a space, such as "3,0" or "1,234".
_ONE_NUMBER = re.compile(r"\d+,0{1,2}|[1-9]\d{0,2}(?:[, ]\d{3})+")
_QUOTED = re.compile(r'"[^"\n]*"')
# R's first line: quoted names with spaces between them.
_QUOTED_NAMES = re.compile(r'"[^"\n]*"(?: "[^"\n]*")+\n')
# Excel's first line that names the delimiter.
_DELIMITER_HINT = re.compile(rb'"?sep=(.)"?\r?\n', re.IGNORECASE)


def _numbered(text: str, max_lines: int | None, first: int = 1) -> Iterator[tuple[int, str]]:
    """Return the first lines, or all of them, each with its number."""
    return enumerate(islice(io.StringIO(text), max_lines), first)


def _unquoted(line: str) -> str:
    """Return a line without the padding and the quotes around it."""
    return line.strip().strip('"')


def _words(line: str) -> Row:
    """Return the fields of a line in which any space separates two."""
    return [re.sub(r'[\\"]"', '"', quoted) if '"' in quoted else quoted or bare for quoted, bare in _WORD.findall(line)]


class Gaps(Enum):
    """What separates two fields of text that has spaces for its delimiter."""

    ANY = auto()
    WIDE = auto()
    """Two spaces or more, as in aligned columns whose fields may hold single ones."""
    EACH = auto()
    """Each space, so that two in a row enclose an empty field."""


def _records(text: str, delimiter: str, max_lines: int | None, strict: bool = False) -> Iterator[Line]:
    """Yield each record of CSV text, with the number of its last line."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != SPACES, strict=strict)
    for row in islice(reader, max_lines):
        yield reader.line_num, row


class Dialect(NamedTuple):
    """How the lines of a text are split."""

    delimiter: str
    gaps: Gaps = Gaps.ANY

    def lines(self, text: str, max_lines: int | None = None, first: int = 1) -> list[Line]:
        """Return the first lines, or all of them, split into fields and numbered from `first`."""
        if self.delimiter == NO_DELIMITER:
            return [(number, [_unquoted(line)]) for number, line in _numbered(text, max_lines, first)]
        if self.delimiter == SPACES and self.gaps == Gaps.WIDE:
            return [(number, re.split(r"\s{2,}", line.strip())) for number, line in _numbered(text, max_lines, first)]
        if self.delimiter == SPACES and self.gaps == Gaps.ANY:
            return [(number, _words(line)) for number, line in _numbered(text, max_lines, first)]
        lines: list[Line] = []
        try:
            for number, row in _records(text, self.delimiter, max_lines):
                lines.append((first - 1 + number, row))
        except csv.Error as error:
            line = lines[-1][0] + 1 if lines else first
            raise InputError(f"line {line} cannot be split into fields: {error}; is a quote left open?") from None
        return lines

    def checked_lines(self, text: str, first: int = 1) -> list[Line]:
        """Return all `lines`, or raise `InputError` if a stray quote has made one field of several lines."""
        lines = self.lines(text, first=first)
        if not lines or lines[-1][0] - first + 1 == len(lines):
            return lines
        texts = text.split("\n")
        for start, (end, _) in zip([first, *(number + 1 for number, _ in lines)], lines):
            if end > start:
                try:
                    list(_records("\n".join(texts[start - first : end - first + 1]), self.delimiter, None, strict=True))
                except csv.Error:
                    raise InputError(f"line {start} has a quote that is left open: close it or remove it") from None
        return lines


class Middle(NamedTuple):
    """The lines of a long text that lie between its head and its tail."""

    text: bytes
    """The whole text."""
    start: int
    stop: int
    numbers: range
    """Of these lines."""
    dialect: Dialect


class Split(NamedTuple):
    """A text as lines of fields, except for the `middle` of a long one."""

    lines: list[Line]
    middle: Middle | None
    delimiter: str


def _widths(text: str, dialect: Dialect) -> set[int]:
    """Return the numbers of fields that the first lines have, apart from a header and empty lines."""
    return {len(row) for _, row in dialect.lines(text, SAMPLE_ROWS)[1:] if any(row)}


def _dialect(text: str, delimiter: str) -> Dialect:
    """Return the way to split this text at this delimiter."""
    if delimiter != SPACES:
        return Dialect(delimiter)
    sample = text[:_SAMPLE_CHARACTERS]
    has_wide_gaps = re.search(r"\S {2,}\S", _QUOTED.sub("x", sample))
    # A space between digits may group thousands, but not before one or two digits or a decimal.
    is_aligned = has_wide_gaps and not re.search(r"\d \d{1,2}\b|\d \d+\.\d", sample)
    usual = Dialect(SPACES, Gaps.WIDE if is_aligned else Gaps.ANY)
    each = Dialect(SPACES, Gaps.EACH)
    has_empty_fields = len(_widths(text, usual)) > 1 and len(_widths(text, each)) == 1
    return each if has_empty_fields else usual


def _is_one_column_of_numbers(text: str) -> bool:
    """Return whether "3,0" and "1,234" are single numbers: they are if no line has two fields that cannot be one."""
    lines = [_unquoted(line) for _, line in _numbered(text, _SAMPLE_LINES)]
    lines = [line for line in lines if line and not line.startswith("#")]
    numeric_lines = [line for line in lines if line[0].isdigit()]
    if not numeric_lines or 2 * len(numeric_lines) < len(lines):
        return False
    first_numeric = lines.index(numeric_lines[0])
    header = lines[first_numeric - 1] if first_numeric else ""
    if "," in header or not all(line.isdigit() or _ONE_NUMBER.fullmatch(line) for line in numeric_lines):
        return False
    # If every line has groups of three digits, each group may be a field. The last line of a list may be short.
    groups = [re.split("[, ]", line) for line in numeric_lines[:-1]]
    if len(groups) < 2 or not all(len(fields) > 1 and len(fields[-1]) == 3 for fields in groups):
        return True
    numbers_rows = all(fields[0] == str(number) for number, fields in enumerate(groups, 1))
    return bool(header) and not numbers_rows


def _separates_fields(text: str, delimiter: str) -> bool:
    """Return whether the delimiter splits most lines, or at least those of a short table under many titles."""
    if delimiter not in text:
        return False
    all_rows = [row for _, row in _dialect(text, delimiter).lines(text, _SAMPLE_LINES) if any(row)]
    rows = [row for row in all_rows if not row[0].startswith("#")]
    if len(rows) < 2:  # the rows' own names begin with "#"
        rows = all_rows
    split_rows = sum(len(row) > 1 for row in rows)
    if 2 * split_rows > len(rows):
        return True
    return delimiter != SPACES and split_rows >= 2 and len(rows[-1]) > 1


def _guess_delimiter(text: str) -> str:
    """Return the first delimiter that separates fields. Those least likely to stand inside a field go first."""
    if _is_one_column_of_numbers(text):
        return NO_DELIMITER
    if _QUOTED_NAMES.match(text):
        return SPACES
    outside_quotes = _QUOTED.sub('"x"', text)
    for delimiter in ("\t", ";", "|", ",", SPACES):
        if _separates_fields(outside_quotes, delimiter):
            return delimiter
    return NO_DELIMITER


def as_string(text: bytes) -> str:
    """Return UTF-8 as a string whose lines end with a line feed alone."""
    return text.decode().replace("\r\n", "\n")


def line_feeds(text: memoryview) -> int:
    """Return the number of line feeds."""
    characters = np.frombuffer(text, np.uint8)
    return int(sum(over_slabs(lambda slab: np.count_nonzero(characters[slab] == ord("\n")), len(text), len(text))))


def _end_of_head(text: bytes) -> int:
    """Return the position after the lines on which a guess rests."""
    end = 0
    for line in range(SAMPLE_ROWS):
        end = text.find(b"\n", end) + 1 or len(text)
        if end == len(text) or (line >= _LEAST_HEAD_LINES and end > _HEAD_BYTES):
            break
    return end


def _start_of_tail(text: bytes) -> int:
    """Return the position of the last few lines that hold anything but delimiters."""
    start = len(text)
    lines = 0
    while start > 0 and lines < _TAIL_LINES:
        end = start
        start = text.rfind(b"\n", 0, end - 1) + 1
        lines += bool(text[start:end].strip(b" \t\r\n,;"))
    return start


def split(text: bytes, delimiter: str | None) -> Split:
    """Return the lines of UTF-8 text, split at the delimiter given, or else at the file's hint, or else at a guess."""
    hint = _DELIMITER_HINT.match(text)
    if hint:
        text = text[hint.end() - 1 :]  # the line feed stays, so the lines keep their numbers
        if delimiter is None:
            delimiter = hint[1].decode()
    start, stop = _end_of_head(text), _start_of_tail(text)
    head = as_string(text[:start])
    delimiter = _guess_delimiter(head) if delimiter is None else _DELIMITER_NAMES.get(delimiter, delimiter)
    if len(delimiter) > 1:
        raise InputError(f"--delimiter takes one character, or tab, space or none, not {delimiter!r}")
    dialect = _dialect(head, delimiter)

    cuts_a_quote = head.count('"') % 2 or text.count(b'"', stop) % 2
    if stop <= start or cuts_a_quote:
        return Split(dialect.checked_lines(as_string(text)), None, delimiter)
    first = head.count("\n") + 1
    numbers = range(first, first + line_feeds(memoryview(text)[start:stop]))
    lines = dialect.checked_lines(head) + dialect.checked_lines(as_string(text[stop:]), numbers.stop)
    return Split(lines, Middle(text, start, stop, numbers, dialect), delimiter)
