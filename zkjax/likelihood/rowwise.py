"""Kernels for what a model says about each row: probabilities, moments, draws, and their gradients."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from zkjax.data.rows import Rows
from zkjax.distributions.mixture import Mixture
from zkjax.distributions.sampling import invert
from zkjax.likelihood.cells import cells_of, holds
from zkjax.likelihood.coordinates import Coordinates, Matrix, Vector
from zkjax.likelihood.loglik import base_terms, row_loglik
from zkjax.likelihood.predictors import Predictors, base_params, mass_shares, mixture_at, predictors
from zkjax.likelihood.structure import HURDLE, Structure
from zkjax.runtime.blocks import map_over_blocks, sum_over_blocks


def _predictors_at(structure: Structure, rows: Rows[Array], params: Vector) -> Predictors:
    """Return the predictors at these natural parameters."""
    return predictors(structure, rows, Coordinates.unscaled(structure).working(params))


def _posterior(
    structure: Structure, rows: Rows[Array], points: Float[Array, " points"], eta: Predictors
) -> Float[Array, "points rows"]:
    """Return the probability that each row's count came from each mass."""
    masses, base_share = mass_shares(structure, eta)
    log_base = base_terms(structure, cells_of(structure, rows), points, eta, derive=False).value
    masses_at_count = jnp.where(holds(rows, points), masses, 0)
    probability = masses_at_count.sum(0) + base_share * jnp.exp(log_base)
    return masses_at_count / jnp.where(masses_at_count.sum(0) > 0, probability, 1)[None]


def _of_distribution(mixture: Mixture, which: str, argument: Float[Array, " rows"]) -> Float[Array, "#rows"]:
    """Return a moment of each row's distribution, or one of its functions at `argument`."""
    match which:
        case "mean":
            return mixture.moments()[0]
        case "variance":
            return mixture.moments()[1]
        case "base_mean":
            return mixture.base_moments()[0]
        case "pmf":
            return jnp.exp(mixture.logpmf(argument))
        case "cdf":
            return mixture.cdf(argument)
        case "sf":
            return mixture.sf(argument)
        case "quantile":
            return mixture.quantile(argument)
        case "draw":
            return invert(mixture, argument)
    raise ValueError(f"unknown quantity {which!r}")


def _quantity_in_block(
    structure: Structure, which: str, rows: Rows[Array], points: Float[Array, " points"], params: Vector
) -> Float[Array, "... rows"]:
    """Return `quantity` for one block of rows."""
    eta = _predictors_at(structure, rows, params)
    if which == "loglik":
        value = row_loglik(structure, cells_of(structure, rows), points, eta)
    elif which == "pmf" and (rows.is_binned or structure.kind == HURDLE):
        value = jnp.exp(row_loglik(structure, cells_of(structure, rows), points, eta))
    elif which == "masses":
        value = mass_shares(structure, eta)[0]
    elif which == "posterior":
        value = _posterior(structure, rows, points, eta)
    else:
        value = _of_distribution(mixture_at(structure, points, eta), which, rows.count)
    return jnp.broadcast_to(value, (*value.shape[:-1], rows.length))


def quantity(
    structure: Structure, which: str, rows: Rows[Array], points: Float[Array, " points"], params: Vector
) -> Float[Array, "... rows"]:
    """Return one thing that the model says about each row.

    | `which` | Gives |
    |---|---|
    | "mean", "variance", "base_mean" | A moment |
    | "loglik", "pmf", "cdf", "sf" | A function of the count in `rows.count` |
    | "quantile", "draw" | The count for the probability, or the uniform number, in `rows.count` |
    | "masses", "posterior" | Points by rows: each mass, or the probability that the count came from it |
    """
    return map_over_blocks(lambda block: _quantity_in_block(structure, which, block, points, params), rows)


def quantity_variance(
    structure: Structure,
    which: str,
    rows: Rows[Array],
    points: Float[Array, " points"],
    params: Vector,
    covariance: Matrix,
) -> Float[Array, "... rows"]:
    """Return the delta-method variance of `quantity`."""

    def variance(block: Rows[Array]) -> Float[Array, "... rows"]:
        gradient = jax.jacfwd(lambda at: _quantity_in_block(structure, which, block, points, at))(params)
        return ((gradient @ covariance) * gradient).sum(-1)

    return map_over_blocks(variance, rows)


def mean_effect(
    structure: Structure,
    is_slope: bool,
    rows: Rows[Array],
    points: Float[Array, " points"],
    params: Vector,
    other: Rows[Array],
) -> tuple[Float[Array, ""], Vector]:
    """Return the average change in the overall mean, and its gradient in the parameters.

    `other` holds the columns' derivatives in a variable if `is_slope`, and else the columns at another level.
    """

    def total_effect(params: Vector, blocks: tuple[Rows[Array], Rows[Array]]) -> Float[Array, ""]:
        block, other_block = blocks

        def total_mean(designs: tuple[Array | None, ...]) -> Float[Array, ""]:
            return block.weight @ _quantity_in_block(structure, "mean", block._replace(designs=designs), points, params)

        if is_slope:
            return jax.jvp(total_mean, (block.designs,), (other_block.designs,))[1]
        return total_mean(other_block.designs) - total_mean(block.designs)

    def with_gradient(blocks: tuple[Rows[Array], Rows[Array]]) -> tuple[Float[Array, ""], Vector]:
        return total_effect(params, blocks), jax.jacfwd(total_effect)(params, blocks)

    effect, gradient = sum_over_blocks(with_gradient, (rows, other))
    size = rows.weight.sum()
    return effect / size, gradient / size


def peak(structure: Structure, rows: Rows[Array], points: Float[Array, " points"], params: Vector) -> Float[Array, ""]:
    """Return the mode of a table model's base."""
    return structure.truncated.peak(base_params(structure, _predictors_at(structure, rows, params)))[0]
