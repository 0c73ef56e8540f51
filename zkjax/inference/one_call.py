"""A small fit with its default covariance in one call, because waking XLA costs more than the arithmetic."""

from jax import Array

from zkjax.engine.information import covariance
from zkjax.engine.problem import Problem
from zkjax.engine.profile import sprint_table
from zkjax.engine.rows import Rows
from zkjax.engine.solution import Solution
from zkjax.engine.solving import FIRST_ROUND, starts_with_sprint
from zkjax.engine.status import is_ok
from zkjax.engine.structure import Structure
from zkjax.inference.fitted import Fitted


def _sprint_with_hessian(structure: Structure, rows: Rows, points: Array) -> tuple[Solution, Array]:
    found = sprint_table(structure, rows, points, FIRST_ROUND["newton"])
    return found, covariance(structure, "hessian", rows, points, found.params, found.on_boundary, None)


def fitted_with_hessian(problem: Problem, method: str) -> Fitted:
    """`Fitted.of` for one dataset. The Hessian of a summed normaliser is too slow to compile unasked."""
    if starts_with_sprint(problem, method) and not problem.structure.body.needs_normaliser:
        found, matrix = problem.summed(_sprint_with_hessian, ())
        if is_ok(found.status[0]):
            return Fitted(problem, found, method, memo={(covariance, "hessian"): matrix})
    return Fitted.of(problem, method)
