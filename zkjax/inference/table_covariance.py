"""The inverse observed information at an exact table's maximum, without a system of equations in the masses.

The base's estimate is uncorrelated with the shares P_k of the inflated points, and pi_k = P_k - e_k, where e_k is
the base's part. With R = 1 - sum of P_k, the delta method gives the masses, for a fixed base, the covariance

    (diag P - pi pi' + e e' / R) / n.

The base adds its own, the inverse of the profile information, through the slopes of the masses.
"""

import jax
import jax.numpy as jnp
from jax import Array

from zkjax.data.rows import Rows
from zkjax.likelihood.coordinates import Coordinates
from zkjax.likelihood.structure import Structure
from zkjax.runtime.hints import compute_once
from zkjax.runtime.linear import definite_inverse, matmul, total
from zkjax.solvers.closed_masses import ConcentratedLikelihood


def _by_autodiff(table: ConcentratedLikelihood, x: Array, inflated: Array) -> tuple[Array, Array]:
    def loglik(x: Array) -> tuple[Array, Array]:
        split = table.split(x, inflated, derive=False)
        return split.value, split.masses

    hessian, slopes = jax.jacfwd(jax.grad(loglik, has_aux=True))(x)
    return -hessian, slopes.T


def _by_hand(table: ConcentratedLikelihood, x: Array, inflated: Array) -> tuple[Array, Array]:
    split = table.split(x, inflated)
    return table.evaluation(split).information, table.mass_slopes(split)


PROFILE_DERIVATIVES = {"hessian": _by_autodiff, "louis": _by_hand}
"""Each gives the profile information, and the masses' slopes in each base parameter."""


def table_covariance(structure: Structure, method: str, rows: Rows, points: Array, params: Array, held: Array) -> Array:
    coordinates, table = Coordinates.unscaled(structure), ConcentratedLikelihood(structure, rows, points)
    count, seen = len(structure.base_parts), table.overview
    inflated, frequencies = ~held[count:], jnp.hstack(table.frequencies)
    information, slopes = PROFILE_DERIVATIVES[method](table, coordinates.working(params)[:count], inflated)
    moves = jnp.hstack([jnp.eye(count), slopes])
    of_base = matmul(moves.T, matmul(compute_once(definite_inverse(information, ~held[:count])), moves))
    shares = jnp.pad(jnp.where(inflated, frequencies, 0) / seen.n, (count, 0))
    masses = jnp.pad(params[count:], (count, 0))
    elsewhere = (seen.others + total(jnp.where(inflated, 0, frequencies))) / seen.n
    of_shares = jnp.eye(structure.size) * shares[None] - jnp.outer(masses, masses)
    of_shares += jnp.outer(shares - masses, shares - masses) / elsewhere
    return coordinates.natural_covariance(of_base + of_shares / seen.n, params)
