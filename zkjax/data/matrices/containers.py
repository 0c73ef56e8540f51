"""`CountMatrix`: the counts and names in a sparse matrix, an array, a frame or an AnnData."""

import re
import sys
from collections.abc import Collection, Hashable
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
import pandas as pd

from zkjax.data.arguments import AnnData
from zkjax.data.columns import is_sparse, numbers
from zkjax.data.counts import as_array
from zkjax.data.frames import NUMBER_KINDS, as_frame
from zkjax.data.sparse_counts import compact, compressed_rows
from zkjax.errors import InputError, listing, require_choice, warn_of_fit

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_VALUES_AT_ONCE = 2**22
_MOST_NAMED = 5
_IDENTIFIERS = re.compile(
    r".*(?:ID|Id)|(?i:(?:.*[_. ]|gene|sample|tax)?id|entrez.*|gene|sample|subject|patient|site|plot)"
)


class CountMatrix(NamedTuple):
    """A matrix as the user holds it, with a row for each sample. Its values are not checked yet."""

    by_column: "csr_array"
    """A private copy of the transpose, so that each dataset is one run of memory."""
    names: pd.Index
    """Of the columns."""
    row_labels: pd.Index | None = None
    covariates: pd.DataFrame | None = None
    """What else the container says about each row."""
    origin: str = ""

    def to_frame(self) -> pd.DataFrame:
        """Return the covariates, and after them a sparse column for each of the matrix's."""
        by_column = self.by_column
        columns = (pd.arrays.SparseArray.from_spmatrix(by_column[[row]].T) for row in range(by_column.shape[0]))
        frame = pd.DataFrame(dict(enumerate(columns)), self.row_labels).set_axis(self.names, axis=1)
        return frame if self.covariates is None else pd.concat([self.covariates, frame], axis=1)

    def transposed(self) -> "CountMatrix":
        """Return the matrix whose samples are these columns. What was known about its rows is left behind."""
        names = pd.RangeIndex(self.by_column.shape[1]) if self.row_labels is None else self.row_labels
        return CountMatrix(self.by_column.T.tocsr(), names, self.names, origin=f"{self.origin}; transposed")


