"""Which row of the covariates belongs to each row of a count matrix."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from zkjax.data.matrices.containers import CountMatrix
from zkjax.errors import InputError, is_number

_TRANSPOSED = (
    "the matrix looks transposed: it needs a row for each sample and a column for each gene, taxon or product, "
    "so pass counts.T (or give --transpose)"
)


def _are_positions(index: pd.Index) -> bool:
    """Return whether an index holds integers and has no name, so that it may only number the rows."""
    return index.dtype.kind in "iu" and index.name is None


def _as_texts(labels: pd.Index) -> pd.Index:
    """Return labels as text, so that 7, 7.0 and "7" are one."""
    return pd.Index(
        [str(int(label) if is_number(label) and label % 1 == 0 else label) for label in labels], name=labels.name
    )


def _keys(table: pd.DataFrame | pd.Series) -> Iterator[pd.Index]:
    """Yield, as text, the index and each column that could name the rows."""
    candidates = [] if _are_positions(table.index) else [table.index]
    if isinstance(table, pd.DataFrame):
        candidates += [pd.Index(series) for _, series in table.items() if series.dtype.kind in "Oiuf"]
    for candidate in candidates:
        if candidate.is_unique and (candidate.dtype.kind != "f" or (candidate % 1 == 0).all()):
            yield _as_texts(candidate)


class Match(NamedTuple):
    """The row of a table for each row of a matrix, or -1."""

    rows: Int[np.ndarray, " rows"]
    words: str
    """How they were matched."""


def _best_key(labels: pd.Index, table: pd.DataFrame | pd.Series) -> Match | None:
    """Return the match by the key that has the most of the labels; None unless it has more than half."""
    if _are_positions(labels) and labels.equals(pd.RangeIndex(len(labels))):
        return None
    texts = _as_texts(labels)
    # R puts an X before a column's name that begins with a digit.
    spellings = [texts, texts.str[1:]] if texts.str.match(r"X\d").all() else [texts]
    # Of equally good keys, that with the labels' own name comes first.
    keys = sorted(_keys(table), key=lambda key: key.name != labels.name)
    matches = [
        Match(key.get_indexer(spelling), f"by name, in {'the index' if key.name is None else repr(key.name)}")
        for key in keys
        for spelling in spellings
    ]
    best = max(matches, key=lambda match: np.sum(match.rows >= 0), default=None)
    found = 0 if best is None else np.sum(best.rows >= 0)
    if _are_positions(labels):  # they are names only if a key has just these
        return best if found == len(labels) == len(table) else None
    return best if 2 * found > len(labels) else None


def require_length(matrix: CountMatrix, name: str, length: int) -> None:
    """Raise `InputError` unless an argument of this length has an entry for each row."""
    columns, rows = matrix.by_column.shape
    if length != rows:
        hint = f"; {_TRANSPOSED}" if length == columns else ""
        raise InputError(f"the counts have {rows:,} rows, but {name} has {length:,}{hint}")


def _require_same_order(labels: pd.Index, name: str, table: pd.DataFrame | pd.Series) -> None:
    """Raise `InputError` unless rows that share no names may be matched by position."""
    if labels.dtype.kind in "iu":
        is_sorted = labels.is_monotonic_increasing and table.index.is_monotonic_increasing
        if table.index.dtype.kind in "iu" and not is_sorted:
            raise InputError(
                f"the counts and {name} number their rows in different orders: sort both alike, "
                "or give both a column that names the rows"
            )
        return
    for key in _keys(table):
        if not key.str.fullmatch(r"[-+\d.,eE]+").all():
            raise InputError(
                f"the rows of the counts have names such as {labels[0]!r}, and those of {name} such as {key[0]!r}: "
                "give both the same, or drop the names to match by position"
            )


def matching_rows(matrix: CountMatrix, name: str, table: pd.DataFrame | pd.Series) -> Match:
    """Return the table's row for each row of the matrix: by label if both have labels, and otherwise by position."""
    labels = matrix.row_labels
    if labels is not None and labels.equals(table.index):
        return Match(np.arange(len(table)), "by position" if _are_positions(labels) else "by name, in the index")
    if labels is not None and (match := _best_key(labels, table)):
        if (match.rows < 0).any():
            raise InputError(f"{name} has no row for {labels[match.rows.argmin()]!r}, which is a row of the counts")
        return match
    if not _are_positions(matrix.names) and _best_key(matrix.names, table) is not None:
        raise InputError(f"the rows of {name} are named like the columns of the counts; {_TRANSPOSED}")
    require_length(matrix, name, len(table))
    if labels is not None:
        _require_same_order(labels, name, table)
    return Match(np.arange(len(table)), "by position")
