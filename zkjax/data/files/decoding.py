"""From the bytes of a text file to its text."""

import codecs
import re

from zkjax.errors import InputError

# UTF-32 stands first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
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
# A whole word outside ASCII, or a byte that cp1252 does not define.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]")


def _is_mostly_utf8(raw: bytes) -> bool:
    """Return whether the bytes are UTF-8, perhaps with a stray byte, which `decode` then reports."""
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError:
        text = raw.decode("utf-8", "replace")
        well_formed = re.findall("[^\x00-\x7f\ufffd]", text)
        return len(well_formed) > text.count("\ufffd")
    return True


def _guess_code_page(raw: bytes) -> str:
    """Return the likeliest legacy code page."""
    from charset_normalizer import from_bytes

    # A few accents cannot tell code pages apart, so the commonest wins unless whole words are foreign.
    if not _NOT_WESTERN.search(raw):
        return "cp1252"
    best = from_bytes(raw, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"


def _guess_encoding(raw: bytes) -> str:
    """Return the encoding that the file marks, or else the likeliest one."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return encoding
    # In UTF-16, one of the two bytes of every ASCII character is zero.
    head = raw[:4096]
    if head.count(0) > len(head) // 4:
        zeros_come_second = head[1::2].count(0) > head[::2].count(0)
        return "utf-16-le" if zeros_come_second else "utf-16-be"
    return "utf-8" if _is_mostly_utf8(raw) else _guess_code_page(raw)


def decode(raw: bytes, encoding: str | None) -> tuple[str, str]:
    """Return the text, with a line feed for every kind of line end, and the encoding used."""
    encoding = encoding or _guess_encoding(raw)
    try:
        text = raw.decode(encoding)
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}") from None
    except UnicodeError as error:
        raise InputError(f"the file is not {encoding} text ({error}): name its encoding with --encoding") from None
    # Joined files hold byte-order marks, and old programs end a file with Ctrl-Z or padding.
    text = text.replace("\ufeff", "").rstrip("\x1a\x00")
    if "\x00" in text:
        raise InputError("the file is not text, Excel, Parquet or Stata; if it is UTF-16, say so with --encoding")
    return re.sub("\r*\n|\r", "\n", text), encoding
