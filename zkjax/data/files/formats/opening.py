"""Open a file of any format. Its first bytes tell which, whatever its name."""

from zkjax.data.files.formats import matrices, r_objects, statistical, tabular
from zkjax.data.files.formats.unpacking import HDF5, Content, File, content_of, naming_damage
from zkjax.data.files.options import FileOptions
from zkjax.data.files.source import Source
from zkjax.data.files.text.decoding import decode
from zkjax.data.files.text.splitting import NO_DELIMITER, SPACES, split
from zkjax.errors import InputError

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_SAS = (bytes(12) + b"\xc2\xea\x81\x60\xb3\x14\x11\xcf", b"HEADER RECORD*******LIB")
_PICKLES = tuple(bytes([0x80, protocol]) for protocol in range(2, 6))
_KINDS_OF_TEXT = {
    ",": "comma-separated",
    ";": "semicolon-separated",
    "\t": "tab-separated",
    SPACES: "space-separated",
    NO_DELIMITER: "one-column",
}


def _text(content: Content, options: FileOptions) -> Source:
    """Return the lines of a text file."""
    text, encoding = decode(content.raw, options.encoding)
    lines, middle, delimiter = split(text, options.delimiter)
    kind = _KINDS_OF_TEXT.get(delimiter, f"{delimiter}-separated") + " text"
    if content.packing:
        kind += f" in {' in '.join(content.packing)}"
    if not encoding.startswith("utf-8"):
        kind += f", read as {encoding}"
    return Source(content.name, kind, lines, middle, delimiter)


def _binary(content: Content, options: FileOptions) -> Source | None:
    """Return the contents of a file that is not plain text, or None if it is."""
    raw = content.raw
    if raw.startswith(_WORKBOOKS):
        return tabular.workbook(content, options.sheet)
    if raw.startswith(b"PAR1"):
        return tabular.parquet(content)
    if raw.startswith((b"ARROW1\x00", b"FEA1\x00")):
        return tabular.feather(content)
    if statistical.is_stata(raw):
        return statistical.stata(content)
    if raw.startswith((b"$FL2", b"$FL3")) or b"SPSS PORT FILE" in raw[:200]:
        return statistical.spss(content)
    if raw.startswith(_SAS):
        return statistical.sas(content, options.encoding)
    if r_objects.SIGNATURE.match(raw):
        return r_objects.r_object(content, options.sheet, options.encoding)
    if raw.startswith(b"%%MatrixMarket"):
        return matrices.matrix_market(content)
    if raw.startswith(HDF5):
        return matrices.h5ad(content, options.sheet)
    if raw.startswith(_PICKLES):
        raise InputError(f"{content.name} is a pickle, which can run code and so is not read: save it as Parquet")
    return None


def open_source(file: File, options: FileOptions) -> Source:
    """Return the contents of a file."""
    content = content_of(file)
    if not content.raw or content.raw.isspace():
        raise InputError(f"{content.name} is empty")
    with naming_damage(content.name):
        source = _binary(content, options)
    return source or _text(content, options)
