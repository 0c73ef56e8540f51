"""What an estimand sees of a model with random effects: each row's distribution over the population of groups."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from zkjax.data.rows import Rows
from zkjax.inference.predictions.over_groups import Change, Grid, over_groups
from zkjax.likelihood.coordinates import Vector
from zkjax.likelihood.structure import Structure

# In standard deviations: the grid's longest step, and how far it reaches beyond the peak of its integrand.
_LONGEST_STEP = 0.6
_REACH = 7.0
# On each side of 0. It keeps a wild estimate from holding up its block.
_MOST_NODES = 1000
# The power of the base's mean with which a quantity grows.
_GROWTH = {"mean": 1, "variance": 2}


def _grid_for(structure: Structure, which: str, rows: Rows[Array], params: Vector) -> Grid:
    """Return a grid that is fine enough at these parameters. A count y has a peak 1 / sqrt(y) wide in its log."""
    effects = structure.effects
    assert rows.effect_columns is not None
    covariance = effects.covariance(jnp.nan_to_num(lax.stop_gradient(params[structure.fixed.size :])))
    loadings = np.equal.outer(effects.shifted_parts, effects.parts)[:, :, None] * rows.effect_columns[None]
    variances = jnp.einsum("ajr,jk,akr->ar", loadings, covariance, loadings)
    spread = jnp.sqrt(jnp.maximum(variances.max(1), 0))
    is_base = np.equal(effects.shifted_parts, 0)
    sharpness = jnp.where(is_base, jnp.sqrt(jnp.maximum(rows.count.max(), 0) + 4), 1)
    width = _REACH + _GROWTH.get(which, 0) * spread * is_base
    step = jnp.maximum(_LONGEST_STEP / jnp.maximum(1, spread * sharpness), width / _MOST_NODES)
    return Grid(step, jnp.ceil(width / step).astype(int))


def population_quantity(
    structure: Structure, which: str, rows: Rows[Array], points: Float[Array, " points"], params: Vector
) -> Float[Array, " rows"]:
    """Return `rowwise.quantity` of each row's distribution, averaged over the random effects."""
    grid = _grid_for(structure, which, rows, params)
    (values,) = over_groups(structure, which, Change.NONE, False, rows, points, params, None, None, grid)
    return values
