"""The method of moments, for a one-parameter base with at most a mass at 0.

E Y^2 / E Y does not depend on that mass, so it gives the base's parameter; the mean then gives the mass.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from zkjax.distributions.mixture import Mixture
from zkjax.engine.cells import cells_of
from zkjax.engine.likelihood import row_loglik, weighted_sum
from zkjax.engine.newton import Maximum
from zkjax.engine.rows import Rows
from zkjax.engine.solution import Solution, solution
from zkjax.engine.starts import base_start, overview
from zkjax.engine.status import CONVERGED, MAX_STEPS, NO_FINITE_MLE
from zkjax.engine.structure import INFLATE, Structure

_BRACKET = 16.0
_BISECTIONS = 56


def solve_moments(structure: Structure, rows: Rows, points: Array) -> Solution:
    seen, link = overview(structure, rows, points), structure.link(0)
    first, second = (rows.weight @ rows.count**power / seen.size for power in (1, 2))

    def base(eta: Array) -> Mixture:
        return Mixture(structure.body, points[:0], (link.inverse(eta),), jnp.zeros((0, 2)), jnp.ones(2))

    def excess(eta: Array) -> Array:
        """Of the two equations: the base's mean alone, and the ratio."""
        mean, variance = base(eta).base_moments()
        return jnp.where(jnp.arange(2) == 0, mean / first, (variance / mean + mean) * first / second) - 1

    def bisect(_: Any, state: Any) -> Any:
        low, width, residual = state
        error = excess(low + width / 2)
        return jnp.where(error < 0, low + width / 2, low), width / 2, jnp.where(error < 0, error, residual)

    lowest = jnp.full(2, base_start(structure, seen)[0] - _BRACKET)
    roots, _, residual = lax.fori_loop(0, _BISECTIONS, bisect, (lowest, 2 * _BRACKET, jnp.full(2, -jnp.inf)))
    fitted = base(roots)
    mass = 1 - first / fitted.base_moments()[0][1]
    # Where the equations give `inflate` a negative mass, it is set to 0 and the mean alone is matched.
    plain = jnp.array(not len(points)) | ((structure.kind == INFLATE) & (mass < 0))
    eta, residual = jnp.where(plain, roots[0], roots[1]), jnp.where(plain, residual[0], residual[1])
    masses = jnp.where(plain, 0, mass)[None][: len(points)]
    feasible = plain | (mass + (1 - mass) * jnp.exp(fitted.logpmf(jnp.zeros(2)))[1] >= 0)
    solved = feasible & (residual > -1e-9) & (eta < lowest[0] + 2 * _BRACKET - 1e-3)
    status = jnp.where(seen.status != MAX_STEPS, seen.status, jnp.where(solved, CONVERGED, NO_FINITE_MLE))
    value = weighted_sum(rows.weight, row_loglik(structure, cells_of(structure, rows), points, [eta[None], masses]))
    found = Maximum(eta, jnp.where(status == CONVERGED, value, jnp.nan), status, jnp.array(_BISECTIONS), jnp.zeros(()))
    return solution(jnp.append(link.inverse(eta), masses), jnp.append(False, jnp.full(len(points), plain)), found)
