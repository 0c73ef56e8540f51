"""Kernels for what a model says about each row: probabilities, moments and draws."""

from dataclasses import replace
from enum import IntEnum

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from zkjax import limits
from zkjax.data.rows import Rows
from zkjax.distributions.mixture import Hurdle, Mixture
from zkjax.distributions.sampling import invert
from zkjax.likelihood.cells import cells_of, holds
from zkjax.likelihood.coordinates import Coordinates, Vector
from zkjax.likelihood.loglik import base_terms, row_loglik
from zkjax.likelihood.predictors import HIGHEST_LOGIT, Predictors, Trials, base_params, mass_shares, predictors
from zkjax.likelihood.structure import HURDLE, Structure
from zkjax.runtime.blocks import map_over_blocks

# Below this predictor a parameter rounds to 0, where the base has no log-pmf.
_LOWEST_PREDICTOR = -700.0
# A row whose masses leave less than this to the base can be drawn, whatever the base is.
_NEGLIGIBLE_WEIGHT = 1e-12


class NoDraw(IntEnum):
    """What stands in place of a count that cannot be drawn."""

    FAILED = -1
    OVERFLOW = -2
    TOO_LARGE = -3


def predictors_at(structure: Structure, rows: Rows[Array], params: Vector) -> Predictors:
    """Return the predictors at these natural parameters."""
    return predictors(structure, rows, Coordinates.unscaled(structure).working(params))


def _short_of_rounding(structure: Structure, eta: Predictors) -> Predictors:
    """Return the predictors, held back from where a probability would round to 1, or a parameter to 0."""
    eta = list(eta)
    for part, parameter in enumerate(structure.base.parameters):
        if structure.widths[part] and parameter.range != "real":
            highest = HIGHEST_LOGIT if parameter.range == "unit" else None
            eta[part] = jnp.clip(eta[part], _LOWEST_PREDICTOR, highest)
    return eta


def distribution(
    structure: Structure, points: Float[Array, " points"], eta: Predictors, is_hurdle: bool, trials: Trials = None
) -> Mixture:
    """Return the distribution of each row, with the base conditioned on missing the points if `is_hurdle`."""
    masses, base_share = mass_shares(structure, eta)
    params = base_params(structure, _short_of_rounding(structure, eta), trials)
    params = tuple(jnp.broadcast_to(param, base_share.shape) for param in params)
    form = Hurdle if is_hurdle else Mixture
    return form(structure.truncated, points, params, masses, base_share)


def _draw(mixture: Mixture, uniforms: Float[Array, " rows"], steady: bool) -> Float[Array, " rows"]:
    """Return the count that each uniform number falls on, or a `NoDraw`."""
    truncated = mixture.truncated
    in_range = [parameter.admits(value) for parameter, value in zip(truncated.base.parameters, mixture.params)]
    overflows = ~jnp.array(in_range).all(0)
    moments = truncated.base.moments(*mixture.params)
    centre = truncated.peak(mixture.params) if moments is None else truncated.clip(moments[0])
    is_too_large = jnp.isfinite(centre) & (centre > limits.COUNT) & (mixture.base_weight > _NEGLIGIBLE_WEIGHT)
    has_no_pmf = jnp.isnan(mixture.at_points()).any(0) | jnp.isnan(mixture.normaliser)
    # A NaN ends a row's search at once.
    counts = invert(mixture, jnp.where(overflows | is_too_large, jnp.nan, uniforms), steady)
    counts = jnp.where(has_no_pmf, NoDraw.FAILED.value, counts)
    counts = jnp.where(is_too_large | (counts > limits.COUNT), NoDraw.TOO_LARGE.value, counts)
    return jnp.where(overflows, NoDraw.OVERFLOW.value, counts)


def _posterior(
    structure: Structure, rows: Rows[Array], points: Float[Array, " points"], eta: Predictors
) -> Float[Array, "points rows"]:
    """Return the probability that each row's count came from each mass."""
    masses, base_share = mass_shares(structure, eta)
    log_base = base_terms(structure, cells_of(structure, rows), points, eta, derive=False).value
    masses_at_count = jnp.where(holds(rows, points), masses, 0)
    probability = masses_at_count.sum(0) + base_share * jnp.exp(log_base)
    return masses_at_count / jnp.where(masses_at_count.sum(0) > 0, probability, 1)[None]


def _of_distribution(mixture: Mixture, which: str, rows: Rows[Array]) -> Float[Array, "... #rows"]:
    """Return a moment of each row's distribution, or one of its functions at the row's count or bin."""
    argument = rows.count
    match which:
        case "mean":
            return mixture.moments()[0]
        case "variance":
            return mixture.moments()[1]
        case "base_mean":
            return mixture.base_moments()[0]
        case "positive_mean":
            return mixture.moments()[0] / mixture.above_zero()
        case "pmf" if rows.is_binned:
            return mixture.between(rows.count, rows.upper_ends)
        case "log_split":
            return mixture.log_split(rows.count, rows.upper_ends)
        case "pmf":
            return mixture.pmf(argument)
        case "cdf":
            return mixture.cdf(argument)
        case "sf":
            return mixture.sf(argument)
        case "quantile":
            return mixture.quantile(argument)
        case "draw" | "steady_draw":
            return _draw(mixture, argument, steady=which == "steady_draw")
    raise ValueError(f"unknown quantity {which!r}")


def quantity_at(
    structure: Structure, which: str, rows: Rows[Array], points: Float[Array, " points"], eta: Predictors
) -> Float[Array, "... rows"]:
    """Return `quantity` for one block of rows, given their predictors."""
    if which == "loglik":
        value = row_loglik(structure, cells_of(structure, rows), points, eta)
    elif which == "masses":
        value = mass_shares(structure, eta)[0]
    elif which == "posterior":
        value = _posterior(structure, rows, points, eta)
    else:
        is_hurdle = structure.kind == HURDLE and which != "base_mean"
        if which not in ("draw", "steady_draw"):
            structure = replace(structure, truncated=structure.likelihood_base)
        value = _of_distribution(distribution(structure, points, eta, is_hurdle, rows.trials), which, rows)
    return jnp.broadcast_to(value, (*value.shape[:-1], rows.length))


def quantity(
    structure: Structure, which: str, rows: Rows[Array], points: Float[Array, " points"], params: Vector
) -> Float[Array, "... rows"]:
    """Return one thing that the model says about each row.

    | `which` | Gives |
    |---|---|
    | "mean", "variance", "base_mean", "positive_mean" | A moment |
    | "loglik", "pmf", "cdf", "sf" | A function of the count in `rows.count` |
    | "log_split" | Three by rows: the log-probabilities of lying below the count or bin, in it, and above it |
    | "quantile", "draw" | The count for the probability, or the uniform number, in `rows.count`; or a `NoDraw` |
    | "steady_draw" | A draw that is the same on every device |
    | "masses", "posterior" | Points by rows: each mass, or the probability that the count came from it |
    """

    def in_block(block: Rows[Array]) -> Float[Array, "... _rows"]:
        return quantity_at(structure, which, block, points, predictors_at(structure, block, params))

    return map_over_blocks(in_block, rows)


def peak(structure: Structure, rows: Rows[Array], points: Float[Array, " points"], params: Vector) -> Float[Array, ""]:
    """Return the mode of a table model's base."""
    return structure.truncated.peak(base_params(structure, predictors_at(structure, rows, params)))[0]
