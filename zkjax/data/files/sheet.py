"""Find the header and the body in a grid of text, and turn its columns into values."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from zkjax.data.counts import label, parse_bin
from zkjax.data.files import fields
from zkjax.data.files.sources import Line, Source, as_text
from zkjax.errors import InputError, require_choice

_TOTAL = re.compile(
    r"(?:grand |sub)?(?:totals?|totale|sum|summe|somme|suma|gesamt|insgesamt|totaal)\b.*", re.IGNORECASE
)
_NOTE = re.compile(
    r"[*#]|(?:source|notes?|quelle|exported|generated|created|end of)\b|\(?\d+ (?:rows|records)",
    re.IGNORECASE,
)
_BROKEN_VALUE = re.compile(
    r"[+-]?inf(?:inity)?$|#[A-Z/0]+[!?]|(?:about|approx|ca|[~≈])[. ]*\d|\d+\S* \w+$", re.IGNORECASE
)
_SAMPLE = 1000


@dataclass
class Sheet:
    """A frame whose index is the file's line numbers, with what was set aside to get it."""

    source: Source
    frame: pd.DataFrame
    named: bool = True
    notes: list[str] = field(default_factory=list)
    total: dict[str, str] = field(default_factory=dict)
    """The Total row, by column."""
    unit: str = "line"
    decimal: str | None = None
    replaced: frozenset[str] = frozenset()

    def find(self, name: str) -> str:
        """The column with this name, in any case and spacing, or with this number."""
        names = list(self.frame.columns)
        matches = [n for n in names if n == name] or [n for n in names if fields.key(n) == fields.key(name)]
        if not matches and name.isdigit() and 1 <= int(name) <= len(names):
            matches = [names[int(name) - 1]]
        if len(matches) > 1 or (matches and f"{matches[0]} (2)" in names):
            raise InputError(f"{self.source.name} has several columns named {name!r}: rename one, or give its number")
        require_choice("column", matches[0] if matches else name, names)
        return matches[0]

    def is_numeric(self, name: str) -> bool:
        column = self.frame[name]
        return pd.api.types.is_numeric_dtype(column) or _mostly_values(list(column.dropna()[:_SAMPLE].map(as_text)))

    def place(self, name: str, value: Any) -> str:
        line = self.frame.index[(self.frame[name] == value).to_numpy().argmax()]
        return f"{self.source.name}, {self.unit} {line}, column {name!r}"

    def _decimal_mark(self, name: str, texts: list[str], whole: bool) -> str:
        doubtful = next((text for text in texts if fields.grouping_mark(text)), None)
        marks = {self.decimal} if self.decimal else fields.decimal_marks(texts)
        if doubtful and not marks:
            marks = fields.decimal_marks(self.frame[:_SAMPLE].to_numpy(str).ravel())
        if len(marks) == 1 or not (doubtful or marks):
            return marks.pop() if marks else "."
        if not doubtful:
            odd = next(text for text in texts if fields.decimal_marks([text]) == {","})
            raise InputError(
                f"{self.place(name, odd)}: {odd!r} has a decimal comma, and other rows a point; choose with --decimal"
            )
        mark, semicolons = fields.grouping_mark(doubtful), self.source.delimiter == ";"
        # Whole numbers that are bare below 1000 and marked above it have a thousands separator.
        if whole and any(text.isdigit() for text in texts) and not marks:
            if mark == "," or semicolons:
                return "." if mark == "," else ","
        elif not marks and (self.source.delimiter == "," or (mark == "." and not semicolons and not whole)):
            return "."
        raise InputError(
            f"{self.place(name, doubtful)}: the {mark!r} in {doubtful!r} may mark thousands or decimals; "
            "say which mark is the decimal one with --decimal"
        )

    def values(self, name: str, whole: bool = False) -> pd.Series:
        """Numbers, with bins as text and NaN where missing. `whole` says that they should be counts."""
        column = self.frame[name]
        if pd.api.types.is_numeric_dtype(column):
            return column
        codes, distinct = pd.factorize(column)
        texts = [as_text(value) for value in distinct]
        decimal, values = self._decimal_mark(name, texts, whole), []
        for text, original in zip(texts, distinct):
            value: Any = np.nan if fields.is_missing(text) else fields.number(text, decimal)
            if value is None and (ends := parse_bin(text)):
                value = f"{ends[0]:.0f}-{ends[1]:.0f}" if ends[1] < ends[0] else label(*ends)
            if value is None:
                cause = (
                    "is a date, which a spreadsheet makes of a bin such as 2-3"
                    if fields.is_date(text)
                    else "is not a number"
                )
                fix = "2-3" if fields.is_date(text) else "NA"
                raise InputError(
                    f"{self.place(name, original)}: {text!r} {cause}; correct it, or use --replace '{text}={fix}'"
                )
            values.append(value)
        kind = object if any(isinstance(value, str) for value in values) else float
        return pd.Series(np.array([*values, np.nan], kind)[codes], column.index, name=name)

    def categories(self, name: str) -> pd.Series:
        column = self.frame[name]
        if self.source.frame is not None:
            return column
        levels = [level for level in column.unique() if level.lower() not in fields.MISSING_TEXT]
        spelt: dict[str, str] = {}
        for level in levels:
            if (other := spelt.setdefault(level.casefold(), level)) != level and level not in self.replaced:
                raise InputError(
                    f"{self.place(name, level)}: {level!r} and {other!r} differ only in case; "
                    f"settle it with --replace '{level}={other}', or '{level}={level}' to keep both"
                )
        return column.where(column.isin(levels))


