"""The kernel that maximises a marginal likelihood, by the same loop and Newton steps as any regression."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag
from jaxtyping import Bool, Float

from zkjax.data.rows import Rows
from zkjax.likelihood.coordinates import Matrix, Vector, column_sizes, reach
from zkjax.likelihood.louis import Evaluation
from zkjax.likelihood.mixed.layout import Layout
from zkjax.likelihood.mixed.marginal import Marginal
from zkjax.likelihood.prior import Prior, PriorSd
from zkjax.likelihood.structure import Structure
from zkjax.runtime.linear import diagonal
from zkjax.solvers.search import Search
from zkjax.solvers.series_limit import with_series_limit
from zkjax.solvers.solution import Curvature, Maximum, Solution, solution_at
from zkjax.solvers.status import BOUNDARY, CONVERGED, NOT_IDENTIFIED, RUNNING
from zkjax.solvers.steps import newton, runaway
from zkjax.solvers.steps.loop import Objective, Proposal, StepLimit, first_state, maximise
from zkjax.solvers.steps.runaway import RunawayMemory

MOST_STEPS = 150

_FIRST_SPREAD = 0.4
# The share of its value by which a standard deviation may fall in a step, unless that predicts so small a gain.
_LARGEST_FALL = 0.6
_NEAR_THE_TOP = 0.5
# The likelihood is even in each column of the root, so no step leads away from 0. A start near it is moved off.
_NEAR_ZERO = 1e-3
_OFF_ZERO = 0.05
# An entry of the root has converged to 0 if its Wald statistic is below this.
_NO_EVIDENCE = 1e-9
_FULL_CORRELATION = 1 - 1e-12


class Pull(NamedTuple):
    """The penalty |matrix @ params - centre|^2 / 2, which draws a search towards some constraints."""

    matrix: Float[Array | np.ndarray, "*datasets constraints parameters"]
    centre: Float[Array | np.ndarray, "*datasets constraints"]


class _Memory(NamedTuple):
    """A regression's memory, with the information at the last point, which spares the errors a pass of their own."""

    gain: Float[Array, ""]
    variance: Float[Array, ""]
    length: Float[Array, ""]
    stride: Float[Array, ""]
    information: Matrix


def _step(spreads: range, objective: Objective, x: Vector, at_x: Evaluation, memory: _Memory) -> Proposal[_Memory]:
    """Return `regression_step`, and keep the information. The root's diagonal has the positions `spreads`.

    Above its maximum the likelihood is nearly linear in a standard deviation, so a full step would land far past 0.
    """
    last = RunawayMemory(memory.gain, memory.variance, memory.length, memory.stride)
    step, fallback, status, kept, trusted = runaway.regression_step(objective, x, at_x, last)
    is_spread = np.isin(np.arange(len(x)), spreads)
    overshoots = is_spread & (step * x < -_LARGEST_FALL * x**2) & (kept.gain > _NEAR_THE_TOP)
    shortening = jnp.where(overshoots, _LARGEST_FALL * jnp.abs(x / step), 1).min()
    fallback = jnp.where(overshoots.any(), shortening * step / 2, fallback)
    step = jnp.where(overshoots, -_LARGEST_FALL * x, step)
    return Proposal(step, fallback, status, _Memory(*kept, at_x.information), trusted)


def _first_x(marginal: Marginal, search: Search, start: Vector) -> Vector:
    """Return the working start, in which NaN asks for what the data suggest."""
    effects = marginal.effects
    is_diagonal = np.arange(effects.size) < effects.dimension
    from_data = jnp.concatenate([search.flat_start(), _FIRST_SPREAD * is_diagonal])
    x = jnp.where(jnp.isnan(start), from_data, marginal.working(start))
    is_stuck = np.pad(is_diagonal, (marginal.fixed.size, 0)) & (jnp.abs(x) < _NEAR_ZERO)
    return jnp.where(is_stuck, _OFF_ZERO, x)


def _first_status(marginal: Marginal, search: Search, rows: Rows[Array]) -> Array:
    """Return `RUNNING`, unless the data plainly have no maximum, as a single group has none."""
    assert rows.group is not None
    is_used = rows.weight > 0
    has_one_group = jnp.where(is_used, rows.group, jnp.inf).min() == jnp.where(is_used, rows.group, -jnp.inf).max()
    is_unidentified = has_one_group | marginal.collinear | ~marginal.identifies_covariance()
    return jnp.where((search.status == RUNNING) & is_unidentified, NOT_IDENTIFIED, search.status)


