"""`Sheet`: a file's named columns, and the values or categories that their text stands for."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from zkjax.data.counts import label, parse_bin
from zkjax.data.files import fields
from zkjax.data.files.sources import Source
from zkjax.errors import InputError, require_choice

SAMPLE_ROWS = 1000
"""The number of rows on which a guess about a file rests."""


def _parsed(text: str, decimal: str) -> float | str | None:
    """Return a field's number, NaN if it is missing, its bin in the standard spelling, or else None."""
    if fields.is_missing(text):
        return np.nan
    number = fields.number(text, decimal)
    if number is not None:
        return number
    ends = parse_bin(text)
    if ends is None:
        return None
    lower, upper = ends
    # A bin that ends before it begins is kept, so that the check of counts can name it.
    return f"{lower:.0f}-{upper:.0f}" if upper < lower else label(lower, upper)


def _why_no_number(text: str) -> str:
    """Return what is wrong with a field that is neither a number nor a bin, and how to mend it."""
    if fields.is_date(text):
        cause = "is a date, which a spreadsheet makes of a bin such as 2-3"
        replacement = "2-3"
    else:
        cause = "is not a number"
        replacement = "NA"
    return f"{text!r} {cause}; correct it, or use --replace '{text}={replacement}'"


def _conventional_decimal_mark(mark: str | None, texts: list[str], delimiter: str | None, whole: bool) -> str | None:
    """Return the decimal mark that custom implies where `mark` is ambiguous, as in "1,234"; None if it implies none."""
    # Semicolons separate fields where the comma is the decimal mark.
    has_semicolons = delimiter == ";"
    if whole and any(text.isdigit() for text in texts):
        # Whole numbers that are bare below 1000 and marked above it have a thousands separator.
        if mark == ",":
            return "."
        return "," if has_semicolons else None
    if delimiter == "," or (mark == "." and not has_semicolons and not whole):
        return "."
    return None


@dataclass
class Sheet:
    """A frame whose index is the file's line numbers, with what was set aside to get it."""

    source: Source
    frame: pd.DataFrame
    has_header: bool = True
    notes: list[str] = field(default_factory=list)
    """What was skipped or rearranged, in words."""
    total: dict[str, str] = field(default_factory=dict)
    """The Total row, by column."""
    unit: str = "line"
    """What the index numbers: "line", "row" or "field"."""
    decimal: str | None = None
    """The decimal mark, if the user names it."""
    replacements: frozenset[str] = frozenset()
    """The texts that the user puts in place of others. They raise no suspicion."""

    def find(self, name: str) -> str:
        """Return the column with this name, in any case and spacing, or with this number."""
        names = list(self.frame.columns)
        matches = [column for column in names if column == name]
        if not matches:
            matches = [column for column in names if fields.key(column) == fields.key(name)]
        if not matches and name.isdigit() and 1 <= int(name) <= len(names):
            matches = [names[int(name) - 1]]
        # The second column of one name is called "name (2)".
        if len(matches) > 1 or (matches and f"{matches[0]} (2)" in names):
            raise InputError(f"{self.source.name} has several columns named {name!r}: rename one, or give its number")
        require_choice("column", matches[0] if matches else name, names)
        return matches[0]

    def is_numeric(self, name: str) -> bool:
        """Return whether the column holds numbers, or text of which at least half is numbers, bins or dates."""
        column = self.frame[name]
        if pd.api.types.is_numeric_dtype(column):
            return True
        return fields.are_mostly_values(column.dropna()[:SAMPLE_ROWS].map(fields.as_text))

    def place(self, name: str, value: object) -> str:
        """Return words for where a value first stands in a column."""
        position = (self.frame[name] == value).to_numpy().argmax()
        return f"{self.source.name}, {self.unit} {self.frame.index[position]}, column {name!r}"

    def describe(self, contents: str, *notes: str) -> str:
        """Return words for the file, what was read from it, and what was set aside."""
        return "; ".join([f"{self.source.name} ({self.source.kind}), {contents}", *self.notes, *notes])

    def values(self, name: str, whole: bool = False) -> pd.Series:
        """Return a column's numbers, with bins as text and NaN where missing. `whole` says that they are counts."""
        column = self.frame[name]
        if pd.api.types.is_numeric_dtype(column):
            return column
        codes, distinct = pd.factorize(column)
        texts = [fields.as_text(original) for original in distinct]
        decimal = self._decimal_mark(name, texts, whole)
        values = []
        for text, original in zip(texts, distinct):
            value = _parsed(text, decimal)
            if value is None:
                raise InputError(f"{self.place(name, original)}: {_why_no_number(text)}")
            values.append(value)
        has_bins = any(isinstance(value, str) for value in values)
        by_code = np.array([*values, np.nan], object if has_bins else float)  # a missing value has the code -1
        return pd.Series(by_code[codes], column.index, name=name)

    def categories(self, name: str) -> pd.Series:
        """Return a column's text, with NaN where missing. Raise `InputError` if two levels differ only in case."""
        column = self.frame[name]
        if self.source.frame is not None:
            return column
        levels = [level for level in column.unique() if level.lower() not in fields.MISSING_TEXT]
        first_spellings: dict[str, str] = {}
        for level in levels:
            first_spelling = first_spellings.setdefault(level.casefold(), level)
            if level != first_spelling and level not in self.replacements:
                raise InputError(
                    f"{self.place(name, level)}: {level!r} and {first_spelling!r} differ only in case; "
                    f"settle it with --replace '{level}={first_spelling}', or '{level}={level}' to keep both"
                )
        return column.where(column.isin(levels))

    def _decimal_mark(self, name: str, texts: list[str], whole: bool) -> str:
        """Return the decimal mark of a column with these distinct fields, or raise `InputError` if it is in doubt.

        The user's choice comes first, then what the column proves, then what the other columns prove, then custom.
        """
        if self.decimal:
            return self.decimal
        marks = fields.decimal_marks(texts)
        ambiguous = next((text for text in texts if fields.ambiguous_mark(text)), None)
        if ambiguous and not marks:
            marks = fields.decimal_marks(self.frame[:SAMPLE_ROWS].to_numpy(str).ravel())
        if len(marks) == 1:
            return marks.pop()

        if not ambiguous:
            if not marks:
                return "."
            with_comma = next(text for text in texts if fields.decimal_marks([text]) == {","})
            raise InputError(
                f"{self.place(name, with_comma)}: {with_comma!r} has a decimal comma, and other rows a point; "
                "choose with --decimal"
            )

        mark = fields.ambiguous_mark(ambiguous)
        conventional = None if marks else _conventional_decimal_mark(mark, texts, self.source.delimiter, whole)
        if conventional is None:
            raise InputError(
                f"{self.place(name, ambiguous)}: the {mark!r} in {ambiguous!r} may mark thousands or decimals; "
                "say which mark is the decimal one with --decimal"
            )
        return conventional
