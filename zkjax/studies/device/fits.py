"""The first search for one dataset's maximum, inside a replicate's kernel. It settles all but the hard datasets."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from zkjax.data.rows import Rows
from zkjax.likelihood.coordinates import Vector
from zkjax.likelihood.structure import Structure
from zkjax.solvers.closed_masses import has_closed_masses
from zkjax.solvers.rivals.exploring import may_have_rivals
from zkjax.solvers.rounds import FIRST_ROUND_STEPS
from zkjax.solvers.search import FROM_DATA, search_by_newton
from zkjax.solvers.solution import Solution
from zkjax.solvers.status import RUNNING, is_ok
from zkjax.solvers.tables import solve_table, solve_table_unguarded

SOLVERS = ("auto", "newton")
# Lanes wait for their slowest search, so one that takes longer is left to the host.
_MOST_STEPS = 26


def has_closed_form(structure: Structure, method: str) -> bool:
    """Return whether the search runs over the base alone."""
    return method == "auto" and has_closed_masses(structure, binned=False)


def first_search(
    structure: Structure, method: str, rows: Rows[Array], points: Float[Array, " points"], with_loglik: bool
) -> tuple[Solution[Array], Bool[Array, ""]]:
    """Return a solution by one of `SOLVERS`, and whether it is the one that `solvers.routes.solve` would end with."""
    if not has_closed_form(structure, method):
        start = jnp.full(structure.size, FROM_DATA)
        nothing_held = jnp.zeros(structure.size, bool)
        solution, _ = search_by_newton(structure, False, rows, points, start, nothing_held, None, None, _MOST_STEPS)
    elif len(structure.base_parts) == 1:
        solution = solve_table_unguarded(structure, rows, points, FIRST_ROUND_STEPS["newton"], with_loglik)
    else:
        solution = solve_table(structure, rows, points, _MOST_STEPS)
    is_settled = solution.status != RUNNING
    if structure.is_inflated and not structure.is_table:
        is_settled &= ~may_have_rivals(solution)
    return solution, is_settled


def estimates_of(solution: Solution[Array]) -> Vector:
    """Return the estimates, which are NaN if the fit failed."""
    return jnp.where(is_ok(solution.status), solution.params, jnp.nan)
