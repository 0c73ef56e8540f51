"""What the text of a field means: a number in some notation, a bin, a missing value or a date."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

from zkjax.data.counts import parse_bin

MISSING_TEXT = {"", "na", "n/a", "nan", "null", "#n/a", "<na>", "."}
MISSING_NUMBER = MISSING_TEXT | {
    "none",
    "missing",
    "n.a.",
    "n.a",
    "#na",
    "nil",
    "-",
    "--",
    "–",
    "—",
    "?",
    "..",
    "\\n",
}

_NUMBER = re.compile(r"[+-]?(?:\d[\d.,' ’]*|[.,]\d+)(?:[eE][+-]?\d+)?")
_MONTH = r"(?:jan|feb|m[aä]r|mrz|apr|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*\.?"
_DATE = re.compile(
    rf"\d{{1,2}}[-./ ] ?{_MONTH}.*|{_MONTH}[-./ ]\d+.*|"
    rf"\d{{1,4}}([-/])\d{{1,2}}\1\d{{1,4}}.*|\d\d?\.\d\d?\.\d{{2}}(?:\d\d)?|\d\d?/\d\d?"
)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_NOTATIONS = {
    decimal: re.compile(rf"[+-]?(?:\d*|[1-9]\d{{0,2}}(?:[{group}' ’]\d{{3}})+)(?:[{decimal}]\d*)?(?:[eE][+-]?\d+)?")
    for decimal, group in ((".", ","), (",", "."))
}


def tidy(text: str) -> str:
    """Without padding, invisible characters, or a spreadsheet's marks for text."""
    if not text.isascii():
        text = re.sub("[\u200b\u200e\u200f\u2060\ufeff]", "", unicodedata.normalize("NFC", text))
        text = re.sub("[\xa0\u2009\u202f]", " ", text).replace("−", "-")
    text = text.strip()
    if text[:2] == '="' and text[-1:] == '"':
        return text[2:-1]
    return text.strip("'") if text[:1] == "'" else text


def key(name: object) -> str:
    """A column's name without case, accents, spaces or punctuation."""
    return "".join(c for c in unicodedata.normalize("NFKD", str(name)).casefold() if c.isalnum())


def is_date(text: str) -> bool:
    return bool(_DATE.fullmatch(text.lower()))


@lru_cache(maxsize=4096)
def is_value(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text) or parse_bin(text) or is_date(text))


def is_missing(text: str) -> bool:
    return text.lower() in MISSING_NUMBER


def number(text: str, decimal: str) -> float | None:
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text)
    if not _NOTATIONS[decimal].fullmatch(text):
        return None
    try:
        return float(re.sub(rf"[^\d{decimal}eE+-]", "", text).replace(",", "."))
    except ValueError:
        return None


def grouping_mark(text: str) -> str | None:
    """The mark in "1,234" or "1.234", which may separate thousands or decimals."""
    match = _GROUPED.fullmatch(text)
    return match[1] if match else None


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """The decimal marks that these fields prove: those under which alone a field is a number."""
    marks: set[str] = set()
    for text in texts:
        if ("." in text or "," in text) and _NUMBER.fullmatch(text):
            possible = [mark for mark in ".," if number(text, mark) is not None]
            marks.update(possible if len(possible) == 1 else ())
    return marks
