"""Kernels that search over all parameters at once: for regressions, bins, held parameters, EM and L-BFGS."""

import math
from functools import partial
from typing import Generic, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float, Int

from zkjax.data.rows import ArrayT, Rows
from zkjax.likelihood.cells import Cells, holds, sufficient_cells
from zkjax.likelihood.coordinates import Coordinates, Vector, reach
from zkjax.likelihood.hurdle import hurdle_from_signed, signed_from_hurdle
from zkjax.likelihood.loglik import row_loglik
from zkjax.likelihood.louis import COMPLETE, OBSERVED, Evaluation, Louis
from zkjax.likelihood.predictors import predictors
from zkjax.likelihood.prior import Prior, PriorSd
from zkjax.likelihood.structure import MODIFY, Structure
from zkjax.likelihood.tally import Tally, tally_evaluation, without_tally
from zkjax.runtime.blocks import sum_over_blocks
from zkjax.runtime.linear import total
from zkjax.solvers.outliers import is_outlying
from zkjax.solvers.overview import overview_of
from zkjax.solvers.series_limit import with_series_limit
from zkjax.solvers.solution import Maximum, Solution, solution_at
from zkjax.solvers.starts import flat_start
from zkjax.solvers.status import INVALID, NO_FINITE_MLE, NOT_IDENTIFIED, RUNNING
from zkjax.solvers.steps import newton, runaway
from zkjax.solvers.steps.em import SquaremMemory, em
from zkjax.solvers.steps.lbfgs import LbfgsMemory, lbfgs
from zkjax.solvers.steps.loop import Objective, Proposal, State, StepLimit, first_state, maximise
from zkjax.solvers.steps.runaway import RunawayMemory

FROM_DATA = math.nan
"""As a `start`, or a whole part of one, it asks for what the data suggest."""
FAR_PREDICTOR = 12.0
"""A log-mean or log-odds beyond this in size marks a row that is fitted at the end of its range."""
_CERTAIN = 1e-8
_OVERFLOWING_LOG = 700.0
_NEARLY_FLAT_GAIN = 1e-3
_INFORMATION_USED_BY = {"newton": OBSERVED, "em": COMPLETE, "lbfgs": None}


def far_predictor(structure: Structure, part: int) -> float:
    """Return the predictor above which a part is at the top of its range. A series' dispersion acts as an exponent."""
    is_series = structure.base._holds_series or not structure.base.normalised
    is_exponent = is_series and part in structure.base_parts[1:]
    return math.log(FAR_PREDICTOR) if is_exponent and structure.widths[part] else FAR_PREDICTOR


class Iterate(NamedTuple, Generic[ArrayT]):
    """The point at which EM or L-BFGS stopped, before Newton's method has checked it."""

    params: Float[ArrayT, "*datasets parameters"]
    steps: Int[ArrayT, "*datasets"]
    status: Int[ArrayT, "*datasets"]


class Pause(NamedTuple, Generic[ArrayT]):
    """How a Newton search stands when a kernel returns."""

    state: Float[ArrayT, "*datasets state"]
    """Its `State`, as one vector."""
    gain: Float[ArrayT, "*datasets"]
    """What the next step is predicted to add."""
    length: Float[ArrayT, "*datasets"]
    """The most that it moves a predictor."""


class Search:
    """One dataset on the working scale, ready for any solver."""

    def __init__(
        self,
        structure: Structure,
        rows: Rows[Array],
        points: Float[Array, " points"],
        held: Bool[Array, " parameters"],
        prior_sd: PriorSd = None,
    ) -> None:
        self.structure = structure
        self.points = points
        self.held = held
        self.coordinates = Coordinates.whitened(structure, rows, held)
        self.rows = self.coordinates.working_rows(rows)
        self._prior = None if prior_sd is None else Prior(self.coordinates, rows, prior_sd)
        self._limited_structure = with_series_limit(structure, rows)
        self.overview = overview_of(structure, rows, points)
        self._cells = sufficient_cells(structure, self.rows, points)
        collinear = self.coordinates.collinear & (self.overview.status != INVALID)
        self.status = jnp.where(collinear, NOT_IDENTIFIED, self.overview.status)

    def flat_start(self) -> Vector:
        """Return a start from the data."""
        return flat_start(self.structure, self.rows, self.overview)

    def objective(self, method: str) -> Objective:
        """Return the log-likelihood plus any log-prior, with the kind of information that this solver uses."""

        def evaluate(x: Vector) -> Evaluation:
            def in_block(cells: Cells) -> Evaluation:
                return Louis(self._limited_structure, cells, self.points, x).evaluation(_INFORMATION_USED_BY[method])

            at_x = sum_over_blocks(in_block, self._cells)
            if self.structure.kind == MODIFY:
                return at_x._replace(value=jnp.where(self._has_positive_probabilities(x), at_x.value, -jnp.inf))
            return at_x

        likelihood = Objective(
            evaluate,
            bounded=self.structure.bounded,
            held=self.held,
            reach=reach(self.structure, self.rows),
            magnitude=self.overview.magnitude,
            cautious=self.structure.sets_series_length,
            parts=self.structure.part_of,
            stiff=self.structure.sets_inner_search,
        )
        return likelihood if self._prior is None else likelihood.plus(self._prior.evaluation)

    def regression_end(self, maximum: Maximum, gain: Float[Array, ""]) -> Maximum:
        """Return the end of a regression's search with what only its rows can tell, given its next step's gain."""
        eta = predictors(self.structure, self.rows, maximum.x)
        extremes = jnp.stack([jnp.abs(predictor).max() for predictor in eta])
        # The likelihood is flat both at infinity and on a ridge, but only the first makes predictors extreme.
        is_far_out = (extremes > np.array([far_predictor(self.structure, part) for part in range(len(eta))])).any()
        if self.rows.is_binned:
            # An open bin is certain long before that.
            row_logliks = row_loglik(self._limited_structure, self._cells, self.points, eta)
            is_far_out |= ((row_logliks > -_CERTAIN) & (self.rows.weight > 0)).any()
        is_ridge = (maximum.status == NO_FINITE_MLE) & (self.status == RUNNING) & ~is_far_out
        status = jnp.where(is_ridge, NOT_IDENTIFIED, maximum.status)
        if not self.structure.base.normalised and len(self.structure.base_parts) > 1:
            # A rate that runs away together with its dispersion can overflow just short of the limit.
            overflows = (extremes[0] > _OVERFLOWING_LOG) & (extremes[1] > far_predictor(self.structure, 1))
            status = jnp.where((status == RUNNING) & overflows & (gain < _NEARLY_FLAT_GAIN), NO_FINITE_MLE, status)
        variance = jnp.where(self._has_outlier_at_point(), jnp.inf, maximum.variance)
        return maximum._replace(status=status, variance=variance)

    def _has_outlier_at_point(self) -> Bool[Array, ""] | bool:
        """Return whether a row that a mass could explain is an outlier in the base's covariates."""
        design = self.rows.design(0)
        if design is None or not self.structure.is_inflated:
            return False
        at_point = holds(self.rows, self.points).any(0) & (self.rows.weight > 0)
        furthest = jnp.where(at_point, total(design**2), 0).max()
        return is_outlying(furthest, len(design), self.overview.n)

    def _has_positive_probabilities(self, x: Vector) -> Bool[Array, ""]:
        """Return whether signed masses leave each point a probability. The data check only the points they hold."""
        as_hurdle = hurdle_from_signed(self.structure, self.points, self.coordinates.natural(x))
        return (as_hurdle[self.structure.mass_parts.start :] > 0).all()


