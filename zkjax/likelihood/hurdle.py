"""The map between a table's two forms of `modify`: signed masses pi_k, and a hurdle's masses P(Y = k)."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from zkjax.data.rows import Rows
from zkjax.distributions.mixture import Mixture
from zkjax.likelihood.coordinates import Coordinates, Vector
from zkjax.likelihood.predictors import mixture_at
from zkjax.likelihood.structure import Structure


def _table_mixture(structure: Structure, points: Float[Array, " points"], params: Vector) -> Mixture:
    """Return the distribution of a model without covariates."""
    x = Coordinates.unscaled(structure).working(params)
    return mixture_at(structure, points, [x[where] for where in structure.slices])


def signed_from_hurdle(structure: Structure, points: Float[Array, " points"], params: Vector) -> Vector:
    """Return the parameters with each P(Y = k) replaced by pi_k."""
    masses = _table_mixture(structure.as_hurdle(), points, params).masses[:, 0]
    return jnp.concatenate([params[: structure.mass_parts.start], masses])


def hurdle_from_signed(structure: Structure, points: Float[Array, " points"], params: Vector) -> Vector:
    """Return the parameters with each pi_k replaced by P(Y = k)."""
    probabilities = _table_mixture(structure, points, params).at_points()[:, 0]
    return jnp.concatenate([params[: structure.mass_parts.start], jnp.maximum(probabilities, 0)])


def hurdle_params(structure: Structure, rows: Rows[Array], points: Float[Array, " points"], params: Vector) -> Vector:
    """Return `hurdle_from_signed`, as a kernel that `Problem.run` can call."""
    return hurdle_from_signed(structure, points, params)
