"""The inverse observed information at an exact table's maximum, without a system of equations in the masses.

The base's estimate is uncorrelated with the shares P_k of the inflated points, and pi_k = P_k - e_k, where e_k is
the base's part. With R = 1 - sum of P_k, the delta method gives the masses, for a fixed base, the covariance

    (diag P - pi pi' + e e' / R) / n.

The base adds its own, the inverse of the concentrated likelihood's information, through the slopes of the masses.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from zkjax.data.rows import Rows
from zkjax.distributions.second_order import second_order
from zkjax.likelihood.coordinates import Coordinates, Matrix, Vector
from zkjax.likelihood.structure import Structure
from zkjax.runtime.hints import compute_once
from zkjax.runtime.linear import definite_inverse, matmul, total
from zkjax.solvers.closed_masses import BaseVector, ConcentratedLikelihood

TABLE_METHODS = ("hessian", "louis")
"""The standard-error methods that have this closed form."""


class _BaseDerivatives(NamedTuple):
    """Derivatives in the base's working parameters, with the masses at their best."""

    information: Float[Array, "base_parameters base_parameters"]
    mass_slopes: Float[Array, "base_parameters points"]


def _by_autodiff(
    likelihood: ConcentratedLikelihood, x: BaseVector, inflated: Bool[Array, " points"]
) -> _BaseDerivatives:
    """Return the derivatives for "hessian", by differentiating the concentrated log-likelihood twice."""

    def loglik_and_masses(*coordinates: Float[Array, ""]) -> list[Array]:
        split = likelihood.split(jnp.stack(coordinates), inflated, derive=False)
        return [split.value, split.masses]

    loglik, masses = second_order(loglik_and_masses, list(x))
    parts = range(len(x))
    information = jnp.array([[-loglik.hessian[min(i, j), max(i, j)] for j in parts] for i in parts])
    return _BaseDerivatives(information, jnp.stack(masses.score))


def _by_hand(likelihood: ConcentratedLikelihood, x: BaseVector, inflated: Bool[Array, " points"]) -> _BaseDerivatives:
    """Return the derivatives for "louis", from their formulas."""
    split = likelihood.split(x, inflated)
    return _BaseDerivatives(likelihood.evaluation(split).information, likelihood.mass_slopes(split))


def table_covariance(
    structure: Structure,
    method: str,
    rows: Rows[Array],
    points: Float[Array, " points"],
    params: Vector,
    held: Bool[Array, " parameters"],
) -> Matrix:
    """Return the covariance at the maximum `params`, with the `held` parameters fixed, by one of `TABLE_METHODS`."""
    coordinates = Coordinates.unscaled(structure)
    likelihood = ConcentratedLikelihood(structure, rows, points)
    base_size = len(structure.base_parts)
    n = likelihood.overview.n
    inflated = ~held[base_size:]
    frequencies = jnp.hstack(likelihood.frequencies)

    derive = _by_autodiff if method == "hessian" else _by_hand
    information, mass_slopes = derive(likelihood, coordinates.working(params)[:base_size], inflated)
    slopes = jnp.hstack([jnp.eye(base_size), mass_slopes])
    base_covariance = compute_once(definite_inverse(information, ~held[:base_size]))
    from_base = matmul(slopes.T, matmul(base_covariance, slopes))

    # P, pi and R of the formula. The vectors have zeros in the places of the base's parameters.
    shares = jnp.pad(jnp.where(inflated, frequencies, 0) / n, (base_size, 0))
    masses = jnp.pad(params[base_size:], (base_size, 0))
    other_share = (likelihood.overview.others + total(jnp.where(inflated, 0, frequencies))) / n
    from_shares = jnp.eye(structure.size) * shares[None] - jnp.outer(masses, masses)
    from_shares += jnp.outer(shares - masses, shares - masses) / other_share
    return coordinates.natural_covariance(from_base + from_shares / n, params)
