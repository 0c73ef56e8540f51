"""The kernel that runs Newton's method on a joint model."""

import math
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from zkjax.likelihood.coordinates import Matrix, Vector, column_sizes, reach
from zkjax.likelihood.joint.coordinates import JointCoordinates, over_margins
from zkjax.likelihood.joint.loglik import JointPoints, Pairwise
from zkjax.likelihood.joint.problem import Grids
from zkjax.likelihood.joint.structure import JointRows, JointStructure
from zkjax.likelihood.louis import Evaluation
from zkjax.runtime.blocks import sum_over_blocks
from zkjax.solvers.joint.barrier import barrier
from zkjax.solvers.joint.starts import first_correlations
from zkjax.solvers.solution import Curvature, Solution, solution_at
from zkjax.solvers.status import NO_FINITE_MLE
from zkjax.solvers.steps import newton, runaway
from zkjax.solvers.steps.loop import Objective, Proposal, StepLimit, first_state, maximise
from zkjax.solvers.steps.runaway import RunawayMemory

HIGHEST_CORRELATION = 1 - 1e-9
"""A search that passes this is on its way to 1."""


class _Memory(NamedTuple):
    """What a step leaves for the next, and the information where it began, which spares the errors a kernel."""

    of_run: RunawayMemory
    information: Matrix

    @property
    def gain(self) -> Float[Array, ""]:
        """As in `RunawayMemory`."""
        return self.of_run.gain

    @property
    def variance(self) -> Float[Array, ""]:
        """As in `RunawayMemory`."""
        return self.of_run.variance


def _objective(
    structure: JointStructure,
    grids: Grids,
    rows: JointRows[Array],
    points: JointPoints,
    held: Bool[Array, " parameters"],
) -> Objective:
    """Return the log-likelihood of the working rows, with its constraints."""

    def evaluate(x: Vector) -> Evaluation:
        return sum_over_blocks(lambda block: Pairwise(structure, grids, block, points, x).evaluation(), rows)

    # As in `Overview.magnitude`, 20 stands for log y.
    sizes = sum(1 + 20 * margin.count for margin in rows.margins)
    return Objective(
        evaluate,
        bounded=structure.bounded,
        held=held,
        reach=over_margins(reach, structure, rows),
        magnitude=(len(structure.margins) - 1) * (rows.weight * sizes).sum(),
        cautious=structure.mask_of([margin.sets_series_length for margin in structure.margins]),
        parts=structure.part_of,
        stiff=structure.mask_of([margin.sets_inner_search for margin in structure.margins]),
    )


def _step(
    structure: JointStructure, objective: Objective, x: Vector, at_x: Evaluation, memory: _Memory
) -> Proposal[_Memory]:
    """Return a regression's step, which also ends the search if a correlation has all but reached 1 or -1."""
    step, fallback, status, of_run, trusted = runaway.regression_step(objective, x, at_x, memory.of_run)
    is_perfect = (jnp.abs(x[structure.correlations]) > math.atanh(HIGHEST_CORRELATION)).any()
    status = jnp.where(is_perfect, NO_FINITE_MLE, status)
    return Proposal(step, fallback, status, _Memory(of_run, at_x.information), trusted)


def search_joint(
    structure: JointStructure,
    grids: Grids,
    rows: JointRows[Array],
    points: JointPoints,
    start: Vector,
    held: Bool[Array, " parameters"],
    status: Int[Array, ""],
    strength: Float[Array, ""],
    max_steps: StepLimit,
) -> tuple[Solution[Array], Curvature[Array], Bool[Array, " pairs"]]:
    """Return where Newton's method ends, its last curvature, and which correlations may have a second maximum.

    A correlation that is NaN in `start` begins at what the data suggest. Nothing runs unless `status` is `RUNNING`.
    With more than two responses, the objective has a `barrier` of this `strength`.
    """
    coordinates = JointCoordinates(structure, rows, held)
    working_rows = coordinates.working_rows(rows)
    objective = _objective(structure, grids, working_rows, points, held)
    if structure.is_pairwise:
        objective = objective.plus(partial(barrier, structure, strength))
    given = coordinates.working(start)
    suggested, may_be_bimodal = first_correlations(structure, grids, working_rows, points, given)
    first_x = jnp.where(jnp.isnan(start), jnp.pad(suggested, (structure.correlations.start, 0)), given)

    memory = _Memory(runaway.first_memory(), jnp.zeros((structure.size, structure.size)))
    state = maximise(objective, partial(_step, structure), first_state(first_x, status, memory), max_steps)
    maximum = newton.end_of(objective, state)
    if structure.is_pairwise:
        maximum = maximum._replace(value=maximum.value - barrier(structure, strength, state.x).value)
    params = jnp.where(held, start, coordinates.natural(maximum.x))
    curvature = Curvature(
        state.x,
        state.proposal.memory.information,
        coordinates.unwhitening(),
        coordinates.link_slopes(coordinates.natural(state.x)),
        over_margins(column_sizes, structure, rows),
        over_margins(reach, structure, rows),
    )
    solution = solution_at(maximum, params, on_boundary=structure.bounded & (maximum.x <= 0))
    return solution, curvature, may_be_bimodal
