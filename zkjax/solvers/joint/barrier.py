"""A term that keeps a matrix of correlations positive definite. Each pair's likelihood alone would not."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from zkjax.likelihood.coordinates import Vector
from zkjax.likelihood.joint.structure import JointStructure
from zkjax.likelihood.louis import Evaluation
from zkjax.runtime.linear import diagonal, factor


def barrier(structure: JointStructure, strength: Float[Array, ""], x: Vector) -> Evaluation:
    """Return `strength` times the log-determinant of the matrix, with its derivatives; nothing at a strength of 0."""
    rho = jnp.where(strength > 0, jnp.tanh(x[structure.correlations]), 0)
    numbers = structure.pair_number
    factored = factor(jnp.where(numbers < 0, 1, rho[np.maximum(numbers, 0)]))
    value = jnp.where(factored.pivot > 0, -2 * jnp.log(diagonal(factored.inverse_root)).sum(), -jnp.inf)

    inverse = factored.inverse()
    j, k = np.array(structure.pairs).T
    slope = 1 - rho * rho
    gradient = 2 * inverse[j, k] * slope
    in_rho = 2 * (inverse[j][:, j] * inverse[k][:, k] + inverse[j][:, k] * inverse[k][:, j])
    information = in_rho * jnp.outer(slope, slope) + np.eye(len(j)) * (2 * rho * gradient)[None]
    of_margins = (structure.correlations.start, 0)
    return Evaluation(
        strength * value, strength * jnp.pad(gradient, of_margins), strength * jnp.pad(information, of_margins)
    )
