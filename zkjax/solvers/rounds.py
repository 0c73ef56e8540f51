"""Run a solver's kernel over a batch in rounds: a few steps for all, and then more for those that need them.

A chunk waits for its slowest dataset, so one hard dataset would otherwise hold up its neighbours.
"""

from collections.abc import Callable, Hashable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from zkjax.likelihood.problem import KernelFunction, Problem
from zkjax.likelihood.structure import MODIFY
from zkjax.runtime.batching import Progress
from zkjax.runtime.host_arrays import take
from zkjax.solvers.search import FROM_DATA, Iterate, search_by_em_or_lbfgs, search_by_newton, unstarted
from zkjax.solvers.solution import Solution
from zkjax.solvers.status import RUNNING
from zkjax.solvers.tables import solve_table, solve_table_unguarded

STEP_LIMITS = {"newton": 300, "em": 1500, "lbfgs": 500}
# Enough for an ordinary dataset, so that only hard ones reach the second round.
FIRST_ROUND_STEPS = {"newton": 14, "em": 60, "lbfgs": 40}
# The numbers of steps after which the unfinished searches over all parameters are gathered into fewer chunks.
PAUSES = (9, 16, 26, 44, 80, 150)


class Standing(NamedTuple):
    """How some unfinished searches stand."""

    loglik: Float[np.ndarray, " running"]
    gain: Float[np.ndarray, " running"]
    """What the next step is predicted to add."""
    length: Float[np.ndarray, " running"]
    """The most that it moves a predictor."""


Abandon = Callable[[Int[np.ndarray, " running"], Standing], Bool[np.ndarray, " running"]]
"""Given the positions of paused searches and how they stand, it says which to give up."""

_Result = TypeVar("_Result", Solution[np.ndarray], Iterate[np.ndarray])


def overwrite(result: PyTree, index: Int[np.ndarray, " chosen"], better: PyTree) -> None:
    """Replace the chosen datasets in each array of a batch's result."""
    for whole, part in zip(jax.tree.leaves(result), jax.tree.leaves(better)):
        whole[index] = part


def rerun_index(problem: Problem, index: Int[np.ndarray, " chosen"]) -> Int[np.ndarray, " rerun"]:
    """Return the datasets to run again. A lone one of a batch is doubled, or it would compile a kernel of its own."""
    return index if len(index) > 1 or problem.datasets == 1 else np.repeat(index, 2)


def _second_round(
    result: _Result, problem: Problem, method: str, kernel: KernelFunction, static: tuple[Hashable, ...] = ()
) -> _Result:
    """Return the result, with each dataset that is still running solved afresh with all the method's steps."""
    unfinished = (result.status == RUNNING).nonzero()[0]
    if len(unfinished):
        index = rerun_index(problem, unfinished)
        overwrite(result, index, _run(problem.take(index), kernel, static, STEP_LIMITS[method]))
    return result


def _run(
    problem: Problem,
    kernel: KernelFunction,
    static: tuple[Hashable, ...],
    max_steps: int,
    progress: Progress | None = None,
) -> PyTree:
    """Return the results of a kernel whose arguments are its `max_steps` and, in a penalised fit, the prior."""
    prior = () if problem.prior is None else (problem.prior,)
    return problem.run(kernel, np.array([max_steps]), *prior, static=static, progress=progress)


def _in_two_rounds(
    problem: Problem,
    method: str,
    kernel: KernelFunction,
    static: tuple[Hashable, ...] = (),
    progress: Progress | None = None,
) -> PyTree:
    """Return the results of a kernel that cannot be resumed. A first round would save nothing for a single dataset."""
    if problem.datasets == 1:
        return _run(problem, kernel, static, STEP_LIMITS[method], progress)
    result = _run(problem, kernel, static, FIRST_ROUND_STEPS[method], progress)
    return _second_round(result, problem, method, kernel, static)


def newton_on_base(problem: Problem, unguarded_first: bool, progress: Progress | None) -> Solution[np.ndarray]:
    """Return the solutions of tables with closed-form masses, perhaps after a first round of unguarded steps."""
    if not unguarded_first:
        return _in_two_rounds(problem, "newton", solve_table, progress=progress)
    solution = problem.run(solve_table_unguarded, np.array([FIRST_ROUND_STEPS["newton"]]), progress=progress)
    return _second_round(solution, problem, "newton", solve_table)


def newton_on_all(
    problem: Problem,
    start: Float[np.ndarray, "datasets parameters"] | float = FROM_DATA,
    *,
    held: Bool[np.ndarray, "datasets parameters"] | bool = False,
    keep_signed: bool = False,
    abandon: Abandon | None = None,
    pauses: tuple[int, ...] = PAUSES,
    progress: Progress | None = None,
) -> Solution[np.ndarray]:
    """Return each dataset's `search_by_newton`; by default from the data's own start, with nothing held.

    A search that is abandoned keeps the status `RUNNING`.
    """
    problem = problem.merged()
    shape = (problem.datasets, problem.structure.size)
    starts = np.broadcast_to(start, shape)
    # Datasets that share their design and hold nothing share its orthonormal columns too.
    helds = np.broadcast_to(held, shape) if np.any(held) else np.zeros((1, problem.structure.size), bool)
    pauses = pauses if problem.datasets > 1 or abandon else ()
    first_limit, *later_limits = (np.array([steps]) for steps in (*pauses, STEP_LIMITS["newton"]))
    static = (keep_signed,)

    arguments = (starts, helds, problem.prior, unstarted(*shape), first_limit, problem.usable_tally)
    solution, pause = problem.run(search_by_newton, *arguments, static=static, progress=progress)
    running = np.arange(problem.datasets)
    for limit in later_limits:
        running = running[solution.status[running] == RUNNING]
        if abandon and len(running):
            standing = Standing(solution.loglik[running], pause.gain[running], pause.length[running])
            running = running[~abandon(running, standing)]
        if not len(running):
            break
        index = rerun_index(problem, running)
        rest = problem.take(index)
        arguments = (starts[index], take(helds, index), problem.prior, pause.state[index], limit, rest.usable_tally)
        overwrite((solution, pause), index, rest.run(search_by_newton, *arguments, static=static))
    return solution


def em_or_lbfgs(problem: Problem, method: str, progress: Progress | None) -> Iterate[np.ndarray]:
    """Return each dataset's `search_by_em_or_lbfgs`."""
    return _in_two_rounds(problem, method, search_by_em_or_lbfgs, static=(method,), progress=progress)


def solve_holding(
    problem: Problem, start: Float[np.ndarray, "datasets parameters"], held: Bool[np.ndarray, "datasets parameters"]
) -> Solution[np.ndarray]:
    """Return the maximum over the parameters that are not `held` at their values in `start`."""
    return newton_on_all(problem, start, held=held, keep_signed=problem.structure.kind == MODIFY)
