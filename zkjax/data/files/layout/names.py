"""The names of a file's columns, and which columns only name its rows."""

import re
from collections import Counter
from itertools import takewhile

from zkjax.data.files import fields
from zkjax.data.files.layout.shape import used_width
from zkjax.data.files.sheet import Sheet
from zkjax.data.files.text.splitting import SPACES, Row

ROW_NAMES = "row names"
# As `fields.key` spells them: what R and pandas call row names, and what they call a column that had no name.
_ROW_NAMES = re.compile(r"rownames?|indexlevel0")
_UNNAMED = re.compile(r"Unnamed: 0(?:\.\d)?|_row")
_PERHAPS_UNNAMED = re.compile(r"X(?:\.\d)?|\.\.\.[12]|index|level_0")


def unique(names: list[str]) -> list[str]:
    """Return the names, with "(2)", "(3)" and so on after each repeat."""
    seen = Counter[str]()
    unique_names = []
    for name in names:
        seen[name] += 1
        unique_names.append(f"{name} ({seen[name]})" if seen[name] > 1 else name)
    return unique_names


def numbers_rows(texts: list[str]) -> bool:
    """Return whether the fields are 0, 1, 2 and so on, or 1, 2, 3 and so on."""
    return any(texts == list(map(str, range(first, first + len(texts)))) for first in (0, 1))


def _begins_with_row_names(header: Row, rows: list[Row], delimiter: str | None) -> bool:
    """Return whether the header is one field short, because R writes nothing above the row names."""
    if not rows or 2 * sum(len(row) == len(header) + 1 for row in rows) <= len(rows):
        return False
    firsts = [row[0] for row in rows]
    if not any(used_width(row) > len(header) for row in rows):  # each row may just end with a delimiter
        return numbers_rows(firsts) and firsts[0] == "1" and len(rows) > 2
    repeats_few = 2 * len(set(firsts)) > len(firsts) and not all(map(fields.is_value, firsts))
    return delimiter == SPACES or len(set(firsts)) == len(firsts) or repeats_few


def header_of(row: Row, rows: list[Row], width: int, delimiter: str | None, notes: list[str]) -> Row:
    """Return the name that a header gives each column above these rows, which is empty where it gives none."""
    header = [" ".join(name.split()) for name in row]
    if _begins_with_row_names(header, rows, delimiter):
        return ["", *header]
    if len(header) < width:
        notes.append(f"the header names only the first {len(header)} of {width} columns")
    header = header[: max(width, used_width(header))]
    return header + [""] * (width - len(header))


def row_name_columns(sheet: Sheet, given_names: dict[str, str]) -> list[str]:
    """Return the columns that only name or number the rows. `given_names` are those that the file has for each."""

    def leads_with_names(name: str) -> bool:
        texts = sheet.sample(name)
        if _PERHAPS_UNNAMED.fullmatch(given_names[name]):
            return numbers_rows(texts) and len(texts) > 2 and len(sheet.columns) > 2
        if given_names[name] and not _UNNAMED.fullmatch(given_names[name]):
            return False
        are_distinct = len(set(texts)) == len(texts) and "" not in texts
        return are_distinct or (name == first and all(map(str.isdigit, texts)))

    first = next(iter(sheet.columns))
    leading = list(takewhile(leads_with_names, list(sheet.columns)[:-1]))
    # Of two columns without a name, the second holds data.
    leading = leading[:1] + list(takewhile(given_names.__getitem__, leading[1:]))
    named_so = [name for name in sheet.columns if _ROW_NAMES.fullmatch(fields.key(name)) and name not in leading]
    return leading + named_so if len(leading + named_so) < len(sheet.columns) else leading
