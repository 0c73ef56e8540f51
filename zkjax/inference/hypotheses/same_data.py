"""Whether two fits are on the same data, when one may hold them as a table and the other as rows."""

import numpy as np
from jaxtyping import Real

from zkjax.data.merging import merge, tabulated
from zkjax.data.rows import Rows
from zkjax.errors import InputError
from zkjax.inference.fitted import Fitted
from zkjax.runtime.sparse import SparseStack


def require_same_data(first: Fitted, second: Fitted) -> None:
    """Raise `InputError` unless the fits have the same counts, dataset by dataset."""
    if len(first) != len(second) or not _same_counts(first.problem.rows, second.problem.rows):
        sizes = " and ".join(f"{fitted.problem.sizes.sum():,.0f}" for fitted in (first, second))
        raise InputError(f"the fits are not on the same data (they have {sizes} observations)")


def same_values(first: Real[np.ndarray, "..."] | None, second: Real[np.ndarray, "..."] | None) -> bool:
    """Return whether two optional arrays of a batch are equal. One may be shared where the other is repeated."""
    if first is None or second is None:
        return first is second
    if isinstance(first, SparseStack) and isinstance(second, SparseStack):
        return first.equals(second)
    return first.shape[-1] == second.shape[-1] and bool((first == second).all())


def _same_counts(first: Rows[np.ndarray], second: Rows[np.ndarray]) -> bool:
    """Return whether the rows have the same counts. Their order matters only if both have covariates."""
    pairs = [(first.count, second.count), (first.weight, second.weight), (first.upper, second.upper)]
    if all(same_values(*pair) for pair in pairs):
        return True
    if first.designs and second.designs:
        return False
    cells, other_cells = _occupied_cells(first), _occupied_cells(second)
    # Sums of sampling weights depend on their order in the last digits.
    return same_values(cells[:3], other_cells[:3]) and np.allclose(cells[3], other_cells[3], rtol=1e-13, atol=0)


def _occupied_cells(rows: Rows[np.ndarray]) -> Real[np.ndarray, "4 cells"]:
    """Return the dataset, the two ends and the frequency of each occupied cell of the rows' frequency tables."""
    if isinstance(rows.count, SparseStack):
        rows = tabulated(Rows(rows.count, rows.weight))
    table = merge(Rows(rows.count, rows.weight, rows.upper_ends))
    dataset_index = np.indices(table.weight.shape)[0]
    cells = np.stack(np.broadcast_arrays(dataset_index, table.count, table.upper_ends, table.weight))
    return cells[:, table.weight > 0]
