"""Counts without covariates, as frequency tables."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias, TypeGuard, cast

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Real, Shaped

from zkjax.data.arguments import Column, Count, Counts, Frame, Matrix
from zkjax.data.columns import numbers
from zkjax.data.counts import CountRanges, as_array, checked_ranges, fault, place_of, to_ranges, unusable
from zkjax.data.dataset import SINGLE_LABEL, Dataset
from zkjax.data.frames import as_frame
from zkjax.data.merging import tabulated, trimmed
from zkjax.data.rows import Rows, concatenate
from zkjax.data.table import Table, tabulate
from zkjax.errors import InputError
from zkjax.runtime.host_arrays import private_copy
from zkjax.runtime.threads import over_slabs

Data: TypeAlias = Counts | Table | Mapping[Count, int] | Frame
"""One dataset: its counts, its frequency table, or a frame."""
BatchData: TypeAlias = Matrix | Sequence[Data] | Mapping[str, Data] | Frame
"""Many datasets: an array of datasets by counts, a list or dict of datasets, or one long frame."""


def _single_rows(
    lower: Real[np.ndarray, " rows"], upper: Real[np.ndarray, " rows"] | None, weight: Real[np.ndarray, " rows"]
) -> Rows[np.ndarray]:
    """Return a copy of one dataset's rows as a batch of one, without `upper` if no row is a bin."""
    rows = Rows(lower[None].astype(float), weight[None].astype(float))
    if upper is not None and (upper > lower).any():
        return rows._replace(upper=upper[None].copy())
    return rows


def _checked_weights(weights: Column, length: int) -> Float[np.ndarray, " rows"]:
    """Return one dataset's weights, or raise `InputError` at the first that is invalid."""
    values = numbers("weights", weights)
    if values.shape != (length,):
        raise InputError(f"there are {length} rows but weights of shape {values.shape}")
    invalid = ~((values >= 0) & (values < np.inf))
    if invalid.any():
        first = int(invalid.argmax())
        place = place_of(weights, first)
        raise InputError(f"the weight {values[first]:g} at {place} is not a finite number of at least 0")
    if not values.any():
        raise InputError("there are no data: every weight is 0")
    return values


def _looks_tabulated(data: object) -> bool:
    """Return whether this is a Series with the marks that `value_counts()` and `groupby(...).size()` leave."""
    if not isinstance(data, pd.Series) or data.name not in ("count", None) or data.dtype.kind not in "iu":
        return False
    index = data.index
    is_ranked = data.name == "count" and data.is_monotonic_decreasing and not isinstance(index, pd.RangeIndex)
    is_marked = index.name is not None or is_ranked
    return bool(is_marked and index.dtype.kind in "iuf" and index.is_unique and (data > 0).all())


def one_table(data: object, weights: Column | None = None) -> Dataset:
    """Return the dataset of a `Table`, a dict of frequencies, or a list of counts."""
    if isinstance(data, Table | Mapping):
        if weights is not None:
            raise InputError("a frequency table has its weights already")
        table = data if isinstance(data, Table) else Table(data)
        # An empty bin still says how a new count would be recorded.
        kept = (table.frequency > 0) | (table.upper > table.lower)
        rows = _single_rows(table.lower[kept], table.upper[kept], table.frequency[kept])
        return Dataset(rows, SINGLE_LABEL, origin=table.source)
    if _looks_tabulated(data):
        raise InputError(
            "this Series looks like frequencies indexed by count, as from value_counts(): "
            "pass zkjax.Table(series) if so, or series.to_numpy() if its values are the counts"
        )
    ranges = checked_ranges(data)
    length = len(ranges.lower)
    weight = np.ones(length) if weights is None else _checked_weights(weights, length)
    return Dataset(
        _single_rows(*tabulate(ranges, weight)),
        SINGLE_LABEL,
        raw=_single_rows(ranges.lower, ranges.upper, weight),
        positions=np.arange(length)[None],
        index=data.index.view() if isinstance(data, pd.Series) else None,
    )


def counts_or_frame(data: object, weights: Column | None) -> Dataset:
    """Return `one_table`, where a frame may hold a single column of counts, or the columns count and frequency."""
    if not hasattr(data, "columns"):
        return one_table(data, weights)
    frame = as_frame(data)
    if [str(name).strip().lower() for name in frame.columns] == ["count", "frequency"]:
        return one_table(frame.iloc[:, 0], frame.iloc[:, 1])
    if frame.shape[1] != 1:
        raise InputError(
            f"the frame has the columns {list(frame.columns)}: say which to fit, as in formula='y ~ x' or formula='y'"
        )
    return one_table(frame.iloc[:, 0], weights)


def _unusable(ranges: CountRanges) -> Bool[np.ndarray, "datasets rows"]:
    """Return `unusable` for a batch, from all cores."""

    def in_slab(slab: slice) -> Bool[np.ndarray, "some rows"]:
        upper = None if ranges.upper is None else ranges.upper[slab]
        return unusable(CountRanges(ranges.lower[slab], upper))

    return np.concatenate(over_slabs(in_slab, len(ranges.lower), ranges.lower.size))


