"""Settle which column of a sheet holds the counts, and which their frequencies. A doubt is an error."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from zkjax.data.counts import parse_bin
from zkjax.data.files import disguises, fields
from zkjax.data.files.sheet import Sheet
from zkjax.errors import InputError, listing

# These match names as `fields.key` spells them.
_FREQUENCY_NAME = re.compile(
    r"(?:observed|absolute|obs)?(?:frequency|frequencies|freq|frequence|frecuencia|frequenza|haufigkeit)"
    r"|observed|effectifs?"
)
_MOST_LISTED = 30
_MOST_COMPARED = 30
_MOST_CELLS = 100_000
_COUNT_NAME = re.compile(r"counts?|values?|k|x|y")


def names_frequencies(name: str) -> bool:
    """Return whether a column's name says that it holds frequencies."""
    return bool(_FREQUENCY_NAME.fullmatch(fields.key(name)))


def _names_counts(name: str) -> bool:
    """Return whether a column's name suggests that it holds counts."""
    return bool(_COUNT_NAME.fullmatch(fields.key(name)))


def _listed(names: Iterable[str]) -> str:
    """Return the names in quotes, with commas between them."""
    return listing(list(map(repr, names)), _MOST_LISTED)


def _numeric_columns(sheet: Sheet) -> list[str]:
    """Return the numeric columns, without row names and percentages if there are others."""
    names = [name for name in sheet.columns if sheet.is_numeric(name) or names_frequencies(name)]
    if not names:
        raise InputError(f"{sheet.name} has no column of numbers; its columns are {_listed(sheet.columns)}")
    without_shares = [name for name in names if not disguises.names_shares(name)]
    if len(without_shares) > 1:
        names = without_shares
    return [name for name in names if name not in sheet.row_names] or names


def _table_or_counts(sheet: Sheet, counts: str, frequencies: str, raw: str) -> InputError:
    """Return the question whether two columns are a frequency table. Either answer names all that it needs."""
    return InputError(
        f"{sheet.name} may be a frequency table: if so, give --column {counts!r} --frequency {frequencies!r}; "
        f"if each row is one observation, give --column {raw!r} --layout counts"
    )


def _looks_like_table(sheet: Sheet, first: str, second: str) -> bool:
    """Return whether two columns are a table: the first repeats no value, and has bins or the names suggest it."""
    if len(sheet.index) > _MOST_CELLS:
        return False
    counts = pd.Series(sheet.values(first, whole=True)).dropna()
    has_bins = counts.dtype.kind == "O"
    # "x" and "y" are just as common as the names of variables.
    first_names_counts = _names_counts(first) and fields.key(first) not in ("x", "y")
    names_suggest_it = first_names_counts and fields.key(second) in ("n", "count")
    return counts.is_unique and (has_bins or names_suggest_it)


def _has_margins(sheet: Sheet, numeric: list[str]) -> bool:
    """Return whether these columns are counts by groups, with a Total row and a last column that adds the groups up."""
    if len(numeric) < 3 or not fields.is_total(sheet.total.get(numeric[0], "")) or not fields.is_total(numeric[-1]):
        return False
    groups = [values for name in numeric[1:] if (values := disguises.whole_numbers(sheet, name)) is not None]
    return len(groups) == len(numeric) - 1 and bool(np.array_equal(np.nansum(groups[:-1], axis=0), groups[-1]))


def _require_one_numeric_margin(sheet: Sheet, numeric: list[str]) -> None:
    """Raise `InputError` if the groups of a table with margins are numbers, and so could be the counts too."""
    if all(map(fields.is_value, numeric[1:-1])):
        raise InputError(
            f"{sheet.name} crosses two variables that could be counts: for that of the rows, give "
            f"--column {numeric[0]!r} --frequency {numeric[-1]!r}; for that of the columns, save its own table"
        )


def _require_no_groups(sheet: Sheet, numeric: list[str]) -> None:
    """Raise `InputError` if the columns may be the frequencies of several groups, without margins."""
    if not any(map(names_frequencies, numeric)) and disguises.may_be_crosstab(sheet):
        raise InputError(
            f"{sheet.name} may be a table by groups, whose counts are its row names: for one group, give --column "
            f"{sheet.row_names[0]!r} and its --frequency, and for all, save it with margins; if each row is one "
            "observation, give --layout counts and choose the counts with --column"
        )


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
        raise InputError(f"{sheet.name} has the columns {_listed(numeric)}: name the frequencies with --frequency")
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
        as_table = "read them as counts and their frequencies with --layout table"
        if disguises.may_be_table(sheet, *candidates):
            advice = f"{as_table}, or if each row is one observation, give --layout counts and {advice}"
        else:
            advice += f", or {as_table}"
    elif not sheet.has_header and not frequency and len(candidates) == len(sheet.columns):
        advice += ", or read all of them as one list of counts with --layout counts"
    if not sheet.has_header and any(len(text) == len("000") for text in sheet.sample(candidates[-1])[:1]):
        advice += "; if each line is one number with its thousands marked, give --delimiter none"
    raise InputError(f"{sheet.name} has the numeric columns {_listed(numeric)}: {advice}")


