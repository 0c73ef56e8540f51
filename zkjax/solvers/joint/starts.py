"""What the rows' normal scores say about the correlations, before any search."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from zkjax.distributions.copula.normal import log_density
from zkjax.likelihood.coordinates import Vector
from zkjax.likelihood.joint.loglik import JointPoints, latents
from zkjax.likelihood.joint.problem import Grids
from zkjax.likelihood.joint.structure import JointRows, JointStructure
from zkjax.runtime.blocks import sum_over_blocks
from zkjax.runtime.hints import compute_once
from zkjax.runtime.linear import diagonal
from zkjax.runtime.sums import gram

_HIGHEST_START = 0.95
# Where the product of two counts' shortfalls of variance reaches 1, the log-likelihood of independent counts turns
# convex at a correlation of 0. Samples scatter around that, so the threshold is lower.
_LEAST_BIMODAL_SHORTFALL = 0.2

_ByRow = Float[Array, " rows"]


def _latent_moments(log_probability: _ByRow, lower: _ByRow, upper: _ByRow) -> tuple[_ByRow, _ByRow]:
    """Return the mean and the mean square of a standard normal within each row's interval."""
    at_lower = jnp.exp(log_density(lower) - log_probability)
    at_upper = jnp.exp(log_density(upper) - log_probability)
    # The differences cancel in a narrow interval.
    mean = jnp.clip(jnp.nan_to_num(at_lower - at_upper), lower, upper)
    square = 1 + jnp.nan_to_num(lower * at_lower) - jnp.nan_to_num(upper * at_upper)
    return mean, jnp.clip(square, mean**2, mean**2 + 1)


def first_correlations(
    structure: JointStructure, grids: Grids, rows: JointRows[Array], points: JointPoints, x: Vector
) -> tuple[Float[Array, " pairs"], Bool[Array, " pairs"]]:
    """Return a start for each correlation as Fisher's z, and whether it may have a maximum of either sign.

    The start is the correlation of the rows' mean normal scores, which coarse counts have weakened. Two maxima arise
    where both counts vary less than their margins say, since a correlation of either sign then fits better than none.
    """

    def sums(block: JointRows[Array]) -> tuple[Float[Array, "responses responses"], Float[Array, " responses"]]:
        moments = [_latent_moments(*own.value) for own in latents(structure, grids, block, points, x, derive=False)]
        means, squares = (jnp.where(block.weight[None] > 0, jnp.stack(each), 0) for each in zip(*moments))
        scores = compute_once(means)
        return gram(scores, scores, block.weight), (squares * block.weight[None]).sum(1)

    products, squares = (total / rows.weight.sum() for total in sum_over_blocks(sums, rows))
    variances = diagonal(products)
    scales = jnp.sqrt(variances * jnp.minimum(variances, 1))
    j, k = np.array(structure.pairs).T
    rho = jnp.clip(jnp.nan_to_num(products[j, k] / (scales[j] * scales[k])), -_HIGHEST_START, _HIGHEST_START)
    fisher_z = (jnp.log1p(rho) - jnp.log1p(-rho)) / 2
    # A normal score has a mean square of 1 where its margin fits.
    shortfalls = jnp.maximum(1 - squares, 0) / variances
    may_be_bimodal = shortfalls[j] * shortfalls[k] > _LEAST_BIMODAL_SHORTFALL
    return fisher_z, may_be_bimodal
