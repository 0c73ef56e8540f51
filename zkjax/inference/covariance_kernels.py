"""Kernels for one dataset's covariance and influence, in the reported parameters."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from zkjax.data.rows import Rows
from zkjax.inference.table_covariance import TABLE_METHODS, table_covariance
from zkjax.likelihood.cells import cells_of
from zkjax.likelihood.coordinates import Matrix, Vector, reach
from zkjax.likelihood.hurdle import hurdle_from_signed, signed_from_hurdle
from zkjax.likelihood.information import WorkingPoint
from zkjax.likelihood.prior import Prior, PriorSd
from zkjax.likelihood.structure import MODIFY, Structure
from zkjax.likelihood.tally import Tally, tally_information, without_tally
from zkjax.runtime.blocks import map_over_blocks
from zkjax.runtime.linear import definite_inverse, diagonal, factor, matmul
from zkjax.solvers.closed_masses import has_closed_masses

# A parameter's squared scores count as 0 below this share of its observed information.
_NO_SCORE = 1e-12


def _working_point(
    structure: Structure,
    rows: Rows[Array],
    points: Float[Array, " points"],
    params: Vector,
    held: Bool[Array, " parameters"],
) -> tuple[WorkingPoint, Matrix | None]:
    """Return the point in a form whose boundaries are single parameters, and any Jacobian of the way back.

    `modify` meets its boundary where P(Y = k) = 0, so it is held there as a hurdle.
    """
    if structure.kind != MODIFY:
        return WorkingPoint(structure, rows, points, params), None
    hurdle_params = jnp.where(held, 0, hurdle_from_signed(structure, points, params))
    jacobian = jax.jacfwd(lambda values: signed_from_hurdle(structure, points, values))(hurdle_params)
    return WorkingPoint(structure.as_hurdle(), rows, points, hurdle_params), jacobian


def _prior_information(point: WorkingPoint, rows: Rows[Array], prior_sd: PriorSd) -> Matrix | int:
    """Return the information that a prior adds, or 0 if there is none."""
    return 0 if prior_sd is None else Prior(point.coordinates, rows, prior_sd).information(point.x)


def covariance_kernel(
    structure: Structure,
    method: str,
    rows: Rows[Array],
    points: Float[Array, " points"],
    params: Vector,
    held: Bool[Array, " parameters"],
    bins: Float[Array, "2 bins"] | None,
    prior_sd: PriorSd = None,
    tally: Tally[Array] | None = None,
) -> Matrix:
    """Return the inverse information V, with the `held` parameters fixed; NaN unless it is positive definite.

    The "sandwich" is V J V, where J is the sum of the scores' outer products. For "hessian" and "louis", `params`
    must be the maximum. A prior adds its own information. Only "hessian" takes a tally.
    """
    # Signed masses can leave the base so little of the probability that the closed form cancels.
    if method in TABLE_METHODS and structure.is_inflated and has_closed_masses(structure, rows.is_binned):
        return table_covariance(structure, method, rows, points, params, held)
    of_rows = structure if tally is None else without_tally(structure)
    point, jacobian = _working_point(of_rows, rows, points, params, held)
    information = point.information("louis" if method == "sandwich" else method, bins)
    if tally is not None:
        information += tally_information(structure, tally, point.x)
    information += _prior_information(point, rows, prior_sd)
    working = definite_inverse(information, ~held)
    if method == "opg":
        # If every row's score of a parameter vanishes, as when all counts are equal, the diagonal is mere rounding.
        vanishes = diagonal(information) < _NO_SCORE * diagonal(point.information("louis"))
        working = jnp.where((vanishes & ~held).any(), jnp.nan, working)
    if method == "sandwich":
        meat = jnp.where(held[:, None] | held[None, :], 0, point.information("opg"))
        working = matmul(matmul(working, meat), working)
    natural = point.coordinates.natural_covariance(working, point.params)
    return natural if jacobian is None else matmul(matmul(jacobian, natural), jacobian.T)


def variance_kernel(
    structure: Structure,
    method: str,
    rows: Rows[Array],
    points: Float[Array, " points"],
    params: Vector,
    held: Bool[Array, " parameters"],
    bins: Float[Array, "2 bins"] | None,
    prior_sd: PriorSd = None,
    tally: Tally[Array] | None = None,
) -> Vector:
    """Return the diagonal of `covariance_kernel`."""
    return diagonal(covariance_kernel(structure, method, rows, points, params, held, bins, prior_sd, tally))


def influence_kernel(
    structure: Structure,
    rows: Rows[Array],
    points: Float[Array, " points"],
    params: Vector,
    held: Bool[Array, " parameters"],
    prior_sd: PriorSd = None,
) -> Float[Array, "parameters rows"]:
    """Return the inverse information times the score of one observation of each row."""
    point, jacobian = _working_point(structure, rows, points, params, held)
    scores = map_over_blocks(lambda cells: point.louis(cells).row_scores(), cells_of(point.structure, point.rows))
    inverse = definite_inverse(point.information("louis") + _prior_information(point, rows, prior_sd), ~held)
    working_steps = inverse @ jnp.where(held[:, None], 0, scores)
    steps = jax.vmap(point.coordinates.natural_step, in_axes=(1, None), out_axes=1)(working_steps, point.params)
    return steps if jacobian is None else jacobian @ steps


def drift_kernel(
    structure: Structure,
    rows: Rows[Array],
    points: Float[Array, " points"],
    params: Vector,
    held: Bool[Array, " parameters"],
) -> Vector:
    """Return how far the flat directions of the likelihood move each parameter's term of its predictor."""
    point, _ = _working_point(structure, rows, points, params, held)
    inverse = factor(point.information("louis"), ~held).inverse()
    spread = jnp.sqrt(diagonal(point.coordinates.natural_covariance(inverse, point.params)))
    link_slopes, _ = point.coordinates.slopes(point.params)
    return spread / jnp.abs(link_slopes) * reach(structure, rows)
