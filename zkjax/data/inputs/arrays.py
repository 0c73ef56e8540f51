"""Rows from arrays of counts and covariates."""

from collections.abc import Iterable, Mapping, Sequence, Sized
from dataclasses import replace
from itertools import repeat
from typing import TypeGuard, TypeVar, cast

import numpy as np
import pandas as pd
from jaxtyping import Float, Shaped

from zkjax import limits
from zkjax.data.arguments import Column, Covariates, Numbers, SparseMatrix
from zkjax.data.columns import numbers, one_column, require_aligned
from zkjax.data.counts import as_array
from zkjax.data.dataset import BASE, DISPERSION, INFLATION, SINGLE_LABEL, Dataset, Design, Role
from zkjax.data.inputs.frames import vector_of
from zkjax.data.inputs.stacked import StackedRows, total_offset, with_intercept
from zkjax.data.inputs.tables import is_ragged, labels_of, rectangle, screened_rows
from zkjax.data.sparse_counts import compressed_rows, with_counts
from zkjax.data.table import Table
from zkjax.errors import InputError
from zkjax.runtime.host_arrays import all_finite, private_copy

_Given = TypeVar("_Given")
_PREFIXES: dict[Role, str] = {BASE: "x", DISPERSION: "w", INFLATION: "z"}


def matrix_of(covariates: object) -> Float[np.ndarray, "..."]:
    """Return covariates as numbers, with the columns on the last axis. A vector is one column."""
    if isinstance(covariates, str):
        raise InputError(f"the formula {covariates!r} needs a frame and formula=")
    matrix = numbers("covariates", covariates)
    limits.require_within("the design's rows x columns", matrix.size, limits.ARRAY_CELLS)
    return matrix[:, None] if matrix.ndim == 1 else matrix


def _counts_by_row(data: object) -> Shaped[np.ndarray, "..."]:
    """Return one dataset's counts, or raise `InputError` if it is a frequency table."""
    if isinstance(data, Table | Mapping):
        raise InputError("a frequency table has no rows for covariates, offsets or sampling weights")
    return one_column(as_array(data))


def _own_names(given: Covariates) -> list[str] | None:
    """Return the names of the columns, if the covariates are a frame or a list of frames."""
    frames = given if isinstance(given, list | tuple) and len(given) and hasattr(given[0], "columns") else [given]
    first, *others = ([str(name) for name in getattr(frame, "columns", ())] for frame in frames)
    if any(names and names != first for names in others):
        raise InputError(f"the datasets' frames must all have the columns {first}, in that order")
    return first or None


def _column_names(role: Role, covariates: Mapping[Role, Covariates], width: int) -> list[str]:
    """Return a frame's own column names, or else numbered ones. The same array on two parts is the same variables."""
    given = covariates[role]
    if names := _own_names(given):
        return names
    first_role = next(other for other in covariates if covariates[other] is given)
    prefix = _PREFIXES.get(first_role, f"z{first_role}_")
    return [f"{prefix}{column}" for column in range(width)]


def _design(
    role: Role, covariates: Mapping[Role, Covariates], matrix: Float[np.ndarray, "*datasets rows columns"]
) -> Design:
    """Return the design of one role. It is a copy, since the user may change theirs while a fit still needs it."""
    by_dataset = matrix if matrix.ndim == 3 else matrix[None]
    names = _column_names(role, covariates, matrix.shape[-1])
    return Design(names, private_copy(by_dataset.swapaxes(1, 2)), is_named=bool(_own_names(covariates[role])))


def _from_stacked(
    stacked: StackedRows, matrices: Mapping[Role, Float[np.ndarray, "..."]], covariates: Mapping[Role, Covariates]
) -> Dataset:
    """Return the dataset of rows in long form. `matrices` hold their covariates, and `covariates` the names."""
    lacks_covariate = np.zeros(stacked.length, bool)
    for matrix in matrices.values():
        if matrix.ndim != 2 or len(matrix) != stacked.length or not matrix.shape[1]:
            raise InputError(f"there are {stacked.length} counts, but covariates of shape {matrix.shape}")
        # The minimum finds a NaN without making an array as large as the design.
        if np.isnan(matrix.min(initial=0)):
            lacks_covariate |= np.isnan(matrix).any(1)
    kept = stacked.drop_incomplete(lacks_covariate)
    selection = kept if len(kept) < stacked.length else slice(None)
    designs = {role: _design(role, covariates, matrix[selection]) for role, matrix in matrices.items()}
    return replace(stacked.dataset(kept, designs), sources=dict.fromkeys(stacked.vectors))