def _from_dense(values: np.ndarray | pd.DataFrame) -> "csr_array":
    """Return the transpose of an array or of a frame of numbers, converted a few columns at a time."""
    from scipy.sparse import csr_array, vstack

    if values.ndim != 2 or 0 in values.shape:
        raise InputError(f"expected a matrix of counts, with a row for each sample, not the shape {values.shape}")
    table = values.iloc if isinstance(values, pd.DataFrame) else values
    step = max(1, _VALUES_AT_ONCE // len(values))
    slabs = (numbers("counts", table[:, start : start + step]) for start in range(0, values.shape[1], step))
    return vstack([csr_array(compact(slab.T)) for slab in slabs], "csr")


def _from_sparse_columns(frame: pd.DataFrame) -> "csr_array":
    """Return the transpose of a frame of pandas' sparse columns."""
    from scipy.sparse import csr_array

    columns = [series.array for _, series in frame.items()]
    for name, column in zip(frame.columns, columns):
        if column.sp_index.ngaps and not (pd.notna(column.fill_value) and column.fill_value == 0):
            raise InputError(
                f"the gaps of the sparse column {name!r} stand for {column.fill_value}: "
                "if they are zeros, pass frame.sparse.to_coo() and names=frame.columns"
            )
    values = np.concatenate([compact(column.sp_values) for column in columns])
    rows = np.concatenate([column.sp_index.to_int_index().indices for column in columns])
    ends = np.cumsum([0, *(column.npoints for column in columns)])
    if ends[-1] <= np.iinfo(np.int32).max:
        ends = ends.astype(np.int32)
    return csr_array((values, rows, ends), shape=frame.shape[::-1])


def _holds_numbers(series: pd.Series) -> bool:
    """Return whether a column has numbers, and not labels, dates or truth values."""
    if series.dtype == object:
        return pd.api.types.infer_dtype(series) in NUMBER_KINDS
    return series.dtype.kind in "iuf"


def _row_labels(frame: pd.DataFrame, shared: Collection[Hashable]) -> pd.Index:
    """Return the index, unless it only numbers the rows and a column has a distinct name for each.

    A column of whole numbers counts only if it is among those `shared` with the covariates.
    """
    if frame.index.dtype.kind in "iu" and frame.index.name is None:
        for name, series in frame.items():
            is_text = series.dtype.kind == "O" and not _holds_numbers(series)
            is_key = name in shared and _holds_numbers(series) and (series % 1 == 0).all()
            if (is_text or is_key) and series.notna().all() and series.is_unique:
                return pd.Index(series.astype(np.int64 if is_key else object))
    return frame.index


def _warn_of_stray_text(others: pd.DataFrame, labels: pd.Index) -> None:
    """Warn of each column that is not fitted because a few of its values are no numbers."""
    for name, series in others.items():
        if series.dtype.kind == "O" and name != labels.name and not isinstance(series.dtype, pd.CategoricalDtype):
            is_number = pd.to_numeric(series, errors="coerce").notna()
            if 2 * is_number.sum() > series.notna().sum():
                example = [*series[~is_number].dropna(), *series.dropna()][0]
                warn_of_fit(f"the column {name!r} is not fitted, because it holds text such as {example!r}")


def _begins_with_identifiers(frame: pd.DataFrame) -> bool:
    """Return whether the first column is named like one of identifiers, and repeats no value."""
    return frame.shape[1] > 1 and bool(_IDENTIFIERS.fullmatch(str(frame.columns[0]))) and frame.iloc[:, 0].is_unique


def _ends_with_totals(counts: pd.DataFrame) -> bool:
    """Return whether the last column is named like a total, and is the sum of the others."""
    is_named_so = counts.shape[1] > 2 and str(counts.columns[-1]).lower() in ("total", "sum", "all")
    return is_named_so and bool((counts.iloc[:, :-1].sum(axis=1) == counts.iloc[:, -1]).all())


def _from_frame(frame: pd.DataFrame, variables: Collection[Hashable], shared: Collection[Hashable]) -> CountMatrix:
    """Return the matrix in a frame: its sparse columns if it has any, and otherwise all those that hold numbers."""
    if _begins_with_identifiers(frame):
        shared = [*shared, frame.columns[0]]
    is_free = ~frame.columns.isin([*variables, *shared])
    is_count = is_free & [isinstance(dtype, pd.SparseDtype) for dtype in frame.dtypes]
    is_stored_sparse = is_count.any()
    if not is_stored_sparse:
        is_count = is_free & [_holds_numbers(series) for _, series in frame.items()]
    if not is_count.any() or not len(frame):
        raise InputError("the frame has no column of counts")
    if not is_stored_sparse and _ends_with_totals(frame.iloc[:, is_count]):
        is_count[np.flatnonzero(is_count)[-1]] = False
    counts = frame if is_count.all() else frame.iloc[:, is_count]
    others = frame.iloc[:, ~is_count]
    labels = _row_labels(others.loc[:, ~others.columns.isin(list(variables))], shared)
    unused = frame.iloc[:, is_free & ~is_count]
    if not is_stored_sparse:
        _warn_of_stray_text(unused, labels)

    facts = [frame.attrs["source"]] if "source" in frame.attrs else []
    if labels.name in others.columns and labels.name is not None:
        facts.append(f"the rows are named by {labels.name!r}")
    if names := [repr(name) for name in unused.columns if name != labels.name]:
        facts.append(f"not fitted as counts: {listing(names, _MOST_NAMED)}")
    by_column = _from_sparse_columns(counts) if is_stored_sparse else _from_dense(counts)
    return CountMatrix(by_column, counts.columns.view(), labels, others, "; ".join(facts))


def _is_anndata(counts: object) -> bool:
    """Return whether this is an AnnData. Whoever has one has imported its package."""
    return "anndata" in sys.modules and isinstance(counts, sys.modules["anndata"].AnnData)


def _from_anndata(data: AnnData, layer: str | None) -> CountMatrix:
    """Return the matrix `X`, a layer, or the "raw" matrix of an AnnData, with its `obs`."""
    layers = [name for name in data.layers if name is not None]
    if data.raw is not None and "raw" not in layers:
        layers.append("raw")
    if layer is not None or data.X is None:
        require_choice("layer", layer, layers)
    source = data.raw if layer == "raw" and layer not in data.layers and data.raw is not None else data
    values = source.X if source is not data or layer is None else data.layers[layer]
    if values is not None and hasattr(values, "to_memory"):
        values = values.to_memory()
    origin = f"AnnData's {'X' if layer is None else f'layer {layer!r}'}"
    others = [repr(name) for name in layers if name != layer]
    if others:
        origin += f", beside which it has the layers {', '.join(others)} (layer=, --layer)"
    by_column = compressed_rows(values.T) if is_sparse(values) else _from_dense(cast(np.ndarray, values))
    return CountMatrix(by_column, source.var_names.view(), data.obs.index, data.obs, origin)


def matrix_in(
    counts: object, variables: Collection[Hashable] = (), shared: Collection[Hashable] = (), layer: str | None = None
) -> CountMatrix:
    """Return the matrix that `counts` holds.

    A frame's columns are no counts if they are among the `variables` of the model, or `shared` with the covariates.
    """
    if isinstance(counts, CountMatrix):
        return counts
    if _is_anndata(counts):
        return _from_anndata(cast(AnnData, counts), layer)
    if layer is not None:
        raise InputError(f"layer={layer!r} goes with an AnnData, not with a {type(counts).__name__}")
    if isinstance(counts, pd.DataFrame):
        return _from_frame(counts, variables, shared)
    if isinstance(counts, dict) or hasattr(counts, "to_pandas") or hasattr(counts, "collect"):
        return _from_frame(as_frame(counts), variables, shared)
    by_column = compressed_rows(counts.T) if is_sparse(counts) else _from_dense(as_array(counts))
    return CountMatrix(by_column, pd.RangeIndex(by_column.shape[0]))
