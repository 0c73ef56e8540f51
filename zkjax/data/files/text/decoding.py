"""From the bytes of a text file to UTF-8 whose lines end with a line feed."""

import codecs
import re

import numpy as np

from zkjax.errors import InputError
from zkjax.runtime.threads import over_slabs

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
_SAMPLE_BYTES = 2**20
# A whole word outside ASCII, or a byte that cp1252 does not define.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]")


def _is_utf8(raw: bytes) -> bool:
    """Return whether the bytes are UTF-8, without holding all their text at once."""
    if raw.isascii():
        return True
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for start in range(0, len(raw), _SAMPLE_BYTES):
            decoder.decode(raw[start : start + _SAMPLE_BYTES], final=start + _SAMPLE_BYTES >= len(raw))
    except UnicodeDecodeError:
        return False
    return True


def _foreign_part(raw: bytes) -> bytes:
    """Return the first stretch of the file that is not all ASCII, which is what tells encodings apart."""
    stretches = (raw[start : start + _SAMPLE_BYTES] for start in range(0, len(raw), _SAMPLE_BYTES))
    return next((stretch for stretch in stretches if not stretch.isascii()), b"")


def _is_mostly_utf8(raw: bytes) -> bool:
    """Return whether the bytes are UTF-8, perhaps with a stray byte, which `decode` then reports."""
    if _is_utf8(raw):
        return True
    text = _foreign_part(raw).decode("utf-8", "replace")
    well_formed = re.findall("[^\x00-\x7f\ufffd]", text)
    return len(well_formed) > text.count("\ufffd")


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
    return "utf-8" if _is_mostly_utf8(raw) else _guess_code_page(_foreign_part(raw))


def _in_utf8(raw: bytes, encoding: str) -> bytes:
    """Return the text in UTF-8, which is no copy if it is that already."""
    if encoding in ("utf-8", "utf-8-sig") and _is_utf8(raw):
        return raw
    try:
        return raw.decode(encoding).encode()
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}") from None
    except UnicodeError as error:
        raise InputError(f"the file is not {encoding} text ({error}): name its encoding with --encoding") from None


def _has_lone_return(text: bytes) -> bool:
    """Return whether a carriage return stands anywhere but before a line feed."""
    characters = np.frombuffer(text, np.uint8)
    firsts, seconds = characters[:-1], characters[1:]

    def in_slab(slab: slice) -> bool:
        return bool(((firsts[slab] == ord("\r")) & (seconds[slab] != ord("\n"))).any())

    return text.endswith(b"\r") or any(over_slabs(in_slab, len(firsts), len(firsts)))


def decode(raw: bytes, encoding: str | None) -> tuple[bytes, str]:
    """Return the text in UTF-8, and the encoding that it had. A line ends with LF, or with CR and LF."""
    encoding = encoding or _guess_encoding(raw)
    text = _in_utf8(raw, encoding)
    # Joined files hold byte-order marks, and old programs end a file with Ctrl-Z or padding.
    if not text.isascii():
        text = text.replace(codecs.BOM_UTF8, b"")
    text = text.rstrip(b"\x1a\x00")
    if b"\x00" in text:
        raise InputError("the file is not text, nor in a format that zkjax knows; if it is UTF-16, give --encoding")
    if b"\r" in text and _has_lone_return(text):
        text = re.sub(rb"\r+\n", b"\n", text).replace(b"\r", b"\n")
    return text, encoding
