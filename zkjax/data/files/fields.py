"""What the text of a field means: a number in some notation, a bin, a missing value or a date."""

import datetime
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping
from functools import lru_cache

import pandas as pd

from zkjax.data.counts import parse_bin

SAMPLE_ROWS = 1000
"""The number of rows on which a guess about a file rests."""
MISSING_TEXT = {"", "na", "n/a", "nan", "null", "#n/a", "<na>", "."}
"""What stands for a missing value in any column, in lower case."""
# These could be the names of categories, so they mean missing among numbers only.
MISSING_NUMBER = MISSING_TEXT | {"none", "missing", "n.a.", "n.a", "#na", "nil", "-", "--", "–", "—", "?", "..", "\\n"}

_NUMBER = re.compile(r"[+-]?(?:\d[\d.,' ’]*|[.,]\d+)(?:[eE][+-]?\d+)?")
_WITH_ZERO_DECIMALS = re.compile(r"(-?\d+)[.,]00?")
_ONE_GROUP = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_NOTATION_BY_DECIMAL_MARK = {
    decimal: re.compile(rf"[+-]?(?:\d*|[1-9]\d{{0,2}}(?:[{group}' ’]\d{{3}})+)(?:[{decimal}]\d*)?(?:[eE][+-]?\d+)?")
    for decimal, group in ((".", ","), (",", "."))
}
TOTAL = re.compile(
    r"(?:grand |sub)?(?:totals?|totale|sum|summe|somme|suma|gesamt|insgesamt|totaal|all)\b(?P<rest>.*)", re.IGNORECASE
)
"""The label of a row of totals, or of a row of data such as "Total knee"."""
_MONTH = r"(?:jan|feb|m[aä]r|mrz|apr|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*\.?"
_DATE = re.compile(
    rf"\d{{1,2}}[-./ ] ?{_MONTH}.*"  # 02-Mar
    rf"|{_MONTH}[-./ ]\d+.*"  # Feb-03
    r"|\d{1,4}([-/])\d{1,2}\1\d{1,4}.*"  # 2024-02-03
    r"|\d\d?\.\d\d?\.\d{2}(?:\d\d)?"  # 3.2.2024
    r"|\d\d?/\d\d?"  # 2/3
)


def as_text(value: object) -> str:
    """Return a typed value as the field that a text file would hold. A float loses no digits."""
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()[:10]
    if isinstance(value, float):
        if value != value:
            return ""
        text = str(int(value)) if value.is_integer() else repr(float(value))
        # With a fourth decimal, 1.234 cannot be taken for a thousand.
        return f"{text}0" if ambiguous_mark(text) else text
    return "" if value is None or value is pd.NA else str(value)


def tidy(text: str) -> str:
    """Return the text without padding, invisible characters, or a spreadsheet's marks for text."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text)
        text = re.sub("[\u200b\u200e\u200f\u2060\ufeff]", "", text)
        text = re.sub("[\xa0\u2009\u202f]", " ", text)
        text = text.replace("−", "-")
    text = text.strip()
    if text[:2] == '="' and text[-1:] == '"':
        return text[2:-1]
    return text.strip("'") if text[:1] == "'" else text


def replaced(text: str, replace: Mapping[str, str]) -> str:
    """Return the text that the user wants in place of a field, or else the field. "-99" stands for "-99.0" too."""
    if text in replace:
        return replace[text]
    whole = _WITH_ZERO_DECIMALS.fullmatch(text)
    return replace.get(whole[1], text) if whole else text


def key(name: object) -> str:
    """Return a column's name without case, accents, spaces or punctuation."""
    decomposed = unicodedata.normalize("NFKD", str(name)).casefold()
    return "".join(character for character in decomposed if character.isalnum())


def is_date(text: str) -> bool:
    """Return whether the text looks like a date."""
    return bool(_DATE.fullmatch(text.lower()))


@lru_cache(maxsize=4096)
def is_value(text: str) -> bool:
    """Return whether the text looks like a number, a bin or a date, and so not like a name."""
    return bool(_NUMBER.fullmatch(text) or parse_bin(text) or is_date(text))


def is_missing(text: str) -> bool:
    """Return whether the text stands for a missing number."""
    return text.lower() in MISSING_NUMBER


def is_word(text: str) -> bool:
    """Return whether the text is neither a value nor missing."""
    return not is_value(text) and not is_missing(text)


def is_total(text: str) -> bool:
    """Return whether the text says "Total" or the like, and no more."""
    match = TOTAL.fullmatch(text)
    return match is not None and not key(match["rest"])


def are_mostly_values(texts: Iterable[str]) -> bool:
    """Return whether there are values among the fields, and they make up half or more of those not missing."""
    present = {text: times for text, times in Counter(texts).items() if not is_missing(text)}
    return 2 * sum(times for text, times in present.items() if is_value(text)) >= max(sum(present.values()), 1)


def number(text: str, decimal: str) -> float | None:
    """Return the number that the text is under this decimal mark, or None if it is none."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text)
    elif text.isdigit():
        return float(text)
    if not _NOTATION_BY_DECIMAL_MARK[decimal].fullmatch(text):
        return None
    ungrouped = re.sub(rf"[^\d{decimal}eE+-]", "", text)
    try:
        return float(ungrouped.replace(",", "."))
    except ValueError:
        return None


def ambiguous_mark(text: str) -> str | None:
    """Return the mark in "1,234" or "1.234", which may separate thousands or decimals; None for other text."""
    match = _ONE_GROUP.fullmatch(text)
    return match[1] if match else None


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """Return the decimal marks that these fields prove: those under which alone a field is a number."""
    marks: set[str] = set()
    for text in texts:
        if ("." in text or "," in text) and _NUMBER.fullmatch(text):
            possible = [mark for mark in ".," if number(text, mark) is not None]
            if len(possible) == 1:
                marks.update(possible)
    return marks
