"""`solve`: choose the route by which a batch reaches its estimates."""

from dataclasses import replace

import numpy as np

from zkjax.errors import InputError, require_choice
from zkjax.likelihood.problem import Problem
from zkjax.likelihood.structure import INFLATE, MODIFY
from zkjax.runtime.batching import Progress
from zkjax.solvers.closed_masses import has_closed_masses
from zkjax.solvers.moments import solve_moments
from zkjax.solvers.restarts import try_other_starts
from zkjax.solvers.rounds import em_or_lbfgs, newton_on_all, newton_on_base
from zkjax.solvers.solution import Solution
from zkjax.solvers.tables import complete_conditional

MAXIMUM_LIKELIHOOD = ("auto", "newton", "em", "lbfgs")
METHODS = (*MAXIMUM_LIKELIHOOD, "moments", "conditional")

# EM and L-BFGS take about this many times Newton's steps, which makes a longer compilation pay sooner.
_STEPS_OVER_NEWTON = 16


def solve(problem: Problem, method: str = "auto", progress: Progress | None = None) -> Solution[np.ndarray]:
    """Return each dataset's estimates and status by one of `METHODS`."""
    check_method(problem, method)
    if method == "moments":
        return problem.run(solve_moments, progress=progress)
    if method == "conditional":
        return _conditional(problem, progress)
    return _maximum_likelihood(problem, method, progress)


def check_method(problem: Problem, method: str) -> None:
    """Raise `InputError` unless the method applies to this model and these data."""
    structure = problem.structure
    require_choice("method", method, METHODS)
    if method == "em" and structure.kind != INFLATE:
        raise InputError("EM needs a latent mixture, and a model with modify has none: use method='auto'")
    if method in MAXIMUM_LIKELIHOOD:
        return
    if not problem.is_exact_table:
        raise InputError(f"method={method!r} needs exact counts without covariates; for bins, see Table.recode")
    if method == "moments" and (len(structure.base_parts) > 1 or problem.points.any()):
        raise InputError("method='moments' needs a base with one parameter, and no mass other than at 0")
    if method == "conditional" and (problem.points < structure.truncated.lower).any():
        raise InputError("the base never produces these points, so method='conditional' is the same as 'auto'")


def _uses_closed_masses(problem: Problem, method: str) -> bool:
    """Return whether the search runs over the base alone."""
    return method == "auto" and has_closed_masses(problem.structure, problem.rows.is_binned)


def begins_unguarded(problem: Problem, method: str) -> bool:
    """Return whether the search begins with `solve_table_unguarded`."""
    return _uses_closed_masses(problem, method) and len(problem.structure.base_parts) == 1


def _maximum_likelihood(problem: Problem, method: str, progress: Progress | None) -> Solution[np.ndarray]:
    """Return the maximum-likelihood estimates."""
    if _uses_closed_masses(problem, method):
        return newton_on_base(problem, begins_unguarded(problem, method), progress)
    if method in ("auto", "newton"):
        solution = newton_on_all(problem, progress=progress)
    else:
        longer_job = replace(problem, workload=_STEPS_OVER_NEWTON * max(problem.workload, problem.datasets))
        iterate = em_or_lbfgs(longer_job, method, progress)
        # Newton's checks decide the status, and its step puts a vanishing mass exactly on its bound.
        solution = newton_on_all(problem, iterate.params)
        solution.steps[:] += iterate.steps.astype(np.int32)
    if problem.structure.is_inflated and not problem.is_exact_table:
        try_other_starts(problem, solution)
    return solution


def with_signed_masses(problem: Problem) -> Problem:
    """Return the table problem whose masses may be negative, so that its base sees only the counts off the points."""
    return replace(problem, structure=replace(problem.structure, kind=MODIFY))


def _conditional(problem: Problem, progress: Progress | None) -> Solution[np.ndarray]:
    """Return the base's estimates from the non-inflated counts alone, with the best masses for that base."""
    if not problem.structure.is_inflated:
        return _maximum_likelihood(problem, "auto", progress)
    conditional = _maximum_likelihood(with_signed_masses(problem), "auto", progress)
    return problem.run(complete_conditional, conditional)
