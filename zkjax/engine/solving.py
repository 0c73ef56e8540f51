"""Choose the route for a batch, and give its hard datasets the extra work that they need."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from zkjax.engine.batching import Progress
from zkjax.engine.moments import solve_moments
from zkjax.engine.problem import Problem
from zkjax.engine.profile import complete_conditional, has_closed_masses, solve_table, sprint_table
from zkjax.engine.rows import take
from zkjax.engine.search import approach, search
from zkjax.engine.solution import Solution
from zkjax.engine.status import MAX_STEPS, NO_FINITE_MLE, has_supremum, is_ok
from zkjax.engine.structure import INFLATE, MODIFY
from zkjax.errors import InputError, require_choice

MAXIMUM_LIKELIHOOD = ("auto", "newton", "em", "lbfgs")
METHODS = (*MAXIMUM_LIKELIHOOD, "moments", "conditional")
STEPS = {"newton": 300, "em": 1500, "lbfgs": 500}

# A chunk waits for its slowest dataset, so those that need more steps than this are rerun together.
FIRST_ROUND = {"newton": 14, "em": 60, "lbfgs": 40}
_EXTRA_STARTS = 12
_STARTS_TO_CONFIRM = 3
_LOOSE_VARIANCE = 0.1


def starts_with_sprint(problem: Problem, method: str) -> bool:
    structure = problem.structure
    return method == "auto" and len(structure.base_parts) == 1 and has_closed_masses(structure, problem.rows)


def check_method(problem: Problem, method: str) -> None:
    structure = problem.structure
    require_choice("method", method, METHODS)
    if method == "em" and structure.kind != INFLATE:
        raise InputError("EM needs a latent mixture, and a model with modify has none: use method='auto'")
    if method in MAXIMUM_LIKELIHOOD:
        return
    if not structure.is_table or problem.rows.upper is not None:
        raise InputError(f"method={method!r} needs exact counts without covariates; for bins, see Table.recode")
    if method == "moments" and (len(structure.base_parts) > 1 or problem.points.any()):
        raise InputError("method='moments' needs a base with one parameter, and no mass other than at 0")
    if method == "conditional" and (problem.points < structure.body.lower).any():
        raise InputError("the base never produces these points, so method='conditional' is the same as 'auto'")


def _update(solution: Any, index: np.ndarray, better: Any) -> None:
    for whole, part in zip(solution, better):
        whole[index] = part


def _in_two_rounds(
    problem: Problem,
    method: str,
    kernels: tuple[Any, Any],
    static: Any,
    *arguments: Any,
    patient: bool = False,
    **options: Any,
) -> Any:
    """`patient` gives all steps at once, for datasets that are known to be hard."""
    first, second = kernels
    alone = (patient or problem.datasets == 1) and first is second
    solution = problem.summed(
        first, static, *arguments, np.array([(STEPS if alone else FIRST_ROUND)[method]]), **options
    )
    late = (solution.status == MAX_STEPS).nonzero()[0]
    if len(late) and not alone:
        index = _to_rerun(problem, late)
        rerun = problem.take(index).summed(second, static, *take(arguments, index), np.array([STEPS[method]]))
        _update(solution, index, rerun)
    return solution


def _to_rerun(problem: Problem, index: np.ndarray) -> np.ndarray:
    """A lone dataset of a batch is doubled, since alone it would compile a kernel of its own."""
    return index if len(index) > 1 or problem.datasets == 1 else np.repeat(index, 2)


def newton_from(
    problem: Problem,
    given: Any = np.nan,
    held: Any = False,
    jitter: Any = 0.0,
    signed: bool = False,
    **options: Any,
) -> Solution:
    shape = (problem.datasets, problem.structure.size)
    arguments = (np.broadcast_to(argument, shape) for argument in (given, held, jitter))
    return _in_two_rounds(problem, "newton", (search, search), (signed,), *arguments, **options)


def solve_holding(problem: Problem, start: np.ndarray, held: np.ndarray) -> Solution:
    """Maximise over the parameters that are not `held` at their values in `start`."""
    return newton_from(problem, start, held, signed=problem.structure.kind == MODIFY)


def _from_each_start(problem: Problem, index: np.ndarray, jitters: np.ndarray) -> Iterator[Solution]:
    """A few datasets try several starts side by side, which fills the lanes and the cores."""
    together = problem.datasets // len(index)
    for first in range(0, len(jitters), together):
        own = jitters[first : first + together]
        found = newton_from(problem.take(np.tile(index, len(own))), jitter=own.repeat(len(index), 0), patient=True)
        yield from itertools.starmap(Solution, zip(*(np.split(part, len(own)) for part in found)))


def _keep_better(solution: Solution, index: np.ndarray, other: Solution) -> np.ndarray:
    """Returns where the two disagree."""
    gain = other.loglik - solution.loglik[index]
    # A supremum at infinity is known only to about 1e-6, so it must win clearly, and it loses a tie.
    wins = gain > np.where(other.status == NO_FINITE_MLE, 1e-5, 1e-7)
    wins |= (gain > -1e-7) & is_ok(other.status) & (solution.status[index] == MAX_STEPS)
    wins &= has_supremum(other.status)
    _update(solution, index[wins], (part[wins] for part in other))
    return ~(np.abs(gain) < 1e-4)


def _try_other_starts(problem: Problem, solution: Solution) -> None:
    """A mixture regression that its data determine weakly can have several maxima. Keep the highest."""
    doubtful = (solution.variance > _LOOSE_VARIANCE) | ~is_ok(solution.status)
    doubtful = np.flatnonzero(doubtful & (solution.steps > 0) & np.isfinite(solution.loglik))
    jitters = np.random.default_rng(0).normal(size=(_EXTRA_STARTS, problem.structure.size))
    for stage in np.split(jitters, [_STARTS_TO_CONFIRM]):
        if not len(doubtful):
            return
        index, disputed = _to_rerun(problem, doubtful), np.zeros(problem.datasets, bool)
        for other in _from_each_start(problem, index, stage):
            disputed[index] |= _keep_better(solution, index, other)
        # Runs to infinity are long, so a supremum that the first few starts all reach is accepted.
        doubtful = doubtful[disputed[doubtful] | (solution.status[doubtful] != NO_FINITE_MLE)]


def _maximum_likelihood(problem: Problem, method: str, progress: Progress | None) -> Solution:
    structure = problem.structure
    if method == "auto" and has_closed_masses(structure, problem.rows):
        first = sprint_table if starts_with_sprint(problem, method) else solve_table
        return _in_two_rounds(problem, "newton", (first, solve_table), (), progress=progress)
    if method in ("auto", "newton"):
        solution = newton_from(problem, progress=progress)
    else:
        # These take many more steps than Newton's method, which makes a longer compilation pay sooner.
        longer = replace(problem, workload=16 * max(problem.workload, problem.datasets))
        reached, steps, _ = _in_two_rounds(longer, method, (approach, approach), (method,), progress=progress)
        # Newton's checks decide the status, and its step puts a vanishing mass exactly on its bound.
        solution = newton_from(problem, reached)
        solution.steps[:] += steps.astype(np.int32)
    if structure.kind == INFLATE and structure.mass_parts and not (structure.is_table and problem.rows.upper is None):
        _try_other_starts(problem, solution)
    return solution


def _conditional(problem: Problem, progress: Progress | None) -> Solution:
    if problem.structure.kind != INFLATE or not problem.structure.mass_parts:
        return _maximum_likelihood(problem, "auto", progress)
    free_masses = replace(problem, structure=replace(problem.structure, kind=MODIFY))
    return problem.summed(complete_conditional, (), _maximum_likelihood(free_masses, "auto", progress))


def solve(problem: Problem, method: str = "auto", progress: Callable[[int], None] | None = None) -> Solution:
    check_method(problem, method)
    if method == "moments":
        return problem.summed(solve_moments, (), progress=progress)
    if method == "conditional":
        return _conditional(problem, progress)
    return _maximum_likelihood(problem, method, progress)