def from_arrays(data: object, covariates: Mapping[Role, Covariates], vectors: Mapping[str, Column]) -> Dataset:
    """Return one dataset."""
    response = _counts_by_row(data)
    if response.ndim != 1:
        raise InputError(
            f"with covariates the counts are one list, a count for each row, not of shape {response.shape}"
        )
    values = {name: one_column(vector_of(name, vector, None)) for name, vector in vectors.items()}
    index = data.index if isinstance(data, pd.Series | pd.DataFrame) else None
    stacked = StackedRows(response, values, np.zeros(len(response), int), SINGLE_LABEL, index)
    matrices = {role: matrix_of(given) for role, given in covariates.items()}
    return _from_stacked(stacked, matrices, covariates)


def _is_list(value: object) -> TypeGuard[Sequence[Numbers]]:
    """Return whether the value has entries that could each belong to a dataset."""
    return isinstance(value, Sized)


def _by_dataset(name: Role, given: object, lengths: list[int]) -> Sequence[Numbers]:
    """Return an argument that has an entry for each dataset, or raise `InputError` unless their lengths match."""
    if not _is_list(given) or [len(np.atleast_1d(entry)) for entry in given] != lengths:
        raise InputError(f"datasets of different lengths need a list for {name}, with one entry of each length")
    return given


def _from_lists(
    counts: Iterable[object],
    labels: pd.Index,
    matrices: Mapping[Role, object],
    vectors: Mapping[str, object],
    covariates: Mapping[Role, Covariates],
) -> Dataset:
    """Return the batch whose counts, matrices and vectors each have an entry for every dataset."""
    responses = list(map(_counts_by_row, counts))
    lengths = [len(response) for response in responses]
    matrix_lists = {role: _by_dataset(role, given, lengths) for role, given in matrices.items()}
    vector_lists = {name: _by_dataset(name, given, lengths) for name, given in vectors.items()}
    values = {
        name: np.concatenate([vector_of(name, entry, None) for entry in entries])
        for name, entries in vector_lists.items()
    }
    groups = np.repeat(np.arange(len(lengths)), lengths)
    index = pd.Index(np.concatenate([np.arange(length) for length in lengths]))
    stacked = StackedRows(np.concatenate(responses), values, groups, labels, index)
    stacked_matrices = {role: np.concatenate(list(map(matrix_of, entries))) for role, entries in matrix_lists.items()}
    return _from_stacked(stacked, stacked_matrices, covariates)


def _require_row_shape(counts: np.ndarray, array: np.ndarray, row_shape: tuple[int, ...]) -> None:
    """Raise `InputError` unless the array's rows are those of every dataset, or of one that all share."""
    if row_shape not in (counts.shape, counts.shape[1:]):
        hint = "; to fit the columns of the counts, use fit_columns" if row_shape == counts.shape[:1] else ""
        raise InputError(f"counts of shape {counts.shape} do not match an array of shape {array.shape}{hint}")


def _in_order_of(keys: list[object], name: Role, given: _Given | Mapping[object, _Given]) -> _Given:
    """Return an argument that is a dict as the list of its entries for these keys, and any other as it is."""
    if not isinstance(given, Mapping):
        return given
    if set(given) != set(keys):
        raise InputError(f"the datasets are {keys}, but the dict for {name} has {list(given)}")
    return cast(_Given, [given[key] for key in keys])


def named_arguments(covariates: Mapping[Role, Covariates], vectors: Mapping[str, Column]) -> dict[str, object]:
    """Return the vectors and the covariates, under the names by which an error calls them."""
    return {**vectors, **{f"the covariates ({role})": given for role, given in covariates.items()}}


def _require_each_aligned(data: Mapping[object, object], arguments: Mapping[str, object]) -> None:
    """Raise `InputError` if a dataset's pandas index differs from that of an argument, which is shared or a list."""
    for name, given in arguments.items():
        entries = given if isinstance(given, list | tuple) else repeat(given)
        for (key, counts), entry in zip(data.items(), entries):
            require_aligned(counts, **{f"{name} for {key!r}": entry})


