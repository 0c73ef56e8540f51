"""Settle which column of a sheet holds the counts, and which their frequencies. A doubt is an error."""

import re
from collections.abc import Iterable

from zkjax.data.files import fields
from zkjax.data.files.sheet import Sheet
from zkjax.errors import InputError

# These match names as `fields.key` spells them.
_FREQUENCY_NAME = re.compile(
    r"(?:observed|absolute|obs)?(?:frequency|frequencies|freq|frequence|frecuencia|frequenza|haufigkeit)"
    r"|observed|effectifs?"
)
_COUNT_NAME = re.compile(r"counts?|values?|k|x|y")
_ROW_NUMBER_NAMES = ("column1", "unnamed0")


def names_frequencies(name: str) -> bool:
    """Return whether a column's name says that it holds frequencies."""
    return bool(_FREQUENCY_NAME.fullmatch(fields.key(name)))


def _names_counts(name: str) -> bool:
    """Return whether a column's name suggests that it holds counts."""
    return bool(_COUNT_NAME.fullmatch(fields.key(name)))


def _listed(names: Iterable[str]) -> str:
    """Return the names in quotes, with commas between them."""
    return ", ".join(map(repr, names))


def _numeric_columns(sheet: Sheet) -> list[str]:
    """Return the numeric columns, without a first one that only numbers the rows and has no name."""
    names = [name for name in sheet.frame if sheet.is_numeric(name) or names_frequencies(name)]
    if sheet.has_header and len(names) > 1 and fields.key(names[0]) in _ROW_NUMBER_NAMES:
        names = names[1:]
    if not names:
        raise InputError(f"{sheet.source.name} has no column of numbers; its columns are {_listed(sheet.frame)}")
    return names


def _looks_like_table(sheet: Sheet, first: str, second: str) -> bool:
    """Return whether two columns are a table: the first repeats no value, and has bins or the names suggest it."""
    counts = sheet.values(first, whole=True).dropna()
    has_bins = counts.dtype == object
    # "x" and "y" are just as common as the names of variables.
    first_names_counts = _names_counts(first) and fields.key(first) not in ("x", "y")
    names_suggest_it = first_names_counts and fields.key(second) in ("n", "count")
    return counts.is_unique and (has_bins or names_suggest_it)


def _frequency_column(sheet: Sheet, numeric: list[str], layout: str | None) -> str | None:
    """Return the one among the numeric columns that holds frequencies, or None if none seems to."""
    named_so = [name for name in numeric if names_frequencies(name)]
    if len(named_so) == 1 and len(numeric) > 1:
        return named_so[0]
    if len(numeric) == 2:
        first, second = numeric
        if _looks_like_table(sheet, first, second) or layout == "table":
            return second
    if layout == "table":
        raise InputError(
            f"{sheet.source.name} has the columns {_listed(numeric)}: name the frequencies with --frequency"
        )
    return None


def _count_column(sheet: Sheet, numeric: list[str], frequency: str | None) -> str:
    """Return the only numeric column that can hold the counts. Beside frequencies, a fitting name settles it."""
    candidates = [name for name in numeric if name != frequency]
    if frequency and len(candidates) > 1:
        candidates = [name for name in candidates if _names_counts(name)] or candidates
    if len(candidates) == 1:
        return candidates[0]
    advice = "choose the counts with --column"
    if len(candidates) == 2 and not frequency:
        advice += ", or read them as counts and their frequencies with --layout table"
    raise InputError(f"{sheet.source.name} has the numeric columns {_listed(numeric)}: {advice}")


def choose_columns(
    sheet: Sheet, column: str | None, frequency: str | None, layout: str | None
) -> tuple[str, str | None]:
    """Return the column of counts, and that of their frequencies if there is one. The user may name either."""
    file_name = sheet.source.name
    numeric = _numeric_columns(sheet)
    if column:
        column = sheet.find(column)
    if frequency:
        frequency = sheet.find(frequency)

    if frequency is None and layout in (None, "table"):
        frequency = _frequency_column(sheet, numeric, layout)
        if column and frequency and (column == frequency or len(numeric) > 2):
            raise InputError(
                f"{file_name} may be a frequency table: add --frequency {frequency!r} if so, or else --layout counts"
            )
    if column is None:
        column = _count_column(sheet, numeric, frequency)
    elif not column:  # an empty name takes the first candidate
        candidates = [name for name in numeric if name != frequency]
        column = candidates[0]

    if layout is None and frequency is None and names_frequencies(column):
        raise InputError(
            f"{file_name}: the column {column!r} may hold counts, or the frequencies of 0, 1, 2, ...; "
            "say which with --layout counts or --layout frequencies"
        )
    return column, frequency
