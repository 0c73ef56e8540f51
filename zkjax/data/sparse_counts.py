"""Sparse counts: compressed, checked, and laid over rows that all datasets share."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from zkjax import limits
from zkjax.data.arguments import SparseMatrix
from zkjax.data.counts import CountRanges, excess_fault, fault, unusable
from zkjax.data.dataset import EVERY_DATASET, Dataset
from zkjax.errors import InputError
from zkjax.runtime.sparse import stack_of
from zkjax.runtime.threads import over_slabs

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# No model gives it a probability, so a dataset that holds it ends as invalid without weights of its own.
_NO_COUNT = -1


def compact(values: np.ndarray) -> np.ndarray:
    """Return the values as int32, which takes half the room, if that holds them all; otherwise as they are."""
    if values.dtype.kind not in "biuf":
        raise InputError(f"counts must be numbers, not {values.dtype}")
    with np.errstate(invalid="ignore"):
        integers = values.astype(np.int32, copy=False)
    return integers if np.array_equal(integers, values) else values.astype(float, copy=False)


def compressed_rows(matrix: SparseMatrix) -> "csr_array":
    """Return a copy of a sparse matrix in compressed rows, with each entry once and no stored zeros."""
    from scipy.sparse import csc_array, csr_array

    if len(matrix.shape) != 2 or 0 in matrix.shape:
        raise InputError(f"expected a matrix of counts, not the shape {matrix.shape}")
    # Repeated entries are added in the matrix's own type, which may be too small for their sum.
    if matrix.format == "coo":
        matrix = matrix.astype(np.result_type(matrix.dtype, np.int32))
    layout = csc_array if matrix.format == "csc" else csr_array
    given = layout(matrix)
    smaller = layout((compact(given.data), given.indices, given.indptr), shape=given.shape)
    result = smaller.tocsr(copy=True)
    result.sum_duplicates()
    result.eliminate_zeros()
    return result


def _invalid_entries(values: np.ndarray) -> Int[np.ndarray, " invalid"]:
    """Return the positions of the stored values that are no counts."""

    def in_slab(slab: slice) -> Int[np.ndarray, " some"]:
        return slab.start + np.flatnonzero(unusable(CountRanges(values[slab], None)))

    return np.concatenate([np.zeros(0, int), *over_slabs(in_slab, len(values), len(values))])


def _datasets_of(counts: "csr_array", entries: Int[np.ndarray, " entries"]) -> Int[np.ndarray, " entries"]:
    """Return the dataset that holds each of these stored values."""
    return np.searchsorted(counts.indptr, entries, "right") - 1


def _faults(counts: "csr_array", invalid: Int[np.ndarray, " invalid"], row_labels: pd.Index) -> dict[int, str]:
    """Return words for the first invalid count of each dataset that has one."""
    datasets, firsts = np.unique(_datasets_of(counts, invalid), return_index=True)
    return {
        dataset: fault(counts.data[entry], f"row {row_labels[counts.indices[entry]]}")
        for dataset, entry in zip(datasets.tolist(), invalid[firsts])
    }


def _excess_faults(
    counts: "csr_array", in_excess: Int[np.ndarray, " entries"], trials: np.ndarray, row_labels: pd.Index
) -> dict[int, str]:
    """Return words for the first count above its trials, of each dataset that has one."""
    datasets, firsts = np.unique(_datasets_of(counts, in_excess), return_index=True)
    entries = in_excess[firsts]
    return {
        dataset: excess_fault(count, trials[row], f"row {row_labels[row]}")
        for dataset, count, row in zip(datasets.tolist(), counts.data[entries], counts.indices[entries])
    }


def _as_mask(counts: "csr_array", entries: Int[np.ndarray, " entries"]) -> Bool[np.ndarray, "datasets rows"]:
    """Return where these stored values lie."""
    size = counts.shape[0] * counts.shape[1]
    limits.require_within("rows x columns of a matrix with missing counts", size, limits.ARRAY_CELLS)
    mask = np.zeros(counts.shape, bool)
    mask[_datasets_of(counts, entries), counts.indices[entries]] = True
    return mask


def with_counts(shared: Dataset, counts: "csr_array", labels: pd.Index, drops_missing: bool = True) -> Dataset:
    """Return the batch that has the rows of one dataset, with each row of `counts` in place of its own counts.

    `counts` has a column for each row of the input, and may be changed. A missing count drops its row from that
    dataset alone, or else is a fault.
    """
    rows = shared.rows
    if rows.length < counts.shape[1] and shared.positions is not None:
        counts = counts[:, shared.positions[0]]
    invalid = _invalid_entries(counts.data)
    is_missing = np.isnan(counts.data[invalid]) & drops_missing
    faults = _faults(counts, invalid[~is_missing], shared.row_labels(0))
    dropped = np.broadcast_to(shared.dropped, len(labels))
    if is_missing.any():
        lacks_count = _as_mask(counts, invalid[is_missing])
        rows = rows._replace(weight=rows.weight * ~lacks_count)
        dropped = dropped + lacks_count.sum(1)
    counts.data[invalid] = np.where(is_missing, 0, _NO_COUNT)
    if rows.trials is not None:
        in_excess = np.flatnonzero(counts.data > rows.trials[0, counts.indices])
        faults = _excess_faults(counts, in_excess, rows.trials[0], shared.row_labels(0)) | faults
        counts.data[in_excess] = _NO_COUNT
    left_out = np.stack([np.full_like(shared.left_out[1], EVERY_DATASET), shared.left_out[1]])
    rows = rows._replace(count=stack_of(counts))
    return replace(shared, rows=rows, labels=labels, dropped=dropped, faults=faults, left_out=left_out)