def _on_boundary(marginal: Marginal, maximum: Maximum, information: Matrix) -> tuple[Vector, Vector, Array]:
    """Return `x` and the parameters with a vanished variance exactly 0, and which parameters are on a boundary."""
    effects = marginal.effects
    size = marginal.fixed.size
    entries = maximum.x[size:]
    has_vanished = (jnp.abs(entries) < _NEAR_ZERO) & (entries**2 * diagonal(information)[size:] < _NO_EVIDENCE)
    x = jnp.concatenate([maximum.x[:size], jnp.where(has_vanished, 0, entries)])
    fixed, spreads, correlations = jnp.split(marginal.natural(x), [size, size + effects.dimension])

    is_full = jnp.abs(correlations) > _FULL_CORRELATION
    is_undefined = jnp.array([spreads[j] * spreads[k] == 0 for j, k in effects.pairs], bool)
    params = jnp.concatenate([fixed, spreads, jnp.where(is_full, jnp.sign(correlations), correlations)])
    return x, params, jnp.concatenate([marginal.fixed.bounded & (x[:size] <= 0), spreads == 0, is_full | is_undefined])


def _curvature(
    marginal: Marginal, rows: Rows[Array], x: Vector, params: Vector, information: Matrix
) -> Curvature[Array]:
    """Return the information at the end of a search, with the way from its working scale to the parameters."""
    fixed = marginal.fixed
    of_variances = jax.jacfwd(marginal.variance_params)(x[fixed.size :])
    units = jnp.sqrt((of_variances**2).sum(1))
    per_unit = 1 / jnp.where(units > 0, units, 1)
    link_slopes, _ = marginal.coordinates.slopes(params[: fixed.size])
    return Curvature(
        x,
        information,
        unwhitening=block_diag(marginal.coordinates.unwhitening(), of_variances),
        link_slopes=jnp.concatenate([link_slopes, jnp.ones_like(units)]),
        column_sizes=jnp.concatenate([column_sizes(fixed, rows), per_unit]),
        reach=jnp.concatenate([reach(fixed, rows), per_unit]),
    )


def search_mixed(
    structure: Structure,
    nodes: int,
    rows: Rows[Array],
    points: Float[Array, " points"],
    layout: Layout[Array],
    start: Vector,
    prior_sd: PriorSd,
    pull: Pull | None,
    max_steps: StepLimit,
) -> tuple[Solution[Array], Curvature[Array]]:
    """Return the solution of Newton's method from `start`, and the curvature there. Its `loglik` has no penalty."""
    fixed = structure.fixed
    marginal = Marginal(structure, rows, points, layout)
    search = Search(fixed, rows, points, jnp.zeros(fixed.size, bool))
    limited = with_series_limit(fixed, rows)

    def penalty(x: Vector) -> Float[Array, ""]:
        value = jnp.zeros(())
        if prior_sd is not None:
            value += Prior(marginal.coordinates, rows, prior_sd).value(x[: fixed.size])
        if pull is not None:
            value -= jnp.sum((pull.matrix @ marginal.natural(x) - pull.centre) ** 2) / 2
        return value

    def of_entries(is_so: Bool[np.ndarray, " fixed"]) -> Bool[np.ndarray, " parameters"]:
        return np.pad(is_so, (0, structure.effects.size))

    objective = Objective(
        lambda x: marginal.evaluation(x, nodes, limited),
        bounded=of_entries(fixed.bounded),
        held=jnp.zeros(structure.size, bool),
        reach=marginal.reach(),
        magnitude=search.overview.magnitude,
        cautious=of_entries(fixed.sets_series_length),
        parts=structure.part_of,
        stiff=of_entries(fixed.sets_inner_search),
    )
    if prior_sd is not None or pull is not None:
        objective = objective.plus(lambda x: Evaluation(*jax.value_and_grad(penalty)(x), -jax.hessian(penalty)(x)))
    memory = _Memory(*runaway.first_memory(), jnp.zeros((structure.size, structure.size)))
    first = first_state(_first_x(marginal, search, start), _first_status(marginal, search, rows), memory)
    state = maximise(objective, partial(_step, structure.spreads), first, max_steps)

    memory = state.proposal.memory
    maximum = newton.end_of(objective, state)
    of_fixed = search.regression_end(maximum._replace(x=maximum.x[: fixed.size]), memory.gain)
    x, params, on_boundary = _on_boundary(marginal, maximum, memory.information)
    is_singular = (x[fixed.size :][: structure.effects.dimension] == 0).any()
    status = jnp.where((of_fixed.status == CONVERGED) & is_singular, BOUNDARY, of_fixed.status)
    end = Maximum(x, maximum.value - penalty(maximum.x), status, maximum.steps, of_fixed.variance)
    return solution_at(end, params, on_boundary), _curvature(marginal, rows, x, params, memory.information)
