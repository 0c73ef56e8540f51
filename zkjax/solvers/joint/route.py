"""From the margins' own fits to the joint maximum of each dataset."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from zkjax.data.rows import Rows, placeholder_rows
from zkjax.likelihood.coordinates import Matrix, Vector
from zkjax.likelihood.hurdle import hurdle_params, signed_from_hurdle
from zkjax.likelihood.joint.problem import JointProblem
from zkjax.likelihood.structure import MODIFY, Structure
from zkjax.runtime.batching import Progress
from zkjax.runtime.host_arrays import DatasetIndex
from zkjax.solvers.joint.search import search_joint
from zkjax.solvers.rivals.ends import TIE, merit
from zkjax.solvers.rounds import STEP_LIMITS, overwrite
from zkjax.solvers.search import FROM_DATA
from zkjax.solvers.solution import Curvature, Solution
from zkjax.solvers.status import BOUNDARY, MAX_STEPS, NO_FINITE_MLE, RUNNING, has_supremum, is_ok

_Params = Float[np.ndarray, "datasets parameters"]

# Enough for an ordinary dataset, so that a hard one does not hold up its neighbours.
_FIRST_ROUND_STEPS = 8
# The log-likelihood ends within about the last of these of its maximum over valid matrices.
_BARRIER_STRENGTHS = (1.0, 0.03, 1e-3, 3e-5, 1e-6)
_LEAST_FIRST_EIGENVALUE = 0.02
# A second search starts at a correlation of this size, beyond the dip between two maxima.
_OTHER_SIGN_START = 0.9


class JointAnswer(NamedTuple):
    """What `solve_joint` finds for each dataset."""

    solution: Solution[np.ndarray]
    curvature: Curvature[np.ndarray]
    jacobian: Float[np.ndarray, "datasets parameters parameters"]
    """The derivatives of the reported parameters in the working ones."""
    searched: _Params
    """The parameters at the end of the search, with signed masses in a hurdle's form."""
    is_singular: Bool[np.ndarray, " datasets"]
    """Whether the maximum lies on the boundary of the valid correlation matrices."""

    def take(self, index: DatasetIndex) -> "JointAnswer":
        """Return some datasets of a batch."""
        return jax.tree.map(lambda array: array[index], self)


class _Ends(NamedTuple):
    """Where some searches ended, with signed masses in a hurdle's form."""

    solution: Solution[np.ndarray]
    curvature: Curvature[np.ndarray]
    may_be_bimodal: Bool[np.ndarray, "datasets pairs"]
    """Which correlations may have another maximum, of the other sign."""


def _again(problem: JointProblem, chosen: Bool[np.ndarray, " datasets"]) -> Int[np.ndarray, " rerun"]:
    """Return the datasets to run again. A lone one of a batch is doubled, or it would compile a kernel of its own."""
    index = np.flatnonzero(chosen)
    return index if len(index) > 1 or problem.datasets == 1 else np.repeat(index, 2)


def _search(
    problem: JointProblem,
    start: _Params,
    status: Int[np.ndarray, " datasets"] | None = None,
    held: Bool[np.ndarray, "datasets parameters"] | None = None,
    strength: float = 0.0,
    max_steps: int = STEP_LIMITS["newton"],
    progress: Progress | None = None,
) -> _Ends:
    """Return the end of each dataset's search. By default all run."""
    status = np.full(len(start), RUNNING) if status is None else status.astype(int)
    held = np.zeros(start.shape, bool) if held is None else held
    ends = problem.run(
        search_joint, start, held, status, np.array([strength]), np.array([max_steps]), progress=progress
    )
    return _Ends(*jax.tree.map(np.array, ends))


def _status_of_margins(problem: JointProblem, separate: Sequence[Solution[np.ndarray]]) -> Int[np.ndarray, " datasets"]:
    """Return `RUNNING` where each margin describes a distribution, and otherwise the worst status among them."""
    worst = np.zeros(problem.datasets, int)
    for structure, solution in zip(problem.structure.margins, separate):
        is_limit = (solution.status == NO_FINITE_MLE) & (solution.steps > 0) & (not structure.is_table)
        # A search that ran out of steps still has a point to go on from.
        has_point = is_ok(solution.status) | is_limit | (solution.status == MAX_STEPS)
        worst = np.maximum(worst, np.where(has_point, 0, solution.status))
    return np.where(worst == 0, RUNNING, worst)


def _start_from(problem: JointProblem, separate: Sequence[Solution[np.ndarray]]) -> _Params:
    """Return the margins' own estimates in the form that is searched, with correlations from the data."""
    pieces = []
    for margin, solution in zip(problem.margins, separate):
        params = solution.params
        if margin.structure.kind == MODIFY:
            params = margin.with_rows(placeholder_rows()).run(hurdle_params, params)
        pieces.append(np.where(solution.on_boundary, 0, params))
    return np.hstack([*pieces, np.full((problem.datasets, len(problem.structure.pairs)), FROM_DATA)])