def _from_dict(
    data: Mapping[object, object], covariates: Mapping[Role, Covariates], vectors: Mapping[str, Column]
) -> Dataset:
    """Return the batch of a dict of datasets. Each other argument is shared, a list, or a dict with the same keys."""
    keys = list(data)
    if not keys:
        raise InputError("there are no datasets")
    # The same array on two parts must stay one object, since that makes its columns the same variables.
    lists = {id(given): _in_order_of(keys, role, given) for role, given in covariates.items()}
    covariates = {role: lists[id(given)] for role, given in covariates.items()}
    vectors = {name: _in_order_of(keys, name, given) for name, given in vectors.items()}
    _require_each_aligned(data, named_arguments(covariates, vectors))
    counts = list(map(_counts_by_row, data.values()))
    return replace(from_array_batch(counts, covariates, vectors), labels=pd.Index(keys))


def are_shared(covariates: Mapping[Role, Covariates], vectors: Mapping[str, Column]) -> bool:
    """Return whether a batch's datasets differ only in their exact counts."""
    has_shared_vectors = all(np.ndim(vector_of(name, vector, None)) == 1 for name, vector in vectors.items())
    return "upper" not in vectors and has_shared_vectors and all(matrix_of(x).ndim == 2 for x in covariates.values())


def from_sparse_batch(
    data: SparseMatrix, covariates: Mapping[Role, Covariates], vectors: Mapping[str, Column]
) -> Dataset:
    """Return the batch of a sparse matrix of datasets by rows, whose other arguments `are_shared`."""
    counts = compressed_rows(data)
    datasets, length = counts.shape
    for name, given in named_arguments(covariates, vectors).items():
        if np.asarray(given).shape[:1] == (datasets,) and datasets != length:
            raise InputError(f"{name} has an entry for each row of the counts; to fit their columns, use fit_columns")
    shared = from_arrays(np.zeros(length), covariates, vectors)
    if shared.faults:
        raise InputError(shared.faults[0])
    has_rows = bool(covariates or vectors.keys() - {"weights"})
    return with_counts(shared, counts, pd.RangeIndex(datasets), drops_missing=has_rows)


def from_array_batch(data: object, covariates: Mapping[Role, Covariates], vectors: Mapping[str, Column]) -> Dataset:
    """Return a batch. Complete numeric arrays keep their shape, so that shared covariates stay shared."""
    if isinstance(data, Mapping):
        return _from_dict(data, covariates, vectors)
    if is_ragged(data):
        return _from_lists(data, pd.RangeIndex(len(data)), covariates, vectors, covariates)
    counts = rectangle(data)
    matrices = {role: matrix_of(given) for role, given in covariates.items()}
    values = {name: vector_of(name, vector, None) for name, vector in vectors.items()}
    for matrix in matrices.values():
        _require_row_shape(counts, matrix, matrix.shape[:-1])
    for vector in values.values():
        _require_row_shape(counts, vector, vector.shape)
    labels = labels_of(data, len(counts))
    offset = total_offset(values)

    arrays = [counts, *matrices.values(), *values.values()] + ([] if offset is None else [offset])
    if counts.dtype.kind == "O" or "upper" in values or not all(map(all_finite, arrays)):
        # Bins, and rows to drop, need the checks of the long form.
        unshared_matrices = {
            role: np.broadcast_to(matrix, (*counts.shape, matrix.shape[-1])) for role, matrix in matrices.items()
        }
        unshared_values = {name: np.broadcast_to(vector, counts.shape) for name, vector in values.items()}
        return _from_lists(counts, labels, unshared_matrices, unshared_values, covariates)

    rows, faults = screened_rows(private_copy(counts), values.get("weights"))
    if offset is not None:
        rows = rows._replace(offset=np.array(offset, ndmin=2))
    designs = {role: _design(role, covariates, matrix) for role, matrix in matrices.items()}
    return Dataset(
        rows,
        labels,
        with_intercept(designs, rows),
        positions=np.arange(rows.length)[None],
        sources=dict.fromkeys(values),
        faults=faults,
    )
