"""Kernels for the gradients of a prediction in the parameters.

Autodiff runs in the predictors, so its cost does not grow with the columns, which the chain rule then brings in.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from zkjax.data.rows import Rows
from zkjax.inference.delta import CANCELLED_BELOW
from zkjax.likelihood.coordinates import Coordinates, Matrix, Vector
from zkjax.likelihood.predictors import Predictors
from zkjax.likelihood.rowwise import predictors_at, quantity_at
from zkjax.likelihood.structure import Structure
from zkjax.runtime.blocks import map_over_blocks, sum_over_blocks
from zkjax.runtime.sums import sums_by_group

_ByRow = Float[Array, "*masses rows"]
_ByPart = Float[Array, "parts *masses rows"]
_ByParameter = Float[Array, "parameters *masses rows"]


class _Quantity:
    """One of `rowwise.quantity` at given parameters, for any block of rows."""

    def __init__(self, structure: Structure, which: str, points: Float[Array, " points"], params: Vector) -> None:
        self._structure = structure
        self._which = which
        self._points = points
        self._params = params

    def _in_predictors(self, rows: Rows[Array], eta: Predictors) -> tuple[_ByRow, _ByPart]:
        """Return each row's value, and its derivative in each part's predictor."""

        def value_twice(shifts: Float[Array, " parts"]) -> tuple[Array, Array]:
            shifted = [predictor + shifts[part] for part, predictor in enumerate(eta)]
            value = quantity_at(self._structure, self._which, rows, self._points, shifted)
            return value, value

        slopes, value = jax.jacfwd(value_twice, has_aux=True)(jnp.zeros(len(eta)))
        return value, jnp.moveaxis(slopes, -1, 0)

    def _chained(self, rows: Rows[Array], slopes: _ByPart, with_constants: bool = True) -> _ByParameter:
        """Return the derivatives in the parameters, given those in the predictors that these rows' columns make."""
        structure = self._structure
        link_slopes, _ = Coordinates.unscaled(structure).slopes(self._params)
        blocks = []
        for part, place in enumerate(structure.slices):
            slope = slopes[part, None]
            design = rows.design(part)
            if design is not None:
                blocks.append(jnp.expand_dims(design, range(1, slope.ndim - 1)) * slope)
            else:
                blocks.append(slope / link_slopes[place.start] if with_constants else jnp.zeros_like(slope))
        return jnp.concatenate(blocks)

    def value(self, rows: Rows[Array]) -> tuple[_ByRow, _ByParameter]:
        """Return each row's value, and its gradient."""
        value, slopes = self._in_predictors(rows, predictors_at(self._structure, rows, self._params))
        return value, self._chained(rows, slopes)

    def slope(self, rows: Rows[Array], derivatives: Rows[Array]) -> tuple[_ByRow, _ByParameter]:
        """Return each row's slope in a variable, and its gradient, given the `derivatives` of the columns in it."""
        structure = self._structure
        eta = predictors_at(structure, rows, self._params)
        moves = predictors_at(structure, derivatives, self._params)
        moves = [move if width else jnp.zeros_like(move) for move, width in zip(moves, structure.widths)]
        (_, slopes), (slope, curvatures) = jax.jvp(lambda at: self._in_predictors(rows, at), (eta,), (moves,))
        return slope, self._chained(rows, curvatures) + self._chained(derivatives, slopes, with_constants=False)


def quantity_variance(
    structure: Structure,
    which: str,
    marks_held: bool,
    rows: Rows[Array],
    points: Float[Array, " points"],
    params: Vector,
    covariance: Matrix,
) -> Float[Array, "... rows"]:
    """Return the delta-method variance of `rowwise.quantity`.

    If a value moves only in directions without a variance, as a mass on its boundary does, `marks_held` makes it NaN.
    """
    parameter_errors = jnp.sqrt(jnp.abs(jnp.diagonal(covariance)))

    def in_block(block: Rows[Array]) -> Array:
        _, gradient = _Quantity(structure, which, points, params).value(block)
        variance = (jnp.tensordot(covariance, gradient, 1) * gradient).sum(0)
        if_fully_correlated = jnp.tensordot(parameter_errors, jnp.abs(gradient), 1) ** 2
        cancels = variance < CANCELLED_BELOW * if_fully_correlated
        if not marks_held:
            return jnp.where(cancels, 0, variance)
        moves = gradient != 0
        moves_with_free = jnp.tensordot(parameter_errors > 0, moves, 1)
        return jnp.where(cancels | (moves.any(0) & ~moves_with_free), jnp.nan, variance)

    return map_over_blocks(in_block, rows)


def averages(
    structure: Structure,
    which: str,
    is_slope: bool,
    group_count: int,
    rows: Rows[Array],
    points: Float[Array, " points"],
    params: Vector,
    groups: Rows[Array],
    other: Rows[Array] | None,
) -> tuple[Float[Array, "*masses groups"], Float[Array, "*masses groups parameters"]]:
    """Return the average of `rowwise.quantity` in each group, or of its change, with the gradient in the parameters.

    The count of each row of `groups` is its group's number. `other` holds the derivatives of the columns and the offset
    in a variable if `is_slope`, and else their values after a change.
    """
    quantity = _Quantity(structure, which, points, params)

    def by_row(block: Rows[Array], other_block: Rows[Array] | None) -> tuple[Array, Array]:
        if other_block is None:
            return quantity.value(block)
        if is_slope:
            return quantity.slope(block, other_block)
        changed = block.with_covariates_of(other_block)
        return jax.tree.map(jnp.subtract, quantity.value(changed), quantity.value(block))

    def sums(blocks: tuple[Rows[Array], Rows[Array], Rows[Array] | None]) -> list[Array]:
        block, group_block, other_block = blocks

        def by_group(values: Array) -> Array:
            weight = jnp.broadcast_to(block.weight, values.shape)
            weighted = jnp.where(weight > 0, weight * values, 0)
            return sums_by_group(weighted, group_block.count.astype(int), group_count)

        value, gradient = by_row(block, other_block)
        return [by_group(value), by_group(gradient), by_group(jnp.ones_like(value))]

    totals, gradient, sizes = sum_over_blocks(sums, (rows, groups, other))
    return totals / sizes, jnp.moveaxis(gradient / sizes[None], 0, -1)
