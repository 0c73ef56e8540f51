"""Coefficients that would have no estimate without one cluster.

That cluster's scores add up to 0 in some direction whatever its counts are, so the sandwich misses their variance.
"""

import numpy as np
from jaxtyping import Bool, Float, Real

from zkjax.data.inputs.grouping import Units
from zkjax.likelihood.problem import Problem
from zkjax.runtime.host_arrays import take

_ROUNDING = 1e-9


def _columns_on_one_unit(
    design: Float[np.ndarray, "columns rows"], weight: Real[np.ndarray, " rows"], units: Units
) -> Bool[np.ndarray, " columns"]:
    """Return which columns enter a combination that is 0 outside a single unit."""
    is_fitted = weight > 0
    columns = design.compress(is_fitted, axis=1).T.astype(float, copy=False)
    triangle = np.linalg.qr(columns, "r")
    lengths = np.linalg.norm(triangle, axis=0)
    lengths[lengths == 0] = 1
    _, singular_values, directions = np.linalg.svd(triangle / lengths, full_matrices=False)
    in_rank = singular_values > _ROUNDING
    # It takes a point in an orthonormal basis to the coefficients of columns of length 1.
    to_coefficients = directions[in_rank].T / singular_values[in_rank]
    basis = columns @ (to_coefficients / lengths[:, None])

    of_row = units.of_row[is_fitted]
    leverage = np.bincount(of_row, np.einsum("ij,ij->i", basis, basis), len(units.repeats))
    is_entered = np.zeros(len(design), bool)
    # Leverages add up to the rank, so few units pass.
    for unit in np.flatnonzero((leverage > 1 - _ROUNDING) & (units.repeats <= 1)):
        _, shares, combinations = np.linalg.svd(basis[of_row == unit], full_matrices=False)
        within_unit = combinations[shares > 1 - _ROUNDING]
        sizes = np.abs(to_coefficients @ within_unit.T)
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
            result[place] = _columns_on_one_unit(take(design, [number])[0], weight, units)
    return result
