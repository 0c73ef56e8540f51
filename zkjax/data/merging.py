"""Fewer rows with the same likelihood: equal rows merged, counts tabulated, and empty cells trimmed."""

import numpy as np
from jaxtyping import Float, Real

from zkjax.data.rows import Rows, concatenate
from zkjax.runtime.host_arrays import aligned_empty
from zkjax.runtime.padding import Padding, pad_into, padded, padded_length
from zkjax.runtime.sparse import SparseStack

_ROWS_TO_MERGE_AT_ONCE = 2**18
_ROWS_TO_TABULATE_AT_ONCE = 2**20
_SHARED_COUNTS = 128
_SAMPLED_ROWS = 8192


def _columns(rows: Rows[np.ndarray]) -> list[Real[np.ndarray, "#datasets rows"]]:
    """Return the columns that tell rows apart: all but the weights."""
    columns = []
    for array in rows.value_arrays():
        is_design = array.ndim == 3
        columns += list(array.transpose(1, 0, 2)) if is_design else [array]
    return columns


def _fingerprints(columns: list[Real[np.ndarray, "datasets rows"]]) -> Float[np.ndarray, "datasets rows"]:
    """Return one number for each row, which equal rows share and others almost never do."""
    mixing = np.random.default_rng(0).uniform(1, 2, len(columns))
    return np.asarray(sum(factor * np.minimum(column, 1e13) for factor, column in zip(mixing, columns)))


def _merge_some(rows: Rows[np.ndarray], datasets: int) -> Rows[np.ndarray]:
    """Return `merge` of a few datasets: sort the rows by fingerprint, and add up the weights of equal neighbours."""
    rows = rows.map(lambda array: np.broadcast_to(array, (datasets, *array.shape[1:])))
    columns = _columns(rows)
    order = np.argsort(_fingerprints(columns), axis=1)

    differs_from_previous = np.zeros(order.shape, bool)
    differs_from_previous[:, 0] = True
    for column in columns:
        ordered = np.take_along_axis(column, order, 1)
        differs_from_previous[:, 1:] |= ordered[:, 1:] != ordered[:, :-1]
    merged_row = np.cumsum(differs_from_previous, 1) - 1
    length = int(merged_row.max()) + 1

    # Each merged row takes its values from one of its members; the spare ones copy the first row.
    member = np.repeat(order[:, :1], length, 1)
    np.put_along_axis(member, merged_row, order, 1)

    def values_of_members(array: np.ndarray) -> np.ndarray:
        return np.take_along_axis(array, member[:, None] if array.ndim == 3 else member, -1)

    flat_position = (merged_row + length * np.arange(datasets)[:, None]).ravel()
    ordered_weight = np.take_along_axis(rows.weight, order, 1)
    weight = np.bincount(flat_position, ordered_weight.ravel(), datasets * length).reshape(datasets, length)
    return rows.map_values(values_of_members, weight)


def merge(rows: Rows[np.ndarray]) -> Rows[np.ndarray]:
    """Return one weighted row for each distinct row of each dataset."""
    datasets = rows.datasets
    step = max(1, _ROWS_TO_MERGE_AT_ONCE // rows.length)
    parts = [
        _merge_some(rows.take(slice(start, start + step)), min(step, datasets - start))
        for start in range(0, datasets, step)
    ]
    return concatenate(parts)


def merge_if_it_pays(rows: Rows[np.ndarray]) -> Rows[np.ndarray]:
    """Return a regression's rows merged if a sample of them shrinks to a quarter, and otherwise as they are."""
    # Merged datasets no longer share their design, so sparse ones would take far more room.
    if not rows.designs or rows.length < 256 or not len(rows.count) or isinstance(rows.count, SparseStack):
        return rows
    stride = max(1, rows.length // _SAMPLED_ROWS)
    sample = rows.map(lambda array: array[:1, ..., ::stride])
    distinct = len(np.unique(_fingerprints(_columns(sample))))
    return merge(rows) if 4 * distinct <= sample.length else rows


def _tabulated_in_runs(rows: Rows[np.ndarray]) -> Rows[np.ndarray]:
    """Return the frequency tables of sparse rows, of which only a few datasets are dense at a time."""
    step = max(1, _ROWS_TO_TABULATE_AT_ONCE // rows.length)
    tables = []
    for start in range(0, rows.datasets, step):
        run = rows.take(slice(start, start + step))
        # A negative count marks a dataset with a fault, whose table is not used.
        tables.append(tabulated(run._replace(count=np.maximum(run.count, 0))))
    return tabulated(concatenate(tables))


def tabulated(rows: Rows[np.ndarray]) -> Rows[np.ndarray]:
    """Return the frequency tables of rows without covariates.

    Small counts share one set of cells; otherwise each dataset keeps its own distinct counts.
    """
    if isinstance(rows.count, SparseStack):
        return _tabulated_in_runs(rows)
    if rows.upper is not None or rows.count.max() >= _SHARED_COUNTS:
        return merge(rows)
    cells = int(rows.count.max()) + 1
    datasets = rows.datasets
    counts = np.broadcast_to(rows.count, (datasets, rows.length))
    weights = np.broadcast_to(rows.weight, (datasets, rows.length))
    tables = np.empty((datasets, cells))
    step = max(1, _ROWS_TO_TABULATE_AT_ONCE // rows.length)
    for start in range(0, datasets, step):
        some = slice(start, start + step)
        flat_position = counts[some].astype(np.intp)
        flat_position += cells * np.arange(len(flat_position))[:, None]
        sums = np.bincount(flat_position.ravel(), weights[some].ravel(), len(flat_position) * cells)
        tables[some] = sums.reshape(-1, cells)
    return Rows(np.arange(cells, dtype=float)[None], tables)


def _occupied_cells(runs: list[Real[np.ndarray, "_tables _cells"]]) -> slice:
    """Return the range from the first to the last cell that any table of these runs holds."""
    occupied = np.concatenate([np.einsum("ij->j", tables).nonzero()[0] for tables in runs])
    return slice(occupied.min(), occupied.max() + 1) if len(occupied) else slice(None)


def trimmed(rows: Rows[np.ndarray]) -> Rows[np.ndarray]:
    """Return tables that share their counts without the first and last counts that none of them holds."""
    if len(rows.count) > 1 or rows.upper is not None:
        return rows
    kept = _occupied_cells([rows.weight])
    return rows.map(lambda array: array[:, kept])


def joined_tables(
    counts: Real[np.ndarray, " cells"], runs: list[Real[np.ndarray, "_tables _cells"]], least: int
) -> Rows[np.ndarray]:
    """Return runs of tables as one batch, trimmed and then padded to at least `least` cells.

    A run may lack the last of the `counts`. The result has the very layout that kernels take, so it is not copied
    again.
    """
    kept = _occupied_cells(runs) if len(counts) > least else slice(None)
    length = padded_length(len(counts[kept]), least, fine=False)
    weight = aligned_empty((sum(map(len, runs)), length), float)
    start = 0
    for tables in runs:
        pad_into(weight[start : start + len(tables)], tables[:, kept], Padding.ZEROS)
        start += len(tables)
    return Rows(padded(counts[None, kept], length, Padding.LAST_ROW), weight)
