"""The inverse observed information at an exact table's maximum, without a system of equations in the masses.

The base's estimate is uncorrelated with the shares P_k of the inflated points, and pi_k = P_k - e_k, where e_k is
the base's part. With R = 1 - sum of P_k, the delta method gives the masses, for a fixed base, the covariance

    (diag P - pi pi' + e e' / R) / n.

The base adds its own, the inverse of the profile information, through the slopes of the masses.
"""

import jax
import jax.numpy as jnp
from jax import Array

from zkjax.distributions.fusion import once
from zkjax.engine.coordinates import Coordinates
from zkjax.engine.linear import matmul, total
from zkjax.engine.newton import inverse_of
from zkjax.engine.profile import Profile
from zkjax.engine.rows import Rows
from zkjax.engine.structure import Structure


def _by_autodiff(table: Profile, x: Array, inflated: Array) -> tuple[Array, Array]:
    def loglik(x: Array) -> tuple[Array, Array]:
        split = table.split(x, inflated, derive=False)
        return split.value, split.masses

    hessian, slopes = jax.jacfwd(jax.grad(loglik, has_aux=True))(x)
    return -hessian, slopes.T


def _by_hand(table: Profile, x: Array, inflated: Array) -> tuple[Array, Array]:
    split = table.split(x, inflated)
    return table.evaluation(split).information, table.mass_slopes(split)


PROFILE_DERIVATIVES = {"hessian": _by_autodiff, "louis": _by_hand}
"""Each gives the profile information, and the masses' slopes in each base parameter."""


def table_covariance(structure: Structure, method: str, rows: Rows, points: Array, params: Array, held: Array) -> Array:
    coordinates, table = Coordinates.unscaled(structure), Profile(structure, rows, points)
    count, seen = len(structure.base_parts), table.seen
    inflated, frequencies = ~held[count:], jnp.hstack(table.frequencies)
    information, slopes = PROFILE_DERIVATIVES[method](table, coordinates.working(params)[:count], inflated)
    moves = jnp.hstack([jnp.eye(count), slopes])
    of_base = matmul(moves.T, matmul(once(inverse_of(information, ~held[:count])), moves))
    shares = jnp.pad(jnp.where(inflated, frequencies, 0) / seen.size, (count, 0))
    masses = jnp.pad(params[count:], (count, 0))
    elsewhere = (seen.others + total(jnp.where(inflated, 0, frequencies))) / seen.size
    of_shares = jnp.eye(structure.size) * shares[None] - jnp.outer(masses, masses)
    of_shares += jnp.outer(shares - masses, shares - masses) / elsewhere
    return coordinates.natural_covariance(of_base + of_shares / seen.size, params)
