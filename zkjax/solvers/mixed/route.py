"""`solve_mixed`: the searches by which a batch with random effects reaches its estimates, and its quadrature."""

from itertools import pairwise
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from zkjax import limits
from zkjax.errors import InputError, require_choice
from zkjax.likelihood.mixed.running import fits_in_memory, run_with_nodes
from zkjax.likelihood.prior import log_prior
from zkjax.likelihood.problem import Problem
from zkjax.runtime.batching import Progress
from zkjax.runtime.host_arrays import DatasetIndex
from zkjax.solvers.mixed.accuracy import AIMS, LADDERS, quadrature_error
from zkjax.solvers.mixed.search import MOST_STEPS, search_mixed
from zkjax.solvers.mixed.starts import has_entangled_effects, wide_variances
from zkjax.solvers.rivals.ends import merit
from zkjax.solvers.rivals.exploring import may_have_rivals
from zkjax.solvers.rounds import overwrite, rerun_index
from zkjax.solvers.routes import METHODS, solve
from zkjax.solvers.search import FROM_DATA
from zkjax.solvers.solution import Curvature, Solution
from zkjax.solvers.status import RUNNING, has_supremum

# Enough for an ordinary dataset, so that a hard one does not hold up those beside it.
_FIRST_ROUND_STEPS = 16
_LEAST_GAIN = 1e-6
_WIDE_SPREADS = (0.15, 1.0)

_End = tuple[Solution[np.ndarray], Curvature[np.ndarray]]


class Integration(NamedTuple):
    """What the searches of a batch with random effects leave beside their solution."""

    nodes: Int[np.ndarray, " datasets"]
    """For each effect."""
    error: Float[np.ndarray, " datasets"]
    """Of the log-likelihood, by `quadrature_error`; NaN if the user chose the nodes, or the fit failed."""
    curvature: Curvature[np.ndarray]

    def take(self, index: DatasetIndex) -> "Integration":
        """Return some datasets of a batch."""
        return jax.tree.map(lambda array: array[index], self)


def _search(
    problem: Problem, nodes: int, start: Float[np.ndarray, "datasets parameters"], progress: Progress | None = None
) -> _End:
    """Return the end of each dataset's search: a few steps for all, and then more for those that need them."""

    def run(batch: Problem, params: np.ndarray, steps: int, progress: Progress | None) -> _End:
        arguments = (params, batch.prior, None, np.array([steps]))
        return jax.tree.map(np.array, run_with_nodes(batch, search_mixed, nodes, *arguments, progress=progress))

    if problem.datasets == 1:
        return run(problem, start, MOST_STEPS, progress)
    solution, curvature = run(problem, start, _FIRST_ROUND_STEPS, progress)
    (unfinished,) = (solution.status == RUNNING).nonzero()
    if len(unfinished):
        index = rerun_index(problem, unfinished)
        overwrite((solution, curvature), index, run(problem.take(index), solution.params[index], MOST_STEPS, None))
    return solution, curvature


def _merit(solution: Solution[np.ndarray], problem: Problem) -> Float[np.ndarray, " datasets"]:
    """Return the `merit` by which ends are ranked, plus any log-prior."""
    if problem.prior is None:
        return merit(solution)
    fixed = problem.without_effects()
    prior = fixed.run(log_prior, solution.params[:, : fixed.structure.size], problem.prior)
    return np.where(has_supremum(solution.status), merit(solution) + prior, -np.inf)


def _challenge(
    problem: Problem, nodes: int, end: _End, index: Int[np.ndarray, " chosen"], start: Float[np.ndarray, "chosen size"]
) -> None:
    """Search the datasets at `index` from another start, and keep each end that is higher."""
    chosen = problem.take(index)
    solution, _ = end
    rival = _search(chosen, nodes, start)
    (wins,) = (_merit(rival[0], chosen) > _merit(solution.take(index), chosen) + _LEAST_GAIN).nonzero()
    overwrite(end, index[wins], jax.tree.map(lambda array: array[wins], rival))