def _first_faults(
    values: Shaped[np.ndarray, "datasets rows"], invalid: Bool[np.ndarray, "datasets rows"], what: str, unit: str
) -> dict[int, str]:
    """Return words for the first invalid value of each dataset that has one."""
    faults = {}
    for dataset in np.flatnonzero(invalid.any(1)).tolist():
        position = invalid[dataset].argmax()
        faults[dataset] = fault(values[dataset, position], f"{unit} {position}", what)
    return faults


def labels_of(data: object, datasets: int) -> pd.Index:
    """Return the labels of a batch that has a row for each dataset."""
    return data.index.view() if isinstance(data, pd.DataFrame) else pd.RangeIndex(datasets)


def from_frequencies(frequencies: Matrix) -> Dataset:
    """Return the batch in which `frequencies[b, j]` says how often dataset b holds the count j."""
    table = as_array(frequencies)
    if table.ndim != 2 or not table.size or table.dtype.kind not in "iuf":
        raise InputError(f"frequencies must be numbers of shape (datasets, counts), not of shape {table.shape}")
    counts = np.arange(table.shape[1], dtype=float)
    if isinstance(frequencies, pd.DataFrame) and frequencies.columns.dtype.kind in "iuf":
        counts = checked_ranges(frequencies.columns).lower.astype(float)
    invalid = _unusable(CountRanges(table, None))
    faults = _first_faults(table, invalid, "frequency", "column")
    table = np.where(invalid.any(1, keepdims=True), 0, table) if faults else private_copy(table)
    return Dataset(trimmed(Rows(counts[None], table)), labels_of(frequencies, len(table)), faults=faults)


def screened_rows(
    counts: Shaped[np.ndarray, "datasets rows"], weights: Column | None = None
) -> tuple[Rows[np.ndarray], dict[int, str]]:
    """Return a batch's rows and its faults. A dataset with a fault gets no weight, which makes its status invalid."""
    ranges = to_ranges(counts)
    faults = _first_faults(counts, _unusable(ranges), "count", "position")
    weight = np.ones((1, counts.shape[1]))
    if weights is not None:
        weight = np.atleast_2d(numbers("weights", weights)).copy()
        if weight.shape not in (counts.shape, (1, counts.shape[1])):
            raise InputError(f"weights of shape {weight.shape} do not match counts of shape {counts.shape}")
        invalid = np.broadcast_to(~((weight >= 0) & (weight < np.inf)), counts.shape)
        faults = _first_faults(np.broadcast_to(weight, counts.shape), invalid, "weight", "position") | faults
    rows = Rows(ranges.lower, weight, ranges.upper)
    if faults:
        is_sound = ~np.isin(np.arange(len(counts)), list(faults))
        rows = rows.map(lambda array: np.where(is_sound[:, None], array, 0))
    return rows, faults


def is_ragged(data: object) -> TypeGuard[Sequence[Data] | Mapping[str, Data]]:
    """Return whether a batch is a dict or list of datasets that do not form one array."""
    if isinstance(data, Mapping):
        return True
    if not isinstance(data, list | tuple):
        return False
    if not all(hasattr(dataset, "__len__") or isinstance(dataset, Table) for dataset in data):
        return False
    return any(isinstance(dataset, Table | Mapping | str) for dataset in data) or len(set(map(len, data))) != 1


def rectangle(data: object) -> Shaped[np.ndarray, "datasets rows"]:
    """Return a batch's counts as one array, or raise `InputError` if they have another shape."""
    counts = as_array(data)
    if counts.ndim != 2 or not counts.size:
        raise InputError(
            f"a batch has the shape (datasets, n), or is a list of datasets; this one has the shape {counts.shape}"
        )
    return counts


def _ragged_tables(data: Sequence[Data] | Mapping[str, Data], weights: Sequence[Column] | None) -> Dataset:
    """Return the batch of a list or dict of datasets, each in any form that `one_table` takes."""
    labels = pd.Index(list(data)) if isinstance(data, Mapping) else pd.RangeIndex(len(data))
    if not len(labels):
        raise InputError("there are no datasets")
    if weights is not None and len(weights) != len(labels):
        raise InputError(f"there are {len(labels)} datasets but {len(weights)} lists of weights")
    tables = []
    faults = {}
    for position, dataset in enumerate(data.values() if isinstance(data, Mapping) else data):
        try:
            tables.append(one_table(dataset, None if weights is None else weights[position]).rows)
        except InputError as error:
            tables.append(Rows(np.zeros((1, 1)), weight=np.zeros((1, 1))))
            faults[position] = str(error)
    if any(table.is_binned for table in tables):
        rows = concatenate([table._replace(upper=table.upper_ends) for table in tables])
    else:
        rows = tabulated(concatenate(tables))
    return Dataset(rows, labels, faults=faults)


def many_tables(data: object, weights: Column | None = None) -> Dataset:
    """Return the batch of an array of counts, or of a list or dict of datasets."""
    if is_ragged(data):
        return _ragged_tables(data, cast("Sequence[Column] | None", weights))
    counts = rectangle(data)
    rows, faults = screened_rows(counts, weights)
    return Dataset(tabulated(rows), labels_of(data, len(counts)), faults=faults)
