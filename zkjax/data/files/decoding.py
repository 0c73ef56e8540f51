"""From the bytes of a text file to rows of fields."""

import codecs
import csv
import io
import re
from collections import Counter
from itertools import islice

from zkjax.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp932",
    "gb18030",
    "cp949",
    "big5",
    "mac_roman",
    "cp850",
]
_SAMPLE_LINES = 500
_SPACED_BIN = r"\d+ ?[-–—] \d+|\d+ to \d+|\d+ (?:or|and) \w+|\d+ \+|[<>≤≥]=? \d+|(?:more|less|fewer) than \d+"
_WORD = re.compile(rf'"([^"]*)"|((?:{_SPACED_BIN})(?!\S)|\S+)', re.IGNORECASE)
_ONE_NUMBER = re.compile(r"\d+,0{1,2}|[1-9]\d{0,2}(?:[, ]\d{3})+")
SPACES, NO_DELIMITER = " ", ""


def _guess_encoding(raw: bytes) -> str:
    for mark, name in _MARKS.items():
        if raw.startswith(mark):
            return name
    head = raw[:4096]
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError:
        readable = raw.decode("utf-8", "replace")
        if len(re.findall("[^\x00-\x7f\ufffd]", readable)) > readable.count("\ufffd"):
            return "utf-8"  # UTF-8 with a stray byte, which `decode` reports
        from charset_normalizer import from_bytes

        # A few accents cannot tell code pages apart, so the commonest wins unless whole words are foreign.
        if not re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", raw):
            return "cp1252"
        best = from_bytes(raw, cp_isolation=_CODE_PAGES).best()
        return best.encoding if best else "cp1252"
    return "utf-8"


def decode(raw: bytes, encoding: str | None) -> tuple[str, str]:
    """The text, and the encoding used."""
    encoding = encoding or _guess_encoding(raw)
    try:
        text = raw.decode(encoding)
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}") from None
    except UnicodeError as error:
        raise InputError(f"the file is not {encoding} text ({error}): name its encoding with --encoding") from None
    text = text.replace("\ufeff", "").rstrip("\x1a\x00")
    if "\x00" in text:
        raise InputError("the file is not text, Excel, Parquet or Stata; if it is UTF-16, say so with --encoding")
    return re.sub("\r*\n|\r", "\n", text), encoding


def _fields(text: str, delimiter: str, most: int | None = None) -> list[tuple[int, list[str]]]:
    if delimiter in (SPACES, NO_DELIMITER):
        lines = enumerate(islice(io.StringIO(text), most), 1)
        if delimiter == NO_DELIMITER:
            return [(i, [line.strip().strip('"')]) for i, line in lines]
        wide = re.search(r"\S {2,}\S", text[:65536]) and not re.search(r"\d \d{1,2}\b|\d \d+\.\d", text[:65536])
        return [
            (i, re.split(r"\s{2,}", line.strip()) if wide else [a or b for a, b in _WORD.findall(line)])
            for i, line in lines
        ]
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=False)
    try:
        return [(reader.line_num, row) for row in islice(reader, most)]
    except csv.Error as error:
        raise InputError(
            f"line {reader.line_num} cannot be split into fields: {error}; is a quote left open?"
        ) from None


def _guess_delimiter(text: str) -> str:
    lines = [line.strip().strip('"') for line in islice(io.StringIO(text), _SAMPLE_LINES)]
    lines = [line for line in lines if line and not line.startswith("#")]
    numeric = [line for line in lines if line[0].isdigit()]
    # "3,0" and "1,234" are single numbers if no line has two fields that cannot be one.
    lone = all(line.isdigit() or _ONE_NUMBER.fullmatch(line) for line in numeric)
    header = lines[lines.index(numeric[0]) - 1] if numeric and numeric[0] != lines[0] else ""
    if numeric and lone and "," not in header and 2 * len(numeric) >= len(lines):
        return NO_DELIMITER
    for delimiter in ("\t", ";", "|", ",", SPACES):
        rows = [row for _, row in _fields(text, delimiter, _SAMPLE_LINES) if any(row) and not row[0].startswith("#")]
        widths = Counter(len(row) > 1 for row in rows)
        if widths[True] > widths[False] or (widths[True] >= 2 and len(rows[-1]) > 1 and delimiter != SPACES):
            return delimiter
    return NO_DELIMITER


def split(text: str, delimiter: str | None) -> tuple[list[tuple[int, list[str]]], str]:
    """Each line's number and fields, and the delimiter used."""
    if hint := re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE):
        text, delimiter = text[hint.end() - 1 :], hint[1] if delimiter is None else delimiter
    named = {"tab": "\t", "\\t": "\t", "space": SPACES, "none": NO_DELIMITER}
    delimiter = _guess_delimiter(text) if delimiter is None else named.get(delimiter, delimiter)
    if len(delimiter) > 1:
        raise InputError(f"--delimiter takes one character, or tab, space or none, not {delimiter!r}")
    return _fields(text, delimiter), delimiter
