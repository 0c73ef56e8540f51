"""The maximum under linear constraints on the reported parameters, by the method of multipliers.

The search is pulled towards the constraints by a quadratic penalty. Each round stiffens that, and moves its centre
by what the last round fell short, so the constraints are met long before the penalty spoils the Newton steps.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from zkjax.data.rows import Rows
from zkjax.likelihood.coordinates import Vector
from zkjax.likelihood.hurdle import hurdle_from_signed, signed_from_hurdle
from zkjax.likelihood.louis import Evaluation
from zkjax.likelihood.mixed.running import run_with_own_nodes
from zkjax.likelihood.problem import Problem
from zkjax.likelihood.structure import MODIFY, Structure
from zkjax.solvers.mixed.search import MOST_STEPS, Pull, search_mixed
from zkjax.solvers.rounds import STEP_LIMITS, overwrite, rerun_index
from zkjax.solvers.search import Search
from zkjax.solvers.solution import Solution, solution_at
from zkjax.solvers.status import MAX_STEPS
from zkjax.solvers.steps import newton, runaway
from zkjax.solvers.steps.loop import first_state, maximise

# The penalty's curvature in each round, as a multiple of the likelihood's at its maximum.
_STIFFNESS = (1, 30, 1e3, 1e4, 1e4, 1e5, 1e6, 1e6, 1e7, 1e8, 1e9, 1e9)
# In standard errors.
_LARGEST_GAP = 1e-6


def search_with_pull(
    structure: Structure,
    rows: Rows[Array],
    points: Float[Array, " points"],
    start: Vector,
    gaps: Callable[[Vector], Float[Array, "..."]],
    has_loops: bool,
) -> Solution[Array]:
    """Return the maximum of the log-likelihood less |gaps(params)|^2 / 2, with the former's value.

    `has_loops` says that `gaps` may sum a series, which only forward mode can differentiate.
    """
    is_signed = structure.kind == MODIFY
    search = Search(structure.as_hurdle() if is_signed else structure, rows, points, jnp.zeros(structure.size, bool))

    def reported(x: Vector) -> Vector:
        params = search.coordinates.natural(x)
        return signed_from_hurdle(structure, points, params) if is_signed else params

    def pull(x: Vector) -> Float[Array, ""]:
        return -jnp.sum(gaps(reported(x)) ** 2) / 2

    # Signed masses may need a sum too.
    gradient = jax.jacfwd(pull) if has_loops or is_signed else jax.grad(pull)
    objective = search.objective("newton").plus(lambda x: Evaluation(pull(x), gradient(x), -jax.jacfwd(gradient)(x)))
    first_x = search.coordinates.working(hurdle_from_signed(structure, points, start) if is_signed else start)
    if structure.is_table:
        maximum = newton.newton(objective, first_x, search.status, STEP_LIMITS["newton"])
    else:
        state = first_state(first_x, search.status, runaway.first_memory())
        maximum = newton.end_of(objective, maximise(objective, runaway.regression_step, state, STEP_LIMITS["newton"]))
    maximum = maximum._replace(value=maximum.value - pull(maximum.x))
    return solution_at(maximum, reported(maximum.x), on_boundary=search.structure.bounded & (maximum.x <= 0))


def _search_pulled(
    structure: Structure,
    rows: Rows[Array],
    points: Float[Array, " points"],
    start: Vector,
    matrix: Float[Array, "constraints parameters"],
    centre: Float[Array, " constraints"],
) -> Solution[Array]:
    """Return `search_with_pull` towards `matrix @ params = centre`."""
    return search_with_pull(structure, rows, points, start, lambda params: matrix @ params - centre, has_loops=False)


def _pulled(problem: Problem, start: Float[np.ndarray, "datasets parameters"], pull: Pull) -> Solution[np.ndarray]:
    """Return the end of each dataset's search under this penalty."""
    if problem.structure.random:
        return run_with_own_nodes(problem, search_mixed, start, None, pull, np.array([MOST_STEPS]))[0]
    return problem.run(_search_pulled, start, *pull)


def constrained_maximum(
    problem: Problem,
    start: Float[np.ndarray, "datasets parameters"],
    matrix: Float[np.ndarray, "datasets constraints parameters"],
    values: Float[np.ndarray, "datasets constraints"],
) -> Solution[np.ndarray]:
    """Return the maximum with `matrix @ params = values` that is reached from the free maximum `start`.

    The constraints must be scaled to about unit standard errors. A search that cannot meet them is `MAX_STEPS`.
    """
    multipliers = np.zeros(values.shape)
    gaps = np.zeros(values.shape)
    index = np.arange(problem.datasets)
    solution: Solution[np.ndarray] | None = None
    for stiffness in _STIFFNESS:
        root = np.sqrt(stiffness)
        centre = values[index] - multipliers[index] / stiffness
        last = start if solution is None else solution.params[index]
        ends = _pulled(problem.take(index), last, Pull(root * matrix[index], root * centre))
        solution = jax.tree.map(np.array, ends) if solution is None else solution
        overwrite(solution, index, ends)
        gaps[index] = (matrix[index] @ ends.params[:, :, None])[:, :, 0] - values[index]
        multipliers[index] += stiffness * gaps[index]
        unmet = np.flatnonzero(np.abs(gaps).max(1) > _LARGEST_GAP)
        if not len(unmet):
            break
        index = rerun_index(problem, unmet)
    assert solution is not None
    solution.status[unmet] = MAX_STEPS
    # The multipliers are the likelihood's slopes in the gaps that remain.
    solution.loglik[:] -= (multipliers * gaps).sum(1)
    return solution
