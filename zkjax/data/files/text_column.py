"""`TextColumn`: a column of fields, of which only the distinct ones ever become Python's strings."""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Float, Integer, UInt8

from zkjax.data.files import fields
from zkjax.data.files.fields import SAMPLE_ROWS
from zkjax.runtime.threads import in_parallel

# All that `fields.tidy` could change, and more.
_UNTIDY = r"^[\x00-\x20'=]|[\x00-\x20]$|[^\x00-\x7f]"
_FEW_LEVELS = 200
_DISTINCT_SHARE_OF_NAMES = 0.95


class Levels(NamedTuple):
    """A column as the numbers of its texts. Two of the texts may be equal."""

    codes: Integer[np.ndarray, " rows"]
    texts: pa.Array


def _characters(texts: pa.Array) -> UInt8[np.ndarray, " characters"]:
    """Return the bytes that lie under an array of texts, one text after another."""
    return np.frombuffer(texts.buffers()[2] or b"", np.uint8)


def _tidied(texts: pa.Array) -> pa.Array:
    """Return `fields.tidy` of each text."""
    if len(texts) <= _FEW_LEVELS:
        return pa.array(map(fields.tidy, texts.to_pylist()), texts.type)
    characters = _characters(texts)
    if not ((characters <= ord("'")) | (characters > ord("~"))).any():
        return texts
    is_untidy = pc.match_substring_regex(texts, _UNTIDY)
    changed = [fields.tidy(text) for text in texts.filter(is_untidy).to_pylist()]
    return pc.replace_with_mask(texts, is_untidy, pa.array(changed, texts.type)) if changed else texts


def _without_missing(texts: pa.Array) -> pa.Array:
    """Return the texts of categories, with a null for each that stands for a missing value."""
    if not len(texts) or pc.min(pc.binary_length(texts)).as_py() > max(map(len, fields.MISSING_TEXT)):
        return texts
    return pc.if_else(pc.is_in(pc.ascii_lower(texts), pa.array(fields.MISSING_TEXT)), None, texts)


def _with_points(texts: pa.Array) -> pa.Array:
    """Return the texts with a point for each comma. A point may mark thousands, so it becomes what no number holds."""
    characters = _characters(texts).copy()
    characters[characters == ord(".")] = ord("!")
    characters[characters == ord(",")] = ord(".")
    validity, offsets, _ = texts.buffers()
    return pa.Array.from_buffers(texts.type, len(texts), [validity, offsets, pa.py_buffer(characters)], 0, texts.offset)


def _floats(texts: pa.Array, decimal: str, missing: list[str]) -> pa.Array:
    """Return plain numbers, with nulls where missing, or raise `ArrowInvalid`. `missing` are the likely spellings."""
    if decimal == ",":
        texts = _with_points(texts)
    for spelling in missing:
        is_present = pc.not_equal(texts, spelling)
        texts = texts if pc.all(is_present).as_py() else pc.if_else(is_present, texts, None)
    try:
        return texts.cast(pa.float64())
    except pa.ArrowInvalid:
        texts = pc.ascii_trim_whitespace(texts)
        is_missing = pc.is_in(pc.ascii_lower(texts), pa.array(fields.MISSING_NUMBER))
        return pc.if_else(is_missing, None, texts).cast(pa.float64())


class TextColumn:
    """The fields of one column, as the file has them. What comes out of it is tidied."""

    def __init__(self, texts: pa.ChunkedArray) -> None:
        self.texts = texts

    @classmethod
    def of(cls, series: pd.Series) -> "TextColumn":
        """Return a typed column as the fields that a text file would hold."""
        codes, distinct = pd.factorize(series)
        texts = pa.array([*map(fields.as_text, distinct), ""], pa.string())
        return cls(pa.chunked_array([texts.take(np.where(codes < 0, len(distinct), codes))]))

    @cached_property
    def sample(self) -> list[str]:
        """The first fields; or if those are all missing, the first distinct ones."""
        first = self.texts[:SAMPLE_ROWS].to_pylist()
        tidy = {text: fields.tidy(text) for text in set(first)}
        if all(map(fields.is_missing, tidy.values())):
            return self.levels().texts[:SAMPLE_ROWS].to_pylist()
        return list(map(tidy.__getitem__, first))

    @property
    def has_many_values(self) -> bool:
        """Whether the column is long and repeats few fields, so that work on its distinct ones would save little."""
        return len(self.texts) > SAMPLE_ROWS and 4 * len(set(self.sample)) > SAMPLE_ROWS

    def levels(self) -> Levels:
        """Return the distinct fields, in the order in which they first occur."""
        chunks = pc.dictionary_encode(self.texts).chunks
        if not chunks:
            return Levels(np.zeros(0, int), pa.array([], pa.string()))
        texts = chunks[-1].dictionary
        smallest = np.min_scalar_type(len(texts))
        codes = np.concatenate([chunk.indices.to_numpy() for chunk in chunks], dtype=smallest, casting="unsafe")
        return Levels(codes, _tidied(texts))

    @property
    def names_rows(self) -> bool:
        """Whether the column is long and hardly repeats a field, as one of identifiers."""
        return len(self.texts) > SAMPLE_ROWS and len(set(self.sample)) > _DISTINCT_SHARE_OF_NAMES * SAMPLE_ROWS

    def names(self) -> pd.Series:
        """Return the text, missing where a field says so, in the type that pandas has for text."""
        chunks = in_parallel(lambda chunk: _without_missing(_tidied(chunk)), self.texts.chunks)
        return pa.chunked_array(list(chunks), pa.string()).to_pandas()

    def replaced(self, replace: Mapping[str, str]) -> "TextColumn":
        """Return the column with the user's replacements made, or itself if there are none to make."""
        stems = [old.strip() for old in replace]
        if self.has_many_values and not any(pc.any(pc.match_substring(self.texts, stem)).as_py() for stem in stems):
            return self
        codes, texts = self.levels()
        old = texts.to_pylist()
        new = [fields.replaced(text, replace) for text in old]
        return self if new == old else TextColumn(pa.chunked_array([pa.array(new, pa.string()).take(codes)]))

    def with_marks(self) -> list[str]:
        """Return the first fields that hold a point or a comma."""
        for chunk in self.texts.chunks:
            characters = _characters(chunk)
            if not ((characters == ord(".")) | (characters == ord(","))).any():
                continue
            marked = chunk.filter(pc.or_(pc.match_substring(chunk, "."), pc.match_substring(chunk, ",")))
            if len(marked):
                return list(map(fields.tidy, marked[:SAMPLE_ROWS].to_pylist()))
        return []

    def plain_numbers(self, decimal: str) -> Float[np.ndarray, " rows"] | None:
        """Return the numbers, with NaN where missing; None if a field needs more than a decimal mark to be read."""
        numbers = np.empty(len(self.texts))
        starts = np.cumsum([0, *map(len, self.texts.chunks)])
        missing = list({"", "NA", *filter(fields.is_missing, self.sample)})

        def fill(position: int) -> bool:
            try:
                floats = _floats(self.texts.chunk(position), decimal, missing).to_numpy(zero_copy_only=False)
            except pa.ArrowInvalid:
                return False
            numbers[starts[position] : starts[position + 1]] = floats
            return not np.isinf(floats).any()

        return numbers if all(in_parallel(fill, range(self.texts.num_chunks))) else None


def objects(texts: pa.Array) -> np.ndarray:
    """Return the texts of categories as an array of strings, with NaN for each that stands for a missing value."""
    strings = _without_missing(texts).to_numpy(zero_copy_only=False, writable=True)
    strings[pd.isna(strings)] = np.nan
    return strings
