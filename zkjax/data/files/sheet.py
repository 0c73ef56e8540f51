"""`Sheet`: a file's named columns, and the values or categories that their text stands for."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Integer, Shaped

from zkjax.data.counts import label, parse_bin
from zkjax.data.files import fields, text_column
from zkjax.data.files.text_column import TextColumn
from zkjax.data.files.value_labels import Labelled
from zkjax.errors import InputError, require_choice

_COLUMNS_FOR_MARKS = 100


class Coded(NamedTuple):
    """A column as the numbers of its distinct fields, which stand in the order in which they first occur."""

    codes: Integer[np.ndarray, " rows"]
    texts: list[str]
    values: Shaped[np.ndarray, " distinct"]
    """Numbers, with bins as text and NaN where missing."""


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
        return f"{text!r} {cause}; correct it, or use --replace '{text}=2-3'"
    if fields.is_total(text):
        return f"{text!r} is not a number, and marks a subtotal; remove the subtotals from the file"
    return f"{text!r} is not a number; correct it, or if it means missing, use --replace '{text}=NA'"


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
    """Columns of one length, with what was set aside to get them."""

    name: str
    """Of the file."""
    kind: str
    columns: dict[str, TextColumn | pd.Series]
    """Text, or the typed columns of a format that has types."""
    index: pd.Index
    """The number of each row's line."""
    unit: str = "line"
    """What the index numbers: "line", "row" or "field"."""
    delimiter: str | None = None
    has_header: bool = True
    notes: list[str] = field(default_factory=list)
    """What was skipped, rearranged or guessed, in words."""
    total: dict[str, str] = field(default_factory=dict)
    """The Total row, by column."""
    row_names: list[str] = field(default_factory=list)
    """The columns that only name or number the rows."""
    labelled: dict[str, Labelled] = field(default_factory=dict)
    """The columns whose codes are numbers, and whose labels are not applied yet."""
    decimal: str | None = None
    """The decimal mark, if the user names it."""
    replace: Mapping[str, str] = field(default_factory=dict)
    """The user's replacements, which are made already. Their results raise no suspicion."""

    def find(self, name: str) -> str:
        """Return the column with this name, in any case and spacing, or with this number."""
        names = list(self.columns)
        matches = [name] if name in self.columns else []
        if not matches:
            matches = [column for column in names if fields.key(column) == fields.key(name)]
        if not matches and name.isdigit() and 1 <= int(name) <= len(names):
            matches = [names[int(name) - 1]]
        # The second column of one name is called "name (2)".
        if len(matches) > 1 or (matches and f"{matches[0]} (2)" in names):
            raise InputError(f"{self.name} has several columns named {name!r}: rename one, or give its number")
        require_choice("column", matches[0] if matches else name, names)
        return matches[0]

    def text(self, name: str) -> TextColumn:
        """Return a column as text."""
        column = self.columns[name]
        return column if isinstance(column, TextColumn) else TextColumn.of(column)

    def sample(self, name: str) -> list[str]:
        """Return the text of a column's first fields."""
        column = self.columns[name]
        if isinstance(column, TextColumn):
            return column.sample
        return TextColumn.of(column.dropna().iloc[: fields.SAMPLE_ROWS]).sample

    def is_numeric(self, name: str) -> bool:
        """Return whether the column holds numbers, or text of which at least half is numbers, bins or dates."""
        column = self.columns[name]
        is_typed_number = isinstance(column, pd.Series) and pd.api.types.is_numeric_dtype(column)
        return is_typed_number or fields.are_mostly_values(self.sample(name))

    def place(self, name: str, text: str) -> str:
        """Return words for where a field first stands in a column."""
        codes, texts = self.text(name).levels()
        position = (codes == texts.index(text).as_py()).argmax()
        return f"{self.name}, {self.unit} {self.index[position]}, column {name!r}"

    def describe(self, contents: str, *notes: str) -> str:
        """Return words for the file, what was read from it, and what was set aside."""
        return "; ".join([f"{self.name} ({self.kind}), {contents}", *dict.fromkeys(self.notes), *notes])

    def apply_labels(self, name: str, as_counts: bool) -> None:
        """Turn a column's codes into what their labels say, or raise `InputError` if that is in doubt."""
        if labelled := self.labelled.pop(name, None):
            self.columns[name] = labelled.numbers(as_counts, f"{self.name}, column {name!r}", self.notes)

    def coded(self, name: str, whole: bool = False) -> Coded:
        """Return a column's distinct values, or raise `InputError` at one that is none. `whole` means counts."""
        column = self.columns[name]
        if isinstance(column, pd.Series) and pd.api.types.is_numeric_dtype(column):
            codes, numbers = pd.factorize(column.to_numpy(float, na_value=np.nan), use_na_sentinel=False)
            return Coded(codes, list(map(fields.as_text, numbers.tolist())), numbers)
        codes, levels = self.text(name).levels()
        texts = levels.to_pylist()
        decimal = self._decimal_mark(name, texts, whole)
        values = [_parsed(text, decimal) for text in texts]
        if None in values:
            text = texts[values.index(None)]
            raise InputError(f"{self.place(name, text)}: {_why_no_number(text)}")
        has_bins = any(isinstance(value, str) for value in values)
        return Coded(codes, texts, np.array(values, object if has_bins else float))

    def values(self, name: str, whole: bool = False) -> Shaped[np.ndarray, " rows"]:
        """Return a column's numbers, with bins as text and NaN where missing. `whole` says that they are counts."""
        column = self.columns[name]
        if isinstance(column, pd.Series) and pd.api.types.is_numeric_dtype(column):
            return np.asarray(column.to_numpy(float, na_value=np.nan))
        if isinstance(column, TextColumn) and column.has_many_values:
            decimal = self._decimal_mark(name, [*column.sample, *column.with_marks()], whole)
            numbers = column.plain_numbers(decimal)
            if numbers is not None:
                return numbers
        coded = self.coded(name, whole)
        return coded.values[coded.codes]

    def categories(self, name: str) -> pd.Series:
        """Return a column's text, with NaN where missing. Raise `InputError` if two levels differ only in case."""
        column = self.text(name)
        if column.names_rows:
            return column.names().set_axis(self.index)
        codes, texts = column.levels()
        levels = text_column.objects(texts)
        if name not in self.row_names:
            self._require_distinct_spellings(name, [level for level in levels if isinstance(level, str)])
        return pd.Series(levels[codes], self.index, object, copy=False)

    def _require_distinct_spellings(self, name: str, levels: list[str]) -> None:
        """Raise `InputError` if two levels differ only in case, unless the user has chosen one of them."""
        first_spellings: dict[str, str] = {}
        for level in levels:
            first_spelling = first_spellings.setdefault(level.casefold(), level)
            if level != first_spelling and level not in self.replace.values():
                raise InputError(
                    f"{self.place(name, level)}: {level!r} and {first_spelling!r} differ only in case; "
                    f"settle it with --replace '{level}={first_spelling}', or '{level}={level}' to keep both"
                )

    def _decimal_mark(self, name: str, texts: list[str], whole: bool) -> str:
        """Return the decimal mark of a column with these distinct fields, or raise `InputError` if it is in doubt.

        The user's choice comes first, then what the column proves, then what the other columns prove, then custom.
        """
        if self.decimal:
            return self.decimal
        marks = fields.decimal_marks(texts)
        ambiguous = next((text for text in texts if fields.ambiguous_mark(text)), None)
        if ambiguous and not marks:
            others = list(self.columns)[:_COLUMNS_FOR_MARKS]
            marks = fields.decimal_marks({text for other in others for text in self.sample(other)})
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
        conventional = None if marks else _conventional_decimal_mark(mark, texts, self.delimiter, whole)
        if conventional is None:
            raise InputError(
                f"{self.place(name, ambiguous)}: the {mark!r} in {ambiguous!r} may mark thousands or decimals; "
                "say which mark is the decimal one with --decimal"
            )
        return conventional
