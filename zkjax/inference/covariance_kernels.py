"""Kernels for covariances and influence, in the reported parameters."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from zkjax.data.rows import Rows
from zkjax.inference.table_covariance import PROFILE_DERIVATIVES, table_covariance
from zkjax.likelihood.cells import cells_of
from zkjax.likelihood.coordinates import reach
from zkjax.likelihood.hurdle import hurdle_from_signed, signed_from_hurdle
from zkjax.likelihood.information import WorkingPoint
from zkjax.likelihood.structure import INFLATE, MODIFY, Structure
from zkjax.runtime.blocks import map_over_blocks
from zkjax.runtime.linear import definite_inverse, diagonal, factor, matmul
from zkjax.solvers.closed_masses import has_closed_masses


def _held_at_boundary(
    structure: Structure, rows: Rows, points: Array, params: Array, held: Array
) -> tuple[WorkingPoint, Any]:
    """`modify` meets its boundary where P(Y = k) = 0, so it is held there as a hurdle, and then mapped back."""
    if structure.kind != MODIFY:
        return WorkingPoint(structure, rows, points, params), None
    hurdle = jnp.where(held, 0, hurdle_from_signed(structure, points, params))
    jacobian = jax.jacfwd(lambda p: signed_from_hurdle(structure, points, p))(hurdle)
    return WorkingPoint(structure.as_hurdle(), rows, points, hurdle), jacobian


def covariance_kernel(
    structure: Structure,
    method: str,
    rows: Rows,
    points: Array,
    params: Array,
    held: Array,
    bins: Array | None,
) -> Array:
    """With the `held` parameters fixed. NaN if the information is not positive definite.

    For "hessian" and "louis", `params` must be the maximum.
    """
    # Signed masses can leave the base so little of the probability that the closed form cancels.
    inflated = structure.kind == INFLATE and structure.mass_parts
    if method in PROFILE_DERIVATIVES and inflated and has_closed_masses(structure, rows.is_binned):
        return table_covariance(structure, method, rows, points, params, held)
    at, jacobian = _held_at_boundary(structure, rows, points, params, held)
    inverse = definite_inverse(at.information("louis" if method == "sandwich" else method, bins), ~held)
    if method == "sandwich":
        meat = jnp.where(held[:, None] | held[None, :], 0, at.information("opg"))
        inverse = matmul(matmul(inverse, meat), inverse)
    result = at.coordinates.natural_covariance(inverse, at.params)
    return result if jacobian is None else matmul(matmul(jacobian, result), jacobian.T)


def variance_kernel(structure: Structure, method: str, *arguments: Any) -> Array:
    return diagonal(covariance_kernel(structure, method, *arguments))


def influence_kernel(structure: Structure, rows: Rows, points: Array, params: Array, held: Array) -> Array:
    """Parameters by rows: the inverse information times the score of one observation of each row."""
    at, jacobian = _held_at_boundary(structure, rows, points, params, held)
    scores = map_over_blocks(lambda cells: at.louis(cells).row_scores(), cells_of(at.structure, at.rows))
    steps = definite_inverse(at.information("louis"), ~held) @ jnp.where(held[:, None], 0, scores)
    steps = jax.vmap(at.coordinates.natural_step, (1, None), 1)(steps, at.params)
    return steps if jacobian is None else jacobian @ steps


def drift_kernel(structure: Structure, rows: Rows, points: Array, params: Array, held: Array) -> Array:
    """How far the flat directions of the likelihood move each parameter's term of its predictor."""
    at, _ = _held_at_boundary(structure, rows, points, params, held)
    spread = at.coordinates.natural_covariance(factor(at.information("louis"), ~held).inverse(), at.params)
    return jnp.sqrt(diagonal(spread)) / jnp.abs(at.coordinates.slopes(at.params)[0]) * reach(structure, rows)
