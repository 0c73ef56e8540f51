"""From text to lines of fields."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice

from zkjax.errors import InputError

Row = list[str]
"""The fields of a line."""
Line = tuple[int, Row]
"""A line's number, from 1, and its fields."""

SPACES = " "
NO_DELIMITER = ""
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": SPACES, "none": NO_DELIMITER}
_SAMPLE_LINES = 500
_SAMPLE_CHARACTERS = 65536

_SPACED_BIN = r"\d+ ?[-–—] \d+|\d+ to \d+|\d+ (?:or|and) \w+|\d+ \+|[<>≤≥]=? \d+|(?:more|less|fewer) than \d+"
# A field between spaces: quoted text, or else a bin such as "4 or more" or a plain word.
_WORD = re.compile(rf'"([^"]*)"|((?:{_SPACED_BIN})(?!\S)|\S+)', re.IGNORECASE)
# A whole number that holds a comma or a space, such as "3,0" or "1,234".
_ONE_NUMBER = re.compile(r"\d+,0{1,2}|[1-9]\d{0,2}(?:[, ]\d{3})+")
# Excel's first line that names the delimiter.
_DELIMITER_HINT = re.compile(r'"?sep=(.)"?\n', re.IGNORECASE)


def _numbered(text: str, max_lines: int | None) -> Iterator[tuple[int, str]]:
    """Return the first lines, or all of them, each with its number."""
    return enumerate(islice(io.StringIO(text), max_lines), 1)


def _unquoted(line: str) -> str:
    """Return a line without the padding and the quotes around it."""
    return line.strip().strip('"')


def _words(line: str) -> Row:
    """Return the fields of a line in which any space separates two."""
    return [quoted or bare for quoted, bare in _WORD.findall(line)]


def _split_at_spaces(text: str, max_lines: int | None) -> list[Line]:
    """Return the lines split at spaces. In aligned columns a field may hold single ones, so only wider gaps count."""
    sample = text[:_SAMPLE_CHARACTERS]
    has_wide_gaps = re.search(r"\S {2,}\S", sample)
    # A space between digits may group thousands, but not before one or two digits or a decimal.
    is_aligned = has_wide_gaps and not re.search(r"\d \d{1,2}\b|\d \d+\.\d", sample)
    if is_aligned:
        return [(number, re.split(r"\s{2,}", line.strip())) for number, line in _numbered(text, max_lines)]
    return [(number, _words(line)) for number, line in _numbered(text, max_lines)]


def _split_at(text: str, delimiter: str, max_lines: int | None = None) -> list[Line]:
    """Return the first lines, or all of them, split into fields."""
    if delimiter == NO_DELIMITER:
        return [(number, [_unquoted(line)]) for number, line in _numbered(text, max_lines)]
    if delimiter == SPACES:
        return _split_at_spaces(text, max_lines)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=False)
    try:
        return [(reader.line_num, row) for row in islice(reader, max_lines)]
    except csv.Error as error:
        raise InputError(
            f"line {reader.line_num} cannot be split into fields: {error}; is a quote left open?"
        ) from None


def _is_one_column_of_numbers(text: str) -> bool:
    """Return whether "3,0" and "1,234" are single numbers: they are if no line has two fields that cannot be one."""
    lines = [_unquoted(line) for _, line in _numbered(text, _SAMPLE_LINES)]
    lines = [line for line in lines if line and not line.startswith("#")]
    numeric_lines = [line for line in lines if line[0].isdigit()]
    if not numeric_lines or 2 * len(numeric_lines) < len(lines):
        return False
    first_numeric = lines.index(numeric_lines[0])
    header = lines[first_numeric - 1] if first_numeric else ""
    return "," not in header and all(line.isdigit() or _ONE_NUMBER.fullmatch(line) for line in numeric_lines)


def _separates_fields(text: str, delimiter: str) -> bool:
    """Return whether the delimiter splits most lines, or at least those of a short table under many titles."""
    rows = [row for _, row in _split_at(text, delimiter, _SAMPLE_LINES) if any(row) and not row[0].startswith("#")]
    split_rows = sum(len(row) > 1 for row in rows)
    if 2 * split_rows > len(rows):
        return True
    return delimiter != SPACES and split_rows >= 2 and len(rows[-1]) > 1


def _guess_delimiter(text: str) -> str:
    """Return the first delimiter that separates fields. Those least likely to stand inside a field go first."""
    if _is_one_column_of_numbers(text):
        return NO_DELIMITER
    for delimiter in ("\t", ";", "|", ",", SPACES):
        if _separates_fields(text, delimiter):
            return delimiter
    return NO_DELIMITER


def split(text: str, delimiter: str | None) -> tuple[list[Line], str]:
    """Return the lines, and the delimiter used: the one given, or else the file's hint, or else a guess."""
    hint = _DELIMITER_HINT.match(text)
    if hint:
        text = text[hint.end() - 1 :]  # the line feed stays, so the lines keep their numbers
        if delimiter is None:
            delimiter = hint[1]
    delimiter = _guess_delimiter(text) if delimiter is None else _DELIMITER_NAMES.get(delimiter, delimiter)
    if len(delimiter) > 1:
        raise InputError(f"--delimiter takes one character, or tab, space or none, not {delimiter!r}")
    return _split_at(text, delimiter), delimiter