def _require_raw_counts(sheet: Sheet, column: str, others: list[str]) -> None:
    """Raise `InputError` if a column that is about to be read as raw counts may be one half of a table."""
    # The last column goes first, since it is the total if there is one.
    for other in [*reversed(others[-_MOST_COMPARED:]), *sheet.row_names[:1]]:
        if other == column:
            continue
        if other not in sheet.row_names and disguises.may_be_table(sheet, column, other):
            raise _table_or_counts(sheet, column, other, column)
        if disguises.may_be_frequencies(sheet, column, other):
            raise _table_or_counts(sheet, other, column, column)
    if (tally := disguises.tally_column(sheet)) and tally != column:
        raise _table_or_counts(sheet, column, tally, column)
    if disguises.distinct_counts(sheet, column) is None:
        return
    shares = [name for name in sheet.columns if disguises.names_shares(name) and name != column]
    if shares and len(others) <= 2 and column not in sheet.row_names:
        raise InputError(
            f"{sheet.name} may give each count's share, in {shares[0]!r}, which does not say how many observations "
            "there are: save the frequencies, or if each row is one observation, give --layout counts"
        )
    if len(others) > 1:
        sheet.notes.append(
            "no count occurs twice (if another column holds their frequencies, name it with --frequency)"
        )


def _with_row_names(sheet: Sheet, numeric: list[str], frequency: str | None, layout: str | None) -> list[str]:
    """Return the numeric columns, after the row names if those must be the counts."""
    keys = sheet.row_names[0] if sheet.row_names and sheet.is_numeric(sheet.row_names[0]) else None
    if keys is None or keys in numeric:
        return numeric
    if len(numeric) > 1:
        return [keys, *numeric] if fields.is_total(sheet.total.get(keys, "")) else numeric
    counts = disguises.distinct_counts(sheet, keys)
    are_no_row_numbers = counts is not None and (_names_counts(keys) or not disguises.is_numbering(counts))
    says_frequencies = layout == "frequencies" or (layout is None and names_frequencies(numeric[0]))
    has_bins = any(map(parse_bin, sheet.sample(keys)))
    has_labels = len(sheet.columns) > len(sheet.row_names) + 1
    if has_labels and not are_no_row_numbers:
        return numeric
    if layout == "table" or frequency or (says_frequencies and are_no_row_numbers) or (has_bins and layout is None):
        return [keys, *numeric]
    return numeric


def _other_place_of_counts(sheet: Sheet, numeric: list[str]) -> str:
    """Return words for where else the counts of a lone column of frequencies may stand."""
    if labels := [name for name in sheet.columns if name not in numeric and name not in sheet.row_names]:
        return f". But if the counts are in {labels[0]!r}, write them as numbers, or as bins such as 3-4"
    return ", or --layout table if the row names are the counts" if sheet.row_names else ""


def choose_columns(
    sheet: Sheet, column: str | None, frequency: str | None, layout: str | None
) -> tuple[str, str | None]:
    """Return the column of counts, and that of their frequencies if there is one. The user may name either."""
    if column:
        column = sheet.find(column)
    if frequency:
        frequency = sheet.find(frequency)
    numeric = _with_row_names(sheet, _numeric_columns(sheet), frequency, layout)
    if layout == "frequencies" and numeric[0] in sheet.row_names and len(numeric) == 2:
        raise _table_or_counts(sheet, numeric[0], numeric[1], numeric[1])

    if frequency is None and layout in (None, "table"):
        if column in (None, numeric[0]) and _has_margins(sheet, numeric):
            if column is None:
                _require_one_numeric_margin(sheet, numeric)
            return numeric[0], numeric[-1]
        _require_no_groups(sheet, numeric)
        frequency = _frequency_column(sheet, numeric, layout)
        if column and frequency and (column == frequency or len(numeric) > 2):
            counts = next(name for name in (column, *numeric) if name != frequency)
            raise _table_or_counts(sheet, counts, frequency, column)
    if column is None:
        column = _count_column(sheet, numeric, frequency)
    elif not column:  # an empty name takes the first candidate
        candidates = [name for name in numeric if name != frequency]
        column = candidates[0]
    if column == frequency:
        raise InputError(f"{sheet.name}: the column {column!r} cannot hold both the counts and their frequencies")

    if layout is None and frequency is None:
        if names_frequencies(column):
            raise InputError(
                f"{sheet.name}: the column {column!r} may hold counts, or the frequencies of 0, 1, 2, ...; "
                "say which with --layout counts or --layout frequencies" + _other_place_of_counts(sheet, numeric)
            )
        _require_raw_counts(sheet, column, numeric)
    return column, frequency
