"""Coefficients that would have no estimate without one cluster.

That cluster's scores add up to 0 in some direction whatever its counts are, so the sandwich misses their variance.
"""

import numpy as np
from jaxtyping import Bool, Float, Real

from zkjax.data.inputs.grouping import Units
from zkjax.likelihood.problem import Problem
from zkjax.runtime.host_arrays import take

_ROUNDING = 1e-9


def _in_design(
    design: Float[np.ndarray, "columns rows"], weight: Real[np.ndarray, " rows"], units: Units
) -> Bool[np.ndarray, " columns"]:
    """Return which columns enter a combination that is 0 outside a single unit."""
    is_fitted = weight > 0
    columns = design[:, is_fitted].T.astype(float)
    lengths = np.linalg.norm(columns, axis=0)
    basis, singular_values, directions = np.linalg.svd(columns / np.where(lengths > 0, lengths, 1), full_matrices=False)
    in_rank = singular_values > _ROUNDING
    basis = basis[:, in_rank]
    to_coefficients = directions[in_rank].T / singular_values[in_rank]

    of_row = units.of_row[is_fitted]
    leverage = np.bincount(of_row, (basis**2).sum(1), len(units.repeats))
    is_entered = np.zeros(len(design), bool)
    # Leverages add up to the rank, so few units pass.
    for unit in np.flatnonzero((leverage > 1 - _ROUNDING) & (units.repeats <= 1)):
        _, shares, combinations = np.linalg.svd(basis[of_row == unit], full_matrices=False)
        sizes = np.abs(to_coefficients @ combinations[shares > 1 - _ROUNDING].T)
        is_entered |= (sizes > np.sqrt(_ROUNDING) * sizes.max(0)).any(1)
    return is_entered


def rests_on_one_unit(observed: Problem, number: int, units: Units) -> Bool[np.ndarray, " parameters"]:
    """Return which coefficients of one dataset would have no estimate without some single one of its units."""
    structure = observed.structure
    weight = take(observed.rows.weight, [number])[0]
    result = np.zeros(structure.size, bool)
    for part, place in enumerate(structure.slices):
        design = observed.rows.design(part)
        if design is not None and weight.any():
            result[place] = _in_design(take(design, [number])[0], weight, units)
    return result
