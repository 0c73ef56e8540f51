"""A small fit with its default covariance in one call, because calling a kernel costs more than its arithmetic."""

from functools import partial

from jax import Array
from jaxtyping import Float

from zkjax.data.rows import Rows
from zkjax.inference.covariance import remember_covariance
from zkjax.inference.covariance_kernels import covariance_kernel
from zkjax.inference.fitted import Fitted
from zkjax.inference.reruns import Estimates, Rerun
from zkjax.likelihood.coordinates import Matrix
from zkjax.likelihood.problem import Problem
from zkjax.likelihood.structure import Structure
from zkjax.runtime.choice import Watch
from zkjax.solvers.rounds import FIRST_ROUND_STEPS
from zkjax.solvers.routes import begins_unguarded
from zkjax.solvers.solution import Solution
from zkjax.solvers.status import is_ok
from zkjax.solvers.tables import solve_table_unguarded


def _solve_with_covariance(
    structure: Structure, rows: Rows[Array], points: Float[Array, " points"]
) -> tuple[Solution[Array], Matrix]:
    """Return `solve_table_unguarded`, and the covariance from the Hessian at its end."""
    solution = solve_table_unguarded(structure, rows, points, FIRST_ROUND_STEPS["newton"])
    covariance = covariance_kernel(structure, "hessian", rows, points, solution.params, solution.on_boundary, None)
    return solution, covariance


def _estimates(problem: Problem) -> Estimates:
    """Return the estimates of `_solve_with_covariance`."""
    solution, _ = problem.run(_solve_with_covariance)
    return solution.params


def fitted_with_hessian(problem: Problem, method: str) -> Fitted:
    """Return `Fitted.of` for one dataset, with its default covariance at hand where that is cheap.

    The Hessian of a summed normaliser is too slow to compile unasked.
    """
    if begins_unguarded(problem, method) and not problem.structure.truncated.needs_normaliser:
        with Watch() as watch:
            solution, covariance = problem.run(_solve_with_covariance)
        if is_ok(solution.status[0]):
            rerun = Rerun.of(partial(_estimates, problem), 1, watch)
            fitted = Fitted(problem, solution, method, rerun=rerun)
            remember_covariance(fitted, "hessian", covariance)
            return fitted
    return Fitted.of(problem, method)
