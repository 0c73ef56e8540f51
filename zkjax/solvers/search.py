"""Kernels that search over all parameters at once: for regressions, bins, held parameters, EM and L-BFGS."""

import math
from typing import Generic, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from zkjax.data.rows import ArrayT, Rows
from zkjax.likelihood.cells import Cells, sufficient_cells
from zkjax.likelihood.coordinates import Coordinates, Vector, reach
from zkjax.likelihood.hurdle import hurdle_from_signed, signed_from_hurdle
from zkjax.likelihood.louis import COMPLETE, OBSERVED, Evaluation, Louis
from zkjax.likelihood.structure import MODIFY, Structure
from zkjax.runtime.blocks import sum_over_blocks
from zkjax.solvers.em import SquaremMemory, em
from zkjax.solvers.lbfgs import LbfgsMemory, lbfgs
from zkjax.solvers.loop import Objective, State, StepLimit
from zkjax.solvers.newton import newton
from zkjax.solvers.overview import overview_of
from zkjax.solvers.series_limit import with_series_limit
from zkjax.solvers.solution import Solution, solution_at
from zkjax.solvers.starts import flat_start
from zkjax.solvers.status import INVALID, NOT_IDENTIFIED

FROM_DATA = math.nan
"""As a `start`, it asks for the one that the data suggest."""
_INFORMATION_USED_BY = {"newton": OBSERVED, "em": COMPLETE, "lbfgs": None}


class Iterate(NamedTuple, Generic[ArrayT]):
    """The point at which EM or L-BFGS stopped, before Newton's method has checked it."""

    params: Float[ArrayT, "*datasets parameters"]
    steps: Int[ArrayT, "*datasets"]
    status: Int[ArrayT, "*datasets"]


class Search:
    """One dataset on the working scale, ready for any solver."""

    def __init__(
        self, structure: Structure, rows: Rows[Array], points: Float[Array, " points"], held: Bool[Array, " parameters"]
    ) -> None:
        self.structure = structure
        self.points = points
        self.held = held
        self.coordinates = Coordinates.whitened(structure, rows, held)
        self.rows = self.coordinates.working_rows(rows)
        self._limited_structure = with_series_limit(structure, rows)
        self.overview = overview_of(structure, rows, points)
        self._cells = sufficient_cells(structure, self.rows, points)
        collinear = self.coordinates.collinear & (self.overview.status != INVALID)
        self.status = jnp.where(collinear, NOT_IDENTIFIED, self.overview.status)

    def flat_start(self, jitter: Vector) -> Vector:
        """Return a start from the data."""
        return flat_start(self.structure, self.rows, self.overview, jitter)

    def objective(self, method: str) -> Objective:
        """Return the log-likelihood, with the kind of information that this solver uses."""

        def evaluate(x: Vector) -> Evaluation:
            def in_block(cells: Cells) -> Evaluation:
                return Louis(self._limited_structure, cells, self.points, x).evaluation(_INFORMATION_USED_BY[method])

            at_x = sum_over_blocks(in_block, self._cells)
            if self.structure.kind == MODIFY:
                return at_x._replace(value=jnp.where(self._has_positive_probabilities(x), at_x.value, -jnp.inf))
            return at_x

        return Objective(
            evaluate,
            bounded=self.structure.bounded,
            held=self.held,
            reach=reach(self.structure, self.rows),
            magnitude=self.overview.magnitude,
            cautious=self.structure.sets_series_length,
        )

    def _has_positive_probabilities(self, x: Vector) -> Bool[Array, ""]:
        """Return whether signed masses leave each point a probability. The data check only the points they hold."""
        as_hurdle = hurdle_from_signed(self.structure, self.points, self.coordinates.natural(x))
        return (as_hurdle[self.structure.mass_parts.start :] > 0).all()


def search_by_newton(
    structure: Structure,
    keep_signed: bool,
    rows: Rows[Array],
    points: Float[Array, " points"],
    start: Vector,
    held: Bool[Array, " parameters"],
    jitter: Vector,
    max_steps: StepLimit,
) -> Solution[Array]:
    """Return the solution of Newton's method from `start`; for `FROM_DATA`, from `flat_start` with `jitter`.

    `modify` is searched as a hurdle, whose bounds are simple, and `start` is then in that form too. To hold signed
    masses fixed, `keep_signed` searches them as they are.
    """
    as_hurdle = structure.kind == MODIFY and not keep_signed
    search = Search(structure.as_hurdle() if as_hurdle else structure, rows, points, held)
    objective = search.objective("newton")
    from_data = search.flat_start(jitter)
    first_x = jnp.where(jnp.isnan(start).any(), from_data, search.coordinates.working(start))
    maximum = newton(objective, first_x, search.status, max_steps)
    params = jnp.where(held, start, search.coordinates.natural(maximum.x))
    if as_hurdle:
        params = signed_from_hurdle(structure, points, params)
    return solution_at(maximum, params, on_boundary=search.structure.bounded & (maximum.x <= 0))


def search_by_em_or_lbfgs(
    structure: Structure, method: str, rows: Rows[Array], points: Float[Array, " points"], max_steps: StepLimit
) -> Iterate[Array]:
    """Return the point at which EM or L-BFGS meets its own tolerance, as a `start` for `search_by_newton`."""
    if structure.kind == MODIFY:
        structure = structure.as_hurdle()
    search = Search(structure, rows, points, held=jnp.zeros(structure.size, bool))
    start = search.flat_start(jitter=jnp.zeros(structure.size))
    n = search.overview.n
    objective = search.objective(method)
    end: State[SquaremMemory] | State[LbfgsMemory]
    if method == "em":
        end = em(structure, not rows.is_binned, n, objective, start, search.status, max_steps)
    else:
        end = lbfgs(n, objective, start, search.status, max_steps)
    return Iterate(search.coordinates.natural(end.x), end.steps, end.proposal.status)