def _finish(problem: JointProblem, ends: _Ends) -> None:
    """Let the searches that are still running go on."""
    index = _again(problem, ends.solution.status == RUNNING)
    if len(index):
        later = _search(problem.take(index), ends.solution.params[index])
        later.solution.steps[:] += ends.solution.steps[index]
        overwrite(ends, index, later)


def _try_from(problem: JointProblem, start: _Params, index: Int[np.ndarray, " rerun"], ends: _Ends) -> None:
    """Search some datasets from another start, and keep each end that is better."""
    second = _search(problem.take(index), start[index])
    is_better = merit(second.solution) > merit(ends.solution.take(index)) + TIE
    overwrite(ends, index[is_better], jax.tree.map(lambda array: array[is_better], second))


def _retry_runaway_masses(problem: JointProblem, start: _Params, ends: _Ends) -> None:
    """Search again from even odds where a mass has covariates and no maximum was found.

    A mass that ran away in its margin's own fit cannot come back from there, though the other counts may support it.
    """
    margins = problem.structure.margins
    is_varying = problem.structure.mask_of([margin.mask(margin.varying_masses) for margin in margins])
    index = _again(problem, ~is_ok(ends.solution.status) & (ends.solution.steps > 0))
    if is_varying.any() and len(index):
        _try_from(problem, np.where(is_varying, 0, start), index, ends)


def _retry_other_signs(problem: JointProblem, may_be_bimodal: Bool[np.ndarray, "datasets pairs"], ends: _Ends) -> None:
    """Search again with the other sign of each correlation that may have a maximum there too."""
    for position, is_suspect in enumerate(may_be_bimodal.T, problem.structure.correlations.start):
        index = _again(problem, is_suspect & has_supremum(ends.solution.status))
        if len(index):
            start = ends.solution.params.copy()
            start[:, position] = -np.copysign(_OTHER_SIGN_START, start[:, position])
            _try_from(problem, start, index, ends)


def _make_valid(problem: JointProblem, ends: _Ends) -> Bool[np.ndarray, " datasets"]:
    """Move each end whose correlations form no valid matrix to the maximum over valid ones, and return which moved."""
    is_invalid = has_supremum(ends.solution.status) & ~problem.structure.has_valid_correlations(ends.solution.params)
    index = _again(problem, is_invalid)
    if not len(index):
        return is_invalid
    params = ends.solution.params[index]
    least = np.linalg.eigvalsh(problem.structure.correlation_matrices(params))[:, :1]
    params[:, problem.structure.correlations] *= (1 - _LEAST_FIRST_EIGENVALUE) / (1 - least)
    steps = ends.solution.steps[index]
    for strength in _BARRIER_STRENGTHS:
        inside = _search(problem.take(index), params, strength=strength)
        params = inside.solution.params
        steps = steps + inside.solution.steps
    status = np.where(is_ok(inside.solution.status), BOUNDARY, inside.solution.status)
    overwrite(ends, index, inside._replace(solution=inside.solution._replace(status=status, steps=steps)))
    return is_invalid


def _signed(
    structure: Structure, rows: Rows[Array], points: Float[Array, " points"], params: Vector
) -> tuple[Vector, Matrix]:
    """Return a hurdle's parameters with signed masses, and the Jacobian of that map."""

    def signed(values: Vector) -> Vector:
        return signed_from_hurdle(structure, points, values)

    return signed(params), jax.jacfwd(signed)(params)


def solve_joint(
    problem: JointProblem, separate: Sequence[Solution[np.ndarray]], progress: Progress | None = None
) -> JointAnswer:
    """Return each dataset's joint estimates and status, given a `merged` problem and each margin's own solution."""
    start = _start_from(problem, separate)
    first_steps = _FIRST_ROUND_STEPS if problem.datasets > 1 else STEP_LIMITS["newton"]
    ends = _search(problem, start, _status_of_margins(problem, separate), max_steps=first_steps, progress=progress)
    # This is judged at the margins' own fits, and later searches would overwrite it.
    may_be_bimodal = ends.may_be_bimodal.copy()
    if problem.datasets > 1:
        _finish(problem, ends)
    _retry_runaway_masses(problem, start, ends)
    _retry_other_signs(problem, may_be_bimodal, ends)
    is_singular = _make_valid(problem, ends) if problem.structure.is_pairwise else np.zeros(problem.datasets, bool)

    solution, curvature, _ = ends
    searched = solution.params.copy()
    jacobian = curvature.link_slopes[:, :, None] * curvature.unwhitening
    for margin, where in zip(problem.margins, problem.structure.slices):
        if margin.structure.kind == MODIFY:
            signed, to_signed = margin.with_rows(placeholder_rows()).run(_signed, solution.params[:, where])
            solution.params[:, where] = signed
            jacobian[:, where] = to_signed @ jacobian[:, where]
    return JointAnswer(solution, curvature, jacobian, searched, is_singular)


def held_maximum(
    problem: JointProblem, start: _Params, held: Bool[np.ndarray, "datasets parameters"]
) -> Solution[np.ndarray]:
    """Return the maximum with the `held` parameters at their start. Both are in the form of `JointAnswer.searched`."""
    return _search(problem, start, held=held).solution