def _mostly_values(texts: list[str]) -> bool:
    present = [text for text in texts if not fields.is_missing(text)]
    return 2 * sum(map(fields.is_value, present)) >= max(len(present), 1)


def _filled(row: list[str]) -> int:
    return len(row) - row.count("")


def _across(lines: list[Line]) -> list[Line] | None:
    """A table whose counts run along one row and frequencies along the next, turned down."""
    rich = [row for _, row in lines[:_SAMPLE] if sum(map(fields.is_value, row)) >= 2]
    if len(rich) != 2:
        return None
    columns = [[a, b] for a, b in zip_longest(*rich, fillvalue="") if a or b]
    labelled = not any(map(fields.is_value, columns[0]))
    if not labelled and len(columns) < 3:
        return None
    heads = [text for text, _ in columns[labelled:] if not _TOTAL.fullmatch(text)]
    starts = [
        (parse_bin(text) or (fields.number(text, ".") or fields.number(text, ",") or 0,))[0]
        for text in heads
        if not fields.is_date(text)
    ]
    if not all(map(fields.is_value, heads)) or starts != sorted(set(starts)):
        return None
    return [(0, ["count", "frequency"]), *list(enumerate(columns, 1))[labelled:]]


def _trim_foot(lines: list[Line], notes: list[str]) -> list[str]:
    """Remove footnotes and a Total row, and return that row."""
    total: list[str] = []
    wide = Counter(_filled(row) > 1 for _, row in lines[:_SAMPLE]).most_common(1)[0][0]
    while len(lines) > 1:
        number, row = lines[-1]
        first = next(filter(None, row))
        is_total = _TOTAL.fullmatch(first) and not total and (len(lines) < 3 or first not in lines[-2][1])
        prose = wide and _filled(row) == 1 and " " in first and not fields.is_value(first)
        if not (is_total or prose or _NOTE.match(first)) or fields.is_missing(first):
            break
        notes.append(f"the {'Total row' if is_total else 'note'} at line {number} left out")
        total = row if is_total else total
        lines.pop()
    return total


