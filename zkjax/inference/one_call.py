"""A small fit with its default covariance in one call, because waking XLA costs more than the arithmetic."""

from jax import Array

from zkjax.data.rows import Rows
from zkjax.inference.covariance_kernels import covariance_kernel
from zkjax.inference.fitted import Fitted
from zkjax.likelihood.problem import Problem
from zkjax.likelihood.structure import Structure
from zkjax.solvers.rounds import FIRST_ROUND_STEPS
from zkjax.solvers.routes import begins_unguarded
from zkjax.solvers.solution import Solution
from zkjax.solvers.status import is_ok
from zkjax.solvers.tables import solve_table_unguarded


def _sprint_with_hessian(structure: Structure, rows: Rows, points: Array) -> tuple[Solution, Array]:
    found = solve_table_unguarded(structure, rows, points, FIRST_ROUND_STEPS["newton"])
    return found, covariance_kernel(structure, "hessian", rows, points, found.params, found.on_boundary, None)


def fitted_with_hessian(problem: Problem, method: str) -> Fitted:
    """`Fitted.of` for one dataset. The Hessian of a summed normaliser is too slow to compile unasked."""
    if begins_unguarded(problem, method) and not problem.structure.truncated.needs_normaliser:
        found, matrix = problem.run(_sprint_with_hessian, ())
        if is_ok(found.status[0]):
            return Fitted(problem, found, method, memo={(covariance_kernel, "hessian"): matrix})
    return Fitted.of(problem, method)
