"""Counts without covariates, as the frequency tables that the engine fits."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from zkjax.data.columns import numbers
from zkjax.data.counts import Cells, as_array, checked_cells, fault, place_of, to_cells
from zkjax.data.table import Table, tabulate
from zkjax.engine.drawing import trimmed
from zkjax.engine.rows import Rows, concatenate, merge
from zkjax.errors import InputError
from zkjax.fitting.copying import own_copy, unusable_counts
from zkjax.fitting.dataset import Dataset

_SHARED_COUNTS = 128
_CELLS_AT_ONCE = 2**20
ONE = pd.RangeIndex(1)


def _rows(lower: np.ndarray, upper: np.ndarray | None, weight: np.ndarray) -> Rows:
    binned = upper is not None and (upper > lower).any()
    return Rows(
        lower[None].astype(float),
        weight[None].astype(float),
        upper[None].copy() if upper is not None and binned else None,
    )


def _table_rows(table: Table) -> Rows:
    used = (table.frequency > 0) | (table.upper > table.lower)
    return _rows(table.lower[used], table.upper[used], table.frequency[used])


def checked_weights(weights: Any, length: int) -> np.ndarray:
    values = numbers("weights", weights)
    if values.shape != (length,):
        raise InputError(f"there are {length} rows but weights of shape {values.shape}")
    for i in np.flatnonzero(~((values >= 0) & (values < np.inf)))[:1]:
        raise InputError(f"the weight {values[i]:g} at {place_of(weights, i)} is not a finite number of at least 0")
    if not values.any():
        raise InputError("there are no data: every weight is 0")
    return values


def _looks_tabulated(data: Any) -> bool:
    """`value_counts()` and `groupby(...).size()` leave these marks."""
    if not isinstance(data, pd.Series) or data.name not in ("count", None) or data.dtype.kind not in "iu":
        return False
    index = data.index
    marked = index.name is not None or (
        data.name == "count" and data.is_monotonic_decreasing and not isinstance(index, pd.RangeIndex)
    )
    return bool(marked and index.dtype.kind in "iuf" and index.is_unique and (data > 0).all())


def one_table(data: Any, weights: Any = None) -> Dataset:
    if isinstance(data, Table | Mapping):
        if weights is not None:
            raise InputError("a frequency table has its weights already")
        table = data if isinstance(data, Table) else Table(data)
        return Dataset(_table_rows(table), ONE, origin=table.source)
    if _looks_tabulated(data):
        raise InputError(
            "this Series looks like frequencies indexed by count, as from value_counts(): "
            "pass zkjax.Table(series) if so, or series.to_numpy() if its values are the counts"
        )
    cells = checked_cells(data)
    length = len(cells.lower)
    weights = np.ones(length) if weights is None else checked_weights(weights, length)
    index = data.index if isinstance(data, pd.Series) else None
    return Dataset(
        _rows(*tabulate(cells, weights)),
        ONE,
        raw=_rows(*cells, weights),
        kept=np.arange(length)[None],
        index=index,
    )


def first_faults(given: np.ndarray, bad: np.ndarray, what: str = "count", place: str = "position") -> dict[int, str]:
    return {
        int(b): fault(given[b, bad[b].argmax()], f"{place} {bad[b].argmax()}", what) for b in np.flatnonzero(bad.any(1))
    }


def from_frequencies(frequencies: Any) -> Dataset:
    table = as_array(frequencies)
    if table.ndim != 2 or not table.size or table.dtype.kind not in "iuf":
        raise InputError(f"frequencies must be numbers of shape (datasets, counts), not of shape {table.shape}")
    counts = np.arange(table.shape[1], dtype=float)
    if isinstance(frequencies, pd.DataFrame) and frequencies.columns.dtype.kind in "iuf":
        counts = checked_cells(frequencies.columns).lower.astype(float)
    bad = unusable_counts(Cells(table, None))
    faults = first_faults(table, bad, "frequency", "column")
    table = np.where(bad.any(1, keepdims=True), 0, table) if faults else own_copy(table)
    return Dataset(trimmed(Rows(counts[None], table)), labels_of(frequencies, len(table)), faults=faults)


def labels_of(data: Any, size: int) -> pd.Index:
    return data.index if isinstance(data, pd.DataFrame) else pd.RangeIndex(size)


def tabulated(rows: Rows) -> Rows:
    """Small counts share one set of cells; otherwise each dataset keeps its own distinct counts."""
    if rows.upper is not None or rows.count.max() >= _SHARED_COUNTS:
        return merge(rows)
    width, size = int(rows.count.max()) + 1, rows.datasets
    table, step = np.empty((size, width)), max(1, _CELLS_AT_ONCE // rows.length)
    counts, weights = (np.broadcast_to(a, (size, rows.length)) for a in (rows.count, rows.weight))
    for start in range(0, size, step):
        block = counts[start : start + step].astype(np.intp)
        block += width * np.arange(len(block))[:, None]
        sums = np.bincount(block.ravel(), weights[start : start + step].ravel(), len(block) * width)
        table[start : start + step] = sums.reshape(-1, width)
    return Rows(np.arange(width, dtype=float)[None], table)


def screened(counts: np.ndarray, weights: Any = None) -> tuple[Rows, dict[int, str]]:
    """Datasets by rows. A dataset with a bad value gets no weight at all, which makes its status invalid."""
    cells = to_cells(counts)
    bad = unusable_counts(cells)
    faults, weight = first_faults(counts, bad), np.ones((1, counts.shape[1]))
    if weights is not None:
        weight = np.atleast_2d(numbers("weights", weights)).copy()
        if weight.shape not in (counts.shape, (1, counts.shape[1])):
            raise InputError(f"weights of shape {weight.shape} do not match counts of shape {counts.shape}")
        wrong = np.broadcast_to(~((weight >= 0) & (weight < np.inf)), counts.shape)
        faults = first_faults(np.broadcast_to(weight, counts.shape), wrong, "weight") | faults
    if faults:
        sound = ~np.isin(np.arange(len(counts)), list(faults))[:, None]
        cells = Cells(*(None if a is None else np.where(sound, a, 0) for a in cells))  # type: ignore[arg-type]
        weight = np.where(sound, weight, 0)
    return Rows(cells.lower, weight, cells.upper), faults


def is_ragged(data: Any) -> bool:
    if isinstance(data, Mapping):
        return True
    if not isinstance(data, list | tuple) or not all(hasattr(d, "__len__") or isinstance(d, Table) for d in data):
        return False
    return any(isinstance(d, Table | Mapping | str) for d in data) or len({len(d) for d in data}) != 1


def rectangle(data: Any) -> np.ndarray:
    counts = as_array(data)
    if counts.ndim != 2 or not counts.size:
        raise InputError(
            f"a batch has the shape (datasets, n), or is a list of datasets; this one has the shape {counts.shape}"
        )
    return counts


def many_tables(data: Any, weights: Any = None) -> Dataset:
    if not is_ragged(data):
        counts = rectangle(data)
        rows, faults = screened(counts, weights)
        return Dataset(tabulated(rows), labels_of(data, len(counts)), faults=faults)
    labels = pd.Index(list(data)) if isinstance(data, Mapping) else pd.RangeIndex(len(data))
    if not len(labels):
        raise InputError("there are no datasets")
    if weights is not None and len(weights) != len(labels):
        raise InputError(f"there are {len(labels)} datasets but {len(weights)} lists of weights")
    tables, faults = [], {}
    for b, one in enumerate(data.values() if isinstance(data, Mapping) else data):
        try:
            tables.append(one_table(one, None if weights is None else weights[b]).rows)
        except InputError as error:
            tables.append(Rows(np.zeros((1, 1)), np.zeros((1, 1))))
            faults[b] = str(error)
    if any(table.upper is not None for table in tables):
        return Dataset(
            concatenate([t._replace(upper=t.count if t.upper is None else t.upper) for t in tables]),
            labels,
            faults=faults,
        )
    return Dataset(tabulated(concatenate(tables)), labels, faults=faults)
