"""More starts for a mixture that its data determine weakly, since it can have several maxima. The highest is kept."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int

from zkjax.likelihood.problem import Problem
from zkjax.solvers.rounds import newton_on_all, overwrite, rerun_index
from zkjax.solvers.solution import Solution
from zkjax.solvers.status import MAX_STEPS, NO_FINITE_MLE, has_supremum, is_ok

_EXTRA_STARTS = 12
_STARTS_TO_CONFIRM = 3
# A fit is weakly determined if a standard error on the working scale is above about 0.3.
_WEAK_VARIANCE = 0.1
# Differences in log-likelihood. A supremum at infinity is known only to about 1e-6, so it must win clearly.
_TIE = 1e-7
_CLEAR_WIN = 1e-5
_SAME_MAXIMUM = 1e-4


def _from_each_start(
    problem: Problem, index: Int[np.ndarray, " chosen"], jitters: Float[np.ndarray, "starts parameters"]
) -> Iterator[Solution[np.ndarray]]:
    """Yield the chosen datasets' solutions from each start. A few datasets try several at once, to fill the lanes."""
    at_once = problem.datasets // len(index)
    for first in range(0, len(jitters), at_once):
        some = jitters[first : first + at_once]
        repeated = problem.take(np.tile(index, len(some)))
        solutions = newton_on_all(repeated, jitter=some.repeat(len(index), 0), all_hard=True)
        for arrays in zip(*(np.split(array, len(some)) for array in solutions)):
            yield Solution(*arrays)


def _keep_better(
    solution: Solution[np.ndarray], index: Int[np.ndarray, " chosen"], rival: Solution[np.ndarray]
) -> Bool[np.ndarray, " chosen"]:
    """Put the rival into `solution` where it is better, and return where the two disagreed."""
    gain = rival.loglik - solution.loglik[index]
    is_higher = gain > np.where(rival.status == NO_FINITE_MLE, _CLEAR_WIN, _TIE)
    finishes_the_search = (gain > -_TIE) & is_ok(rival.status) & (solution.status[index] == MAX_STEPS)
    wins = (is_higher | finishes_the_search) & has_supremum(rival.status)
    overwrite(solution, index[wins], (array[wins] for array in rival))
    return ~(np.abs(gain) < _SAME_MAXIMUM)


def try_other_starts(problem: Problem, solution: Solution[np.ndarray]) -> None:
    """Improve `solution` in place, from fixed random starts, for each dataset whose search was weak or failed."""
    was_searched = (solution.steps > 0) & np.isfinite(solution.loglik)
    in_doubt = (solution.variance > _WEAK_VARIANCE) | ~is_ok(solution.status)
    doubtful = np.flatnonzero(in_doubt & was_searched)
    jitters = np.random.default_rng(0).normal(size=(_EXTRA_STARTS, problem.structure.size))
    for stage in np.split(jitters, [_STARTS_TO_CONFIRM]):
        if not len(doubtful):
            return
        index = rerun_index(problem, doubtful)
        disputed = np.zeros(problem.datasets, bool)
        for rival in _from_each_start(problem, index, stage):
            disputed[index] |= _keep_better(solution, index, rival)
        # Runs to infinity are long, so a supremum that the first few starts all reach is accepted.
        doubtful = doubtful[disputed[doubtful] | (solution.status[doubtful] != NO_FINITE_MLE)]
