"""A file's bytes, out of any compression."""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import tarfile
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple, Protocol, cast

from zkjax import limits
from zkjax.errors import InputError, listing

HDF5 = b"\x89HDF\r\n\x1a\n"
_BZIP2 = re.compile(rb"BZh[1-9]1AY&SY")
_TAR_MARK = slice(257, 262)
_BYTES_AT_ONCE = 2**24
_MOST_LAYERS = 3
_MOST_LISTED = 5


class Stream(Protocol):
    """An open file, of bytes or of text."""

    def read(self, size: int, /) -> bytes | str:
        """Return at most `size` bytes or characters."""


File = str | os.PathLike[str] | Stream
"""A path, "-" for standard input, or an open file."""


class Content(NamedTuple):
    """What a file holds."""

    name: str
    """Of the file, in messages."""
    raw: bytes
    """All of it; or of an HDF5 file at a `path`, which is read in parts, only the first bytes."""
    path: Path | None = None
    """Where these very bytes lie, if anywhere."""
    packing: tuple[str, ...] = ()

    @contextmanager
    def on_disk(self) -> Iterator[str]:
        """Yield the path of a file with this content, for a library that takes nothing else."""
        if self.path is not None:
            yield str(self.path)
            return
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "data")
            path.write_bytes(self.raw)
            yield str(path)


def _all_of(stream: Stream, what: str) -> bytes:
    """Return all that a stream holds, or raise `InputError` as soon as it is too much."""
    content = io.BytesIO()
    while part := stream.read(_BYTES_AT_ONCE):
        content.write(part.encode() if isinstance(part, str) else part)
        limits.require_within(what, content.tell(), limits.FILE_BYTES)
    return content.getvalue()


def _stored(file: File) -> Content:
    """Return the file as it is stored."""
    if file == "-":
        return Content("standard input", _all_of(sys.stdin.buffer, "the input's size in bytes"))
    if hasattr(file, "read"):
        return Content("the stream", _all_of(cast(Stream, file), "the input's size in bytes"))
    path = Path(file)
    try:
        with path.open("rb") as stream:
            if not path.is_file():  # a pipe can be read only once
                return Content(path.name, _all_of(stream, "the input's size in bytes"))
            if stream.read(len(HDF5)) == HDF5:
                return Content(path.name, HDF5, path)
        limits.require_within("the file's size in bytes", path.stat().st_size, limits.FILE_BYTES)
        return Content(path.name, path.read_bytes(), path)
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror}") from None


def _only_member(name: str, members: list[str]) -> str:
    """Return the one file in an archive, or raise `InputError`. What macOS adds does not count."""
    files = [member for member in members if not member.endswith("/") and not Path(member).name.startswith(".")]
    if len(files) != 1:
        raise InputError(
            f"{name} is an archive of {listing(files, _MOST_LISTED) or 'nothing'}: unpack the file to read"
        )
    return files[0]


def _is_workbook_archive(raw: bytes) -> bool:
    """Return whether a ZIP archive is an Excel or OpenDocument file."""
    return not {"[Content_Types].xml", "content.xml"}.isdisjoint(zipfile.ZipFile(io.BytesIO(raw)).namelist())


def _unpacking(content: Content) -> tuple[str, Stream] | None:
    """Return the name of the outermost packing and a stream of what is inside it, or None if there is none."""
    raw = content.raw
    stream = io.BytesIO(raw)
    if raw.startswith(b"\x1f\x8b"):
        return "gzip", gzip.GzipFile(fileobj=stream)
    if _BZIP2.match(raw):
        return "bzip2", bz2.BZ2File(stream)
    if raw.startswith(b"\xfd7zXZ\x00"):
        return "xz", lzma.LZMAFile(stream)
    if raw.startswith(b"\x28\xb5\x2f\xfd"):
        import pyarrow as pa

        return "zstd", pa.CompressedInputStream(pa.BufferReader(raw), "zstd")
    if raw.startswith(b"PK\x03\x04") and not _is_workbook_archive(raw):
        archive = zipfile.ZipFile(stream)
        return "zip", archive.open(_only_member(content.name, archive.namelist()))
    if raw[_TAR_MARK] == b"ustar" and b"\x00" in raw[: _TAR_MARK.start]:
        tar = tarfile.TarFile(fileobj=stream)
        member = _only_member(content.name, [entry.name for entry in tar if entry.isfile()])
        return "tar", cast(Stream, tar.extractfile(member))
    return None


@contextmanager
def naming_damage(name: str) -> Iterator[None]:
    """Turn whatever a library raises for a damaged file into `InputError`."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library has errors of its own
        raise InputError(f"{name} is damaged, or is not in the format that its first bytes say: {error}") from None


def content_of(file: File) -> Content:
    """Return what a file holds inside any compression or archive."""
    content = _stored(file)
    with naming_damage(content.name):
        while len(content.packing) < _MOST_LAYERS and (unpacking := _unpacking(content)):
            packing, stream = unpacking
            raw = _all_of(stream, "the file's unpacked size in bytes")
            content = Content(content.name, raw, None, (packing, *content.packing))
    return content
