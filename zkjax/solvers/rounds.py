"""Run a solver's kernel over a batch in two rounds: a few steps for all, and then all steps for those that need them.

A chunk waits for its slowest dataset, so one hard dataset would otherwise hold up its neighbours.
"""

from collections.abc import Hashable, Iterable
from typing import TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from zkjax.likelihood.problem import KernelFunction, Problem
from zkjax.likelihood.structure import MODIFY
from zkjax.runtime.batching import Progress
from zkjax.runtime.host_arrays import take
from zkjax.solvers.search import FROM_DATA, Iterate, search_by_em_or_lbfgs, search_by_newton
from zkjax.solvers.solution import Solution
from zkjax.solvers.status import RUNNING
from zkjax.solvers.tables import solve_table, solve_table_unguarded

STEP_LIMITS = {"newton": 300, "em": 1500, "lbfgs": 500}
# Enough for an ordinary dataset, so that only hard ones reach the second round.
FIRST_ROUND_STEPS = {"newton": 14, "em": 60, "lbfgs": 40}

_Result = TypeVar("_Result", Solution[np.ndarray], Iterate[np.ndarray])


def overwrite(result: Iterable[np.ndarray], index: Int[np.ndarray, " chosen"], better: Iterable[np.ndarray]) -> None:
    """Replace the chosen datasets in each array of a batch's result."""
    for whole, part in zip(result, better):
        whole[index] = part


def rerun_index(problem: Problem, index: Int[np.ndarray, " chosen"]) -> Int[np.ndarray, " rerun"]:
    """Return the datasets to run again. A lone one of a batch is doubled, or it would compile a kernel of its own."""
    return index if len(index) > 1 or problem.datasets == 1 else np.repeat(index, 2)


def _second_round(
    result: _Result,
    problem: Problem,
    method: str,
    kernel: KernelFunction,
    static: tuple[Hashable, ...] = (),
    arguments: tuple[np.ndarray, ...] = (),
) -> _Result:
    """Return the result, with each dataset that is still running solved afresh with all the method's steps."""
    unfinished = (result.status == RUNNING).nonzero()[0]
    if len(unfinished):
        index = rerun_index(problem, unfinished)
        their_arguments = [take(argument, index) for argument in arguments]
        rerun = problem.take(index).run(kernel, *their_arguments, np.array([STEP_LIMITS[method]]), static=static)
        overwrite(result, index, rerun)
    return result


def _in_rounds(
    problem: Problem,
    method: str,
    kernel: KernelFunction,
    static: tuple[Hashable, ...] = (),
    arguments: tuple[np.ndarray, ...] = (),
    progress: Progress | None = None,
    all_hard: bool = False,
) -> PyTree:
    """Return the results of a kernel whose last argument is its `max_steps`.

    A first round would save nothing for a single dataset, or for datasets that are known to be `all_hard`.
    """
    if all_hard or problem.datasets == 1:
        return problem.run(kernel, *arguments, np.array([STEP_LIMITS[method]]), static=static, progress=progress)
    result = problem.run(kernel, *arguments, np.array([FIRST_ROUND_STEPS[method]]), static=static, progress=progress)
    return _second_round(result, problem, method, kernel, static, arguments)


def newton_on_base(problem: Problem, unguarded_first: bool, progress: Progress | None) -> Solution[np.ndarray]:
    """Return the solutions of tables with closed-form masses, perhaps after a first round of unguarded steps."""
    if not unguarded_first:
        return _in_rounds(problem, "newton", solve_table, progress=progress)
    solution = problem.run(solve_table_unguarded, np.array([FIRST_ROUND_STEPS["newton"]]), progress=progress)
    return _second_round(solution, problem, "newton", solve_table)


def newton_on_all(
    problem: Problem,
    start: Float[np.ndarray, "datasets parameters"] | float = FROM_DATA,
    *,
    held: Bool[np.ndarray, "datasets parameters"] | bool = False,
    jitter: Float[np.ndarray, "datasets parameters"] | float = 0.0,
    keep_signed: bool = False,
    all_hard: bool = False,
    progress: Progress | None = None,
) -> Solution[np.ndarray]:
    """Return each dataset's `search_by_newton`; by default from the data's own start, with nothing held."""
    shape = (problem.datasets, problem.structure.size)
    arguments = (np.broadcast_to(start, shape), np.broadcast_to(held, shape), np.broadcast_to(jitter, shape))
    return _in_rounds(
        problem,
        "newton",
        search_by_newton,
        static=(keep_signed,),
        arguments=arguments,
        progress=progress,
        all_hard=all_hard,
    )


def em_or_lbfgs(problem: Problem, method: str, progress: Progress | None) -> Iterate[np.ndarray]:
    """Return each dataset's `search_by_em_or_lbfgs`."""
    return _in_rounds(problem, method, search_by_em_or_lbfgs, static=(method,), progress=progress)


def solve_holding(
    problem: Problem, start: Float[np.ndarray, "datasets parameters"], held: Bool[np.ndarray, "datasets parameters"]
) -> Solution[np.ndarray]:
    """Return the maximum over the parameters that are not `held` at their values in `start`."""
    return newton_on_all(problem, start, held=held, keep_signed=problem.structure.kind == MODIFY)