def _try_wide_variances(problem: Problem, nodes: int, end: _End) -> None:
    """Search again from large variances, wherever `has_entangled_effects`."""
    solution, _ = end
    (entangled,) = (has_entangled_effects(problem) & (solution.steps > 0)).nonzero()
    for some in problem.parts_of(entangled):
        index = rerun_index(problem, some)
        fixed = np.full((len(index), problem.structure.fixed.size), FROM_DATA)
        for spread in _WIDE_SPREADS:
            _challenge(problem, nodes, end, index, np.hstack([fixed, wide_variances(problem.take(index), spread)]))


def _try_from_plain_fit(problem: Problem, nodes: int, end: _End) -> None:
    """Search again for each weak or failed end, from the best fit without random effects."""
    solution, _ = end
    never_left_start = solution.steps == 1
    (doubtful,) = (may_have_rivals(solution) | never_left_start).nonzero()
    for some in problem.parts_of(doubtful):
        index = rerun_index(problem, some)
        fixed = solve(problem.take(index).without_effects()).solution.params
        for spread in (FROM_DATA, 0.0):
            variances = np.full((len(index), problem.structure.effects.size), spread)
            _challenge(problem, nodes, end, index, np.hstack([fixed, variances]))


def _refine(problem: Problem, end: _End) -> Integration:
    """Return the quadrature of each dataset, after searching on with more nodes wherever the error is too large."""
    solution, curvature = end
    dimension = problem.structure.effects.dimension
    ladder = LADDERS[dimension]
    integration = Integration(np.full(problem.datasets, ladder[0]), np.full(problem.datasets, np.nan), curvature)
    (index,) = np.isfinite(solution.loglik).nonzero()
    for nodes, finer in pairwise(ladder):
        if not len(index):
            break
        index = rerun_index(problem, index)
        error = run_with_nodes(problem.take(index), quadrature_error, nodes, curvature.x[index], static=(finer,))
        integration.error[index] = np.where(np.isnan(error), np.inf, error)
        index = np.unique(index[~(error <= AIMS[dimension])])
        if not len(index) or finer == ladder[-1] or not fits_in_memory(problem.take(index), finer):
            break
        index = rerun_index(problem, index)
        overwrite(end, index, _search(problem.take(index), finer, solution.params[index]))
        integration.nodes[index] = finer
    integration.error[~has_supremum(solution.status)] = np.nan
    return integration


def check_mixed_method(method: str) -> None:
    """Raise `InputError` unless the method applies to a model with random effects."""
    require_choice("method", method, METHODS)
    if method not in ("auto", "newton"):
        raise InputError(f"method={method!r} does not integrate over random effects: use method='auto'")


def solve_mixed(
    problem: Problem, method: str = "auto", progress: Progress | None = None
) -> tuple[Solution[np.ndarray], Integration]:
    """Return each dataset's estimates and status, with its quadrature."""
    check_mixed_method(method)
    effects = problem.structure.effects
    nodes = effects.nodes or LADDERS[effects.dimension][0]
    problem = problem.merged()
    if not fits_in_memory(problem, nodes):
        raise InputError(
            f"the rows of the largest group times the {nodes**effects.dimension:,} nodes pass the limit of "
            f"{limits.GROUP_ROWS_BY_NODES:,}: so large a group needs few nodes, so set a smaller quadrature"
        )
    end = _search(problem, nodes, np.full((problem.datasets, problem.structure.size), FROM_DATA), progress)
    _try_wide_variances(problem, nodes, end)
    _try_from_plain_fit(problem, nodes, end)
    solution, curvature = end
    if effects.nodes is None:
        return solution, _refine(problem, end)
    return solution, Integration(np.full(problem.datasets, nodes), np.full(problem.datasets, np.nan), curvature)
