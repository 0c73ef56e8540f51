"""The search over all parameters at once: for regressions, bins, held parameters, EM and L-BFGS."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from zkjax.engine.cells import Cells, sufficient_cells, sum_over_blocks
from zkjax.engine.coordinates import Coordinates, reach
from zkjax.engine.em import em
from zkjax.engine.lbfgs import lbfgs
from zkjax.engine.loop import Evaluation, Objective
from zkjax.engine.louis import COMPLETE, OBSERVED, Louis
from zkjax.engine.newton import newton
from zkjax.engine.rows import Rows
from zkjax.engine.solution import Solution, hurdle_from_signed, signed_from_hurdle, solution
from zkjax.engine.starts import overview, start, within_budget
from zkjax.engine.status import INVALID, NOT_IDENTIFIED
from zkjax.engine.structure import MODIFY, Structure

_CURVATURE = {"newton": OBSERVED, "em": COMPLETE, "lbfgs": None}


class Reached(NamedTuple):
    params: Any
    steps: Any
    status: Any


class Search:
    """One dataset, made ready for any solver."""

    def __init__(self, structure: Structure, rows: Rows, points: Array, held: Array) -> None:
        self.structure, self.points, self.held = structure, points, held
        self.coordinates = Coordinates.whitened(structure, rows, held)
        self.rows = self.coordinates.working_rows(rows)
        self.bounded_work = within_budget(structure, rows)
        self.seen = overview(structure, rows, points)
        self.cells = sufficient_cells(structure, self.rows, points)
        collinear = self.coordinates.collinear & (self.seen.status != INVALID)
        self.status = jnp.where(collinear, NOT_IDENTIFIED, self.seen.status)

    def start(self, given: Array, jitter: Array) -> Array:
        """`given` parameters, or if they hold a NaN, a start from the data."""
        default = start(self.structure, self.rows, self.seen, jitter)
        return jnp.where(jnp.isnan(given).any(), default, self.coordinates.working(given))

    def objective(self, method: str) -> Objective:
        def evaluate_block(cells: Cells, x: Array) -> Evaluation:
            return Louis(self.bounded_work, cells, self.points, x).evaluation(_CURVATURE[method])

        def evaluate(x: Array) -> Evaluation:
            found = sum_over_blocks(lambda cells: evaluate_block(cells, x), self.cells)
            if self.structure.kind != MODIFY:
                return found
            # The data alone do not stop a signed mass from making an unobserved point's probability negative.
            at_points = hurdle_from_signed(self.structure, self.points, self.coordinates.natural(x))
            feasible = (at_points[self.structure.mass_parts.start :] > 0).all()
            return found._replace(value=jnp.where(feasible, found.value, -jnp.inf))

        return Objective(
            evaluate,
            self.structure.bounded,
            self.held,
            reach(self.structure, self.rows),
            self.seen.magnitude,
            self.structure.sets_series_length,
        )


def _searched(structure: Structure, signed: bool) -> Structure:
    return structure.as_hurdle() if structure.kind == MODIFY and not signed else structure


def approach(structure: Structure, method: str, rows: Rows, points: Array, budget: Any) -> Reached:
    """Run EM or L-BFGS to its own tolerance. `search` takes over from the point reached."""
    structure = _searched(structure, signed=False)
    job = Search(structure, rows, points, jnp.zeros(structure.size, bool))
    first = start(structure, job.rows, job.seen, jnp.zeros(structure.size))
    if method == "em":
        state = em(structure, rows.upper is None, job.seen.size, job.objective(method), first, job.status, budget)
    else:
        state = lbfgs(job.seen.size, job.objective(method), first, job.status, budget)
    return Reached(job.coordinates.natural(state.x), state.steps, state.proposal.status)


def search(
    structure: Structure,
    signed: bool,
    rows: Rows,
    points: Array,
    given: Array,
    held: Array,
    jitter: Array,
    budget: Any,
) -> Solution:
    """Newton's method from `given`. `modify` is searched as a hurdle, unless `signed` masses are to be held."""
    job = Search(_searched(structure, signed), rows, points, held)
    found = newton(job.objective("newton"), job.start(given, jitter), job.status, budget)
    params = jnp.where(held, given, job.coordinates.natural(found.x))
    if job.structure != structure:
        params = signed_from_hurdle(structure, points, params)
    return solution(params, job.structure.bounded & (found.x <= 0), found)
