"""The observed information by autodiff, which checks the hand-derived one in `louis`."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from zkjax.distributions.second_order import second_order
from zkjax.likelihood.cells import Cells
from zkjax.likelihood.loglik import row_loglik, weighted_sum
from zkjax.likelihood.predictors import Predictors, in_parameter_order, predictors
from zkjax.likelihood.structure import Structure
from zkjax.runtime.hints import with_shared_trace
from zkjax.runtime.sums import Product, gram, grams, symmetric_from_blocks

# Taylor mode has code for each pair of parts, and reverse mode the same code for any number.
_MOST_PARTS_IN_PAIRS = 5


def autodiff_information(
    structure: Structure, cells: Cells, points: Float[Array, " points"], x: Float[Array, " parameters"]
) -> Float[Array, "parameters parameters"]:
    """Return minus the Hessian of the log-likelihood in `x`.

    Autodiff runs in the predictors, so its cost does not grow with the columns. Rows do not interact, so shifting a
    part's predictor in all rows at once gives every row's second derivatives. X'WX then brings in the columns.
    """
    eta = predictors(structure, cells.rows, x)
    differentiate = _in_taylor_mode if len(eta) <= _MOST_PARTS_IN_PAIRS else _in_reverse_mode
    return differentiate(structure, cells, points, eta)


@partial(with_shared_trace, static_count=1)
def _row_hessians(
    structure: Structure, cells: Cells, points: Float[Array, " points"], eta: Predictors
) -> dict[tuple[int, int], Float[Array, " rows"]]:
    """Return each row's second derivatives in the predictors. Models that differ only in columns share its trace."""
    (by_row,) = second_order(lambda *at: [row_loglik(structure, cells, points, list(at))], eta)
    return by_row.hessian


def _in_taylor_mode(
    structure: Structure, cells: Cells, points: Float[Array, " points"], eta: Predictors
) -> Float[Array, "parameters parameters"]:
    """Return the information, from each row's second derivative in each pair of predictors."""
    rows = cells.rows
    by_row = _row_hessians(structure.with_any_columns(), cells.without_columns(), points, eta)
    upper = grams(
        {
            (i, j): Product(rows.design(i), rows.design(j), -rows.weight * jnp.where(rows.weight > 0, entry, 0))
            for (i, j), entry in by_row.items()
        }
    )
    return symmetric_from_blocks(upper, len(eta))


def _in_reverse_mode(
    structure: Structure, cells: Cells, points: Float[Array, " points"], eta: Predictors
) -> Float[Array, "parameters parameters"]:
    """Return the information, from the derivative of the gradient along each predictor."""
    rows = cells.rows
    varying = [part for part, width in enumerate(structure.widths) if width]
    constant = [part for part, width in enumerate(structure.widths) if not width]

    def loss(row_shifts: list[Float[Array, " rows"]], constant_shifts: Float[Array, " constant"]) -> Float[Array, ""]:
        shifts = dict(zip(varying, row_shifts))
        shifts |= {part: constant_shifts[i, None] for i, part in enumerate(constant)}
        shifted = [eta[part] + shifts[part] for part in range(len(eta))]
        return -weighted_sum(rows.weight, row_loglik(structure, cells, points, shifted))

    def gradient(shift: Float[Array, " parts"]) -> tuple[list[Float[Array, " rows"]], Float[Array, " constant"]]:
        row_shifts = [jnp.full_like(eta[part], shift[i]) for i, part in enumerate(varying)]
        return jax.grad(loss, (0, 1))(row_shifts, shift[len(varying) :])

    # The last axis of each runs over the varying parts, and then the constant ones.
    by_row, summed = jax.jacfwd(gradient)(jnp.zeros(len(eta)))
    designs = [rows.design(part) for part in varying]
    ones = jnp.ones_like(rows.weight)
    with_constant = [gram(design, second[:, len(varying) :].T, ones) for design, second in zip(designs, by_row)]
    blocks = []
    for design, second, last_block in zip(designs, by_row, with_constant):
        with_varying = [gram(design, other, second[:, j]) for j, other in enumerate(designs)]
        blocks.append([*with_varying, last_block])
    blocks.append([*(block.T for block in with_constant), summed[:, len(varying) :]])
    return in_parameter_order(structure, varying + constant, jnp.block(blocks), axes=2)