def unstarted(datasets: int, size: int) -> Float[np.ndarray, "datasets state"]:
    """Return the `paused` argument of `search_by_newton` for searches of `size` parameters that have made no step."""
    # A state has the point, the step and its fallback; and the value, the status, `trusted`, `steps` and the memory.
    return np.zeros((datasets, 3 * size + 4 + len(RunawayMemory._fields)))


def _table_step(objective: Objective, x: Vector, at_x: Evaluation, memory: RunawayMemory) -> Proposal[RunawayMemory]:
    """Return a plain `newton_step`, with its memory in a regression's form."""
    step, fallback, status, plain, trusted = newton.newton_step(objective, x, at_x)
    return Proposal(step, fallback, status, memory._replace(gain=plain.gain, variance=plain.variance), trusted)


def search_by_newton(
    structure: Structure,
    keep_signed: bool,
    rows: Rows[Array],
    points: Float[Array, " points"],
    start: Vector,
    held: Bool[Array, " parameters"],
    prior_sd: PriorSd,
    paused: Float[Array, " state"] | None,
    max_steps: StepLimit,
    tally: Tally[Array] | None = None,
) -> tuple[Solution[Array], Pause[Array]]:
    """Return the solution of Newton's method from `start` or `FROM_DATA`, and how it stands.

    Given that `state` as `paused`, another call goes on exactly as if the search had not stopped.

    `modify` is searched as a hurdle, whose bounds are simple, and `start` is then in that form too. To hold signed
    masses fixed, `keep_signed` searches them as they are.
    """
    as_hurdle = structure.kind == MODIFY and not keep_signed
    searched = structure.as_hurdle() if as_hurdle else structure
    search = Search(searched if tally is None else without_tally(searched), rows, points, held, prior_sd)
    objective = search.objective("newton")
    if tally is not None:
        objective = objective.plus(partial(tally_evaluation, structure, tally))
    given = search.coordinates.working(start)
    first_x = jnp.where(jnp.isnan(start), search.flat_start(), given)
    state = first_state(first_x, search.status, runaway.first_memory())
    if paused is not None:
        fresh, as_state = ravel_pytree(state)
        state = as_state(jnp.where(as_state(paused).steps > 0, paused, fresh))
    state = maximise(objective, _table_step if structure.is_table else runaway.regression_step, state, max_steps)

    maximum = newton.end_of(objective, state)
    if not structure.is_table:
        maximum = search.regression_end(maximum, state.proposal.memory.gain)
    params = jnp.where(held, start, search.coordinates.natural(maximum.x))
    if as_hurdle:
        params = signed_from_hurdle(structure, points, params)
    solution = solution_at(maximum, params, on_boundary=search.structure.bounded & (maximum.x <= 0))
    memory = state.proposal.memory
    return solution, Pause(ravel_pytree(state)[0], memory.gain, memory.length)


def search_by_em_or_lbfgs(
    structure: Structure,
    method: str,
    rows: Rows[Array],
    points: Float[Array, " points"],
    max_steps: StepLimit,
    prior_sd: PriorSd = None,
) -> Iterate[Array]:
    """Return the point at which EM or L-BFGS meets its own tolerance, as a `start` for `search_by_newton`."""
    if structure.kind == MODIFY:
        structure = structure.as_hurdle()
    search = Search(structure, rows, points, jnp.zeros(structure.size, bool), prior_sd)
    start = search.flat_start()
    n = search.overview.n
    objective = search.objective(method)
    end: State[SquaremMemory] | State[LbfgsMemory]
    if method == "em":
        end = em(structure, not rows.is_binned, n, objective, start, search.status, max_steps)
    else:
        end = lbfgs(n, objective, start, search.status, max_steps)
    return Iterate(search.coordinates.natural(end.x), end.steps, end.proposal.status)
