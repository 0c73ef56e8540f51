"""What a pass over one dataset's likelihood costs, which is what its kernels tell the runtime."""

import numpy as np

from zkjax.data.rows import Rows
from zkjax.likelihood.structure import Structure
from zkjax.runtime.padding import tight_length
from zkjax.runtime.planning import Cost

# A row that sums its own normaliser counts as this many.
_SERIES_WORK = 4
# This many entries of the information matrix cost as much as the rest of a row.
_ENTRIES_PER_ROW = 32
# A regression's row keeps this many times as many values as a table's.
_REGRESSION_FOOTPRINT = 4
_LEAST_FOOTPRINT = 64


def least_cells(structure: Structure, binned: bool = False) -> int:
    """Return the length to which narrow tables are padded. One that reduces to sums pays little for spare cells."""
    return 32 if structure.reduces_to_sums(binned) else 16


def cost_of(structure: Structure, rows: Rows[np.ndarray], length: int | None = None) -> Cost:
    """Return the cost of a kernel that evaluates this model on one dataset like these rows, padded to `length`."""
    single_pass = structure.reduces_to_sums(rows.is_binned)
    sums_a_series = structure.truncated.needs_normaliser or structure.base._holds_series
    length = length or rows.padded_length(least_cells(structure, rows.is_binned))
    # With many parameters, the work and the memory follow the entries of the information matrix.
    entries = structure.size**2
    row_work = max(1, entries / _ENTRIES_PER_ROW)
    footprint = max(length, entries, 1 if single_pass else _LEAST_FOOTPRINT)
    if not structure.is_table:
        row_work = max(row_work, _SERIES_WORK if sums_a_series else 1)
        footprint *= _REGRESSION_FOOTPRINT
    # Rows that were merged differ in number from batch to batch, and then share no design.
    shares_design = any(design is not None and len(design) == 1 for design in rows.designs)
    tight = tight_length(rows.length) if shares_design else None
    return Cost(length, length * row_work, footprint, single_pass, inner_loop=sums_a_series, tight_length=tight)
