"""The files of Stata, SPSS and SAS, with their value labels and their codes for missing values."""

import io
from collections.abc import Iterable

import pandas as pd

from zkjax.data.files.formats.extra import package_for
from zkjax.data.files.formats.unpacking import Content
from zkjax.data.files.source import Source


def is_stata(raw: bytes) -> bool:
    """Return whether the bytes begin as a Stata file does. An older one has its version, byte order and type."""
    is_older_format = raw[0] in range(104, 116) and raw[1:3] in (b"\x01\x01", b"\x02\x01")
    return raw.startswith(b"<stata_dta>") or is_older_format


def stata(content: Content) -> Source:
    """Return the frame in a Stata file. All of ".", ".a" and so on are missing."""
    with pd.read_stata(io.BytesIO(content.raw), convert_categoricals=False, iterator=True) as reader:
        frame = reader.read()
        label_sets = reader.value_labels()
        # pandas has no public way to tell which set of labels belongs to a column.
        set_names = dict(zip(frame.columns, reader._lbllist))
    value_labels = {column: label_sets[name] for column, name in set_names.items() if name in label_sets}
    return Source(content.name, "Stata", frame=frame, value_labels=value_labels)


def without_codes(series: pd.Series, ranges: Iterable[tuple[float | str, float | str]], notes: list[str]) -> pd.Series:
    """Return a column without the values in the ranges that its file declares missing, and note their number."""
    is_code = pd.Series(False, series.index)
    for low, high in ranges:
        is_code |= series.eq(low) if low == high else series.between(low, high)
    if is_code.any():
        notes.append(f"{is_code.sum():,} of the values in column {series.name!r} are declared missing")
    return series.mask(is_code)


def spss(content: Content) -> Source:
    """Return the frame in an SPSS file."""
    pyreadstat = package_for(content.name, "SPSS", "pyreadstat")
    with content.on_disk() as path:
        if content.raw.startswith(b"$FL"):
            frame, about = pyreadstat.read_sav(path, user_missing=True)
        else:
            frame, about = pyreadstat.read_por(path)
    notes: list[str] = []
    for name, ranges in about.missing_ranges.items():
        frame[name] = without_codes(frame[name], [(ends["lo"], ends["hi"]) for ends in ranges], notes)
    return Source(content.name, "SPSS", frame=frame, value_labels=about.variable_value_labels, notes=notes)


def sas(content: Content, encoding: str | None) -> Source:
    """Return the frame in a SAS data set or transport file. All of ".", ".A" and so on are missing."""
    pyreadstat = package_for(content.name, "SAS", "pyreadstat")
    read = pyreadstat.read_xport if content.raw.startswith(b"HEADER RECORD") else pyreadstat.read_sas7bdat
    with content.on_disk() as path:
        frame, _ = read(path, encoding=encoding)
    return Source(content.name, "SAS", frame=frame)
