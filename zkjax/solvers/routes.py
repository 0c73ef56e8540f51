"""`solve`: choose the route by which a batch reaches its estimates."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from zkjax.errors import InputError, require_choice
from zkjax.likelihood.prior import log_prior
from zkjax.likelihood.problem import Problem
from zkjax.likelihood.structure import INFLATE, MODIFY
from zkjax.runtime.batching import Progress
from zkjax.solvers.closed_masses import has_closed_masses
from zkjax.solvers.moments import solve_moments
from zkjax.solvers.rivals.exploring import explore, is_doubtful
from zkjax.solvers.rounds import em_or_lbfgs, newton_on_all, newton_on_base, overwrite
from zkjax.solvers.solution import Solution
from zkjax.solvers.tables import complete_conditional

MAXIMUM_LIKELIHOOD = ("auto", "newton", "em", "lbfgs")
METHODS = (*MAXIMUM_LIKELIHOOD, "moments", "conditional")

# EM and L-BFGS take about this many times Newton's steps, which makes a longer compilation pay sooner.
_STEPS_OVER_NEWTON = 16


# The searches to plan for if a mass has covariates: on average in a batch, and for one hard fit.
_SEARCHES_PER_DATASET = 8
_SEARCHES_OF_A_SINGLE_FIT = 32
_LEAST_GAIN_TO_MENTION = 1e-4


class Beyond(NamedTuple):
    """For each finite maximum, a higher point on the way to infinity that did not displace it; NaN if none is known."""

    params: Float[np.ndarray, "datasets parameters"]
    loglik: Float[np.ndarray, " datasets"]


class Answer(NamedTuple):
    """What `solve` finds for each dataset."""

    solution: Solution[np.ndarray]
    beyond: Beyond | None = None


def solve(problem: Problem, method: str = "auto", progress: Progress | None = None) -> Answer:
    """Return each dataset's estimates and status by one of `METHODS`."""
    check_method(problem, method)
    if method == "moments":
        return Answer(problem.run(solve_moments, progress=progress))
    if method == "conditional":
        return Answer(_conditional(problem, progress))
    return _maximum_likelihood(problem, method, progress)


def check_method(problem: Problem, method: str) -> None:
    """Raise `InputError` unless the method applies to this model and these data."""
    structure = problem.structure
    require_choice("method", method, METHODS)
    if method == "em" and structure.kind != INFLATE:
        raise InputError("EM needs a latent mixture, and a model with modify has none: use method='auto'")
    if method in MAXIMUM_LIKELIHOOD:
        return
    if method == "moments" and problem.is_sampled:
        raise InputError("method='moments' has no design-based errors, so it takes no sampling_weights")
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


def _maximum_likelihood(problem: Problem, method: str, progress: Progress | None) -> Answer:
    """Return the maximum-likelihood estimates, or the penalised ones. Their `loglik` is without the penalty."""
    if _uses_closed_masses(problem, method):
        return Answer(newton_on_base(problem, begins_unguarded(problem, method), progress))
    problem = _with_room_for_rivals(problem.merged())
    solution = _first_search(problem, method, progress)
    beyond = _settle_rivals(problem, solution)
    if problem.prior is None:
        return Answer(solution, beyond)
    solution.loglik[:] -= problem.run(log_prior, solution.params, problem.prior)
    return Answer(solution)


def _with_room_for_rivals(problem: Problem) -> Problem:
    """Return the problem with the searches for rivals counted in its size, so that they share one compiled kernel."""
    if not (problem.structure.is_inflated and problem.structure.varying_masses):
        return problem
    if problem.datasets == 1:
        return replace(problem, searches=_SEARCHES_OF_A_SINGLE_FIT)
    return replace(problem, workload=_SEARCHES_PER_DATASET * max(problem.workload, problem.datasets))


def _first_search(problem: Problem, method: str, progress: Progress | None) -> Solution[np.ndarray]:
    """Return the end of the method's search from the data's own start."""
    if method in ("auto", "newton"):
        return newton_on_all(problem, progress=progress)
    longer_job = replace(problem, workload=_STEPS_OVER_NEWTON * max(problem.workload, problem.datasets))
    iterate = em_or_lbfgs(longer_job, method, progress)
    # Newton's checks decide the status, and its step puts a vanishing mass exactly on its bound.
    solution = newton_on_all(problem, iterate.params)
    solution.steps[:] += iterate.steps.astype(np.int32)
    return solution


def _settle_rivals(problem: Problem, solution: Solution[np.ndarray]) -> Beyond | None:
    """Replace each doubtful solution by the answer among its rivals, and return what lies beyond those answers."""
    doubtful = np.flatnonzero(is_doubtful(problem, solution))
    if not len(doubtful):
        return None
    beyond = Beyond(np.full_like(solution.params, np.nan), np.full_like(solution.loglik, np.nan))
    # Aiming copies each dataset's rows, even those that a batch shares, so a large batch goes in parts.
    for index in problem.parts_of(doubtful):
        ends = explore(problem, solution, index)
        answer, at_infinity = ends.verdict(len(index))
        overwrite(solution, index, ends.solution.take(answer))

        is_higher = ends.value_at(at_infinity) > ends.value_at(answer) + _LEAST_GAIN_TO_MENTION
        higher = ends.solution.take(at_infinity[is_higher])
        overwrite(beyond, index[is_higher], Beyond(higher.params, higher.loglik))
    return beyond


def with_signed_masses(problem: Problem) -> Problem:
    """Return the table problem whose masses may be negative, so that its base sees only the counts off the points."""
    return replace(problem, structure=replace(problem.structure, kind=MODIFY))


def _conditional(problem: Problem, progress: Progress | None) -> Solution[np.ndarray]:
    """Return the base's estimates from the non-inflated counts alone, with the best masses for that base."""
    if not problem.structure.is_inflated:
        return _maximum_likelihood(problem, "auto", progress).solution
    conditional = _maximum_likelihood(with_signed_masses(problem), "auto", progress).solution
    return problem.run(complete_conditional, conditional)
