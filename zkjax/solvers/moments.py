"""The method of moments, for a one-parameter base with at most a mass at 0.

E Y^2 / E Y does not depend on that mass, so it gives the base's parameter; the mean then gives the mass. Without
a mass, the mean alone gives the parameter. Both equations are solved side by side, as a vector of two.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from zkjax.data.rows import Rows
from zkjax.distributions.mixture import Mixture
from zkjax.likelihood.cells import cells_of
from zkjax.likelihood.loglik import row_loglik, weighted_sum
from zkjax.likelihood.structure import INFLATE, Structure
from zkjax.solvers.overview import overview_of
from zkjax.solvers.solution import Maximum, Solution, solution_at
from zkjax.solvers.starts import base_start
from zkjax.solvers.status import CONVERGED, NO_FINITE_MLE, RUNNING

_Pair = Float[Array, " 2"]
_BY_MEAN, _BY_RATIO = 0, 1
# The roots are sought this far on each side of the start, on the link's scale.
_BRACKET = 16.0
_BISECTIONS = 56


def _bisect(excess: Callable[[_Pair], _Pair], lowest: _Pair) -> tuple[_Pair, _Pair]:
    """Return the largest points found at which a rising function is negative, and its values there."""

    def halve(_: Array, state: tuple[_Pair, Array, _Pair]) -> tuple[_Pair, Array, _Pair]:
        low, width, residual = state
        middle = low + width / 2
        value = excess(middle)
        return jnp.where(value < 0, middle, low), width / 2, jnp.where(value < 0, value, residual)

    roots, _, residuals = lax.fori_loop(0, _BISECTIONS, halve, (lowest, 2 * _BRACKET, jnp.full(2, -jnp.inf)))
    return roots, residuals


def solve_moments(structure: Structure, rows: Rows[Array], points: Float[Array, " points"]) -> Solution[Array]:
    """Return the moment estimates. The status is `NO_FINITE_MLE` if the equations have no admissible solution."""
    overview = overview_of(structure, rows, points)
    link = structure.link(0)
    sample_mean, mean_square = (rows.weight @ rows.count**power / overview.n for power in (1, 2))

    def base_at(eta: _Pair) -> Mixture:
        return Mixture(structure.truncated, points[:0], (link.inverse(eta),), jnp.zeros((0, 2)), jnp.ones(2))

    def relative_excess(eta: _Pair) -> _Pair:
        mean, variance = base_at(eta).base_moments()
        of_mean = mean / sample_mean
        of_ratio = (variance / mean + mean) * sample_mean / mean_square
        return jnp.where(jnp.arange(2) == _BY_MEAN, of_mean, of_ratio) - 1

    lowest = jnp.full(2, base_start(structure, overview)[0] - _BRACKET)
    roots, residuals = _bisect(relative_excess, lowest)
    base = base_at(roots)
    mass = 1 - sample_mean / base.base_moments()[0][_BY_RATIO]

    # Where the equations give `inflate` a negative mass, it is set to 0 and the mean alone is matched.
    no_mass = jnp.array(not len(points)) | ((structure.kind == INFLATE) & (mass < 0))
    eta = jnp.where(no_mass, roots[_BY_MEAN], roots[_BY_RATIO])
    residual = jnp.where(no_mass, residuals[_BY_MEAN], residuals[_BY_RATIO])
    masses = jnp.where(no_mass, 0, mass)[None][: len(points)]

    chance_of_zero = mass + (1 - mass) * jnp.exp(base.logpmf(jnp.zeros(2)))[_BY_RATIO]
    is_root = (residual > -1e-9) & (eta < lowest[0] + 2 * _BRACKET - 1e-3)
    solved = (no_mass | (chance_of_zero >= 0)) & is_root
    status = jnp.where(overview.status != RUNNING, overview.status, jnp.where(solved, CONVERGED, NO_FINITE_MLE))
    loglik = weighted_sum(rows.weight, row_loglik(structure, cells_of(structure, rows), points, [eta[None], masses]))
    value = jnp.where(status == CONVERGED, loglik, jnp.nan)
    maximum = Maximum(eta[None], value, status, jnp.array(_BISECTIONS), jnp.zeros(()))
    on_boundary = jnp.append(False, jnp.full(len(points), no_mass))
    return solution_at(maximum, jnp.append(link.inverse(eta), masses), on_boundary)