def _body_start(lines: list[Line], width: int) -> tuple[int, bool]:
    """Where the data begin, and whether the row above is their header."""
    rows = [row + [""] * (width - len(row)) for _, row in lines[:_SAMPLE]]
    numeric = [j for j in range(width) if _mostly_values([row[j] for row in rows[len(rows) // 3 :]])]

    def is_data(row: list[str]) -> bool:
        cells = [row[j] for j in numeric]
        return any(map(fields.is_value, cells)) and 2 * sum(
            fields.is_value(c) or fields.is_missing(c) for c in cells
        ) >= len(cells)

    def is_header(row: list[str]) -> bool:
        return _filled(row) >= max(1, min(width - 1, len(numeric)), min(width, 2) - (row[0] == "")) and not is_data(row)

    # The header is the last row of words above the first data; a row of missing values is data.
    first = next(
        (
            i
            for i, row in enumerate(rows)
            if is_data(row) and not any(map(is_header, rows[i + 1 : i + 4][: 3 * _is_caption(row)]))
        ),
        None,
    )
    if first is None:
        raise InputError("the file holds no numbers")
    while first and all(
        fields.is_missing(text) or (first > 1 and _BROKEN_VALUE.match(text)) for text in rows[first - 1]
    ):
        first -= 1
    return first, first > 0 and is_header(rows[first - 1])


def _is_caption(row: list[str]) -> bool:
    """Whether a row could be a line such as "Exported,2024-01-31" above the header."""
    cells = list(filter(None, row))
    return len(cells) <= 2 and (not fields.is_value(cells[0]) or fields.is_date(cells[0]))


def _unique(names: list[str]) -> list[str]:
    return [f"{name} ({names[:j].count(name) + 1})" if name in names[:j] else name for j, name in enumerate(names)]


def _from_lines(source: Source, replace: Mapping[str, str], layout: str | None) -> Sheet:
    tidied = ((number, list(map(fields.tidy, row))) for number, row in source.lines)
    lines = [
        (number, [replace.get(text, text) for text in row] if replace else row) for number, row in tidied if any(row)
    ]
    lines = [
        (number, row)
        for number, row in lines
        if not row[0].startswith("# ") or (row is lines[0][1] and _filled(row) > 1)
    ]
    if not lines:
        raise InputError(f"{source.name} is empty")
    notes, unit = [], "line"
    if len(lines) <= 2 and _filled(lines[-1][1]) > 2 and (len(lines) == 1 or _filled(lines[0][1]) == 1):
        lines, unit = (
            [
                *[(0, row) for _, row in lines[:-1]],
                *((i, [text]) for i, text in enumerate(lines[-1][1], 1) if text),
            ],
            "field",
        )
    elif layout != "counts" and (turned := _across(lines)):
        lines, unit, notes = turned, "field", ["laid out across"]
    total = _trim_foot(lines, notes)
    widths = Counter(max(j for j, text in enumerate(row) if text) + 1 for _, row in lines[:_SAMPLE])
    width = widths.most_common(1)[0][0]
    start, named = _body_start(lines, width)
    header = [" ".join(name.split()) for name in lines[start - 1][1]] if named else [""] * width
    while not header[-1] and len(header) > width:
        header.pop()
    if len(header) == width - 1 and source.delimiter == " ":
        header.insert(0, "")
    header += [""] * (width - len(header))
    if titles := start - named:
        notes.append(f"{titles} title row{'s' * (titles > 1)} skipped")
    body = [(number, row) for number, row in lines[start:] if not named or row != lines[start - 1][1]]
    for number, row in body:
        if len(row) > len(header) and any(row[len(header) :]):
            raise InputError(
                f"{source.name}, line {number} has more fields than the {len(header)} columns; quote numbers that "
                "hold the delimiter, or set --delimiter"
            )
    if unit == "line" and (empty := body[-1][0] - body[0][0] + 1 - len(body)):
        notes.append(f"{empty:,} empty, comment or repeated header row{'s' * (empty > 1)} skipped")
    names = _unique([name or f"column {j + 1}" for j, name in enumerate(header)])
    cells = [(row + [""] * (len(names) - len(row)))[: len(names)] for _, row in body]
    frame = pd.DataFrame(cells, [number for number, _ in body], names, dtype=object)
    blank = [name for name, given in zip(names, header) if not given and (frame[name] == "").all()]
    return Sheet(source, frame.drop(columns=blank), named, notes, dict(zip(names, total)), unit)


def sheet_of(source: Source, replace: Mapping[str, str], decimal: str | None, layout: str | None) -> Sheet:
    require_choice("decimal mark", decimal or ".", ".,")
    if source.frame is None:
        sheet = _from_lines(source, replace, layout)
    else:
        frame = source.frame.set_axis(_unique([fields.tidy(str(name)) for name in source.frame]), axis=1)
        frame = frame.set_axis(range(1, len(frame) + 1))
        for name in frame if replace else ():
            if (texts := frame[name].astype(object).map(as_text)).isin(list(replace)).any():
                frame[name] = texts.replace(replace)
        sheet = Sheet(source, frame, unit="row")
    sheet.decimal, sheet.replaced = decimal, frozenset(replace.values())
    return sheet
