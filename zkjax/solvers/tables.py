"""Kernels for an exact table whose masses have a closed form: Newton's method on the base alone."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from zkjax.data.rows import Rows
from zkjax.likelihood.structure import Structure
from zkjax.solvers.closed_masses import ConcentratedLikelihood
from zkjax.solvers.solution import Maximum, Solution
from zkjax.solvers.status import CONVERGED, RUNNING, is_ok
from zkjax.solvers.steps.loop import StepLimit
from zkjax.solvers.steps.newton import newton, newton_step

# Convergence is quadratic, so after a step this small the next one should be below `_EXACT_STEP`.
_SMALL_STEP = 1e-6
_EXACT_STEP = 1e-10


def solve_table(
    structure: Structure, rows: Rows[Array], points: Float[Array, " points"], max_steps: StepLimit
) -> Solution[Array]:
    """Return the solution of Newton's method, with all its safeguards, on the concentrated likelihood."""
    likelihood = ConcentratedLikelihood(structure, rows, points)
    maximum = newton(likelihood.objective(), likelihood.start(), likelihood.overview.status, max_steps)
    return likelihood.solution(maximum, likelihood.split(maximum.x).masses)


class _UnguardedState(NamedTuple):
    """A point, the step to take from it, and the number of steps so far."""

    x: Float[Array, ""]
    step: Float[Array, ""] | float
    steps: Float[Array, ""] | float


def solve_table_unguarded(
    structure: Structure,
    rows: Rows[Array],
    points: Float[Array, " points"],
    max_steps: StepLimit,
    with_loglik: bool = True,
) -> Solution[Array]:
    """Return the solution of plain Newton steps in a one-parameter base, which are checked only at the end.

    Without a line search no step needs the log-likelihood's value, which is most of the cost. A dataset that fails
    the check stays `RUNNING`, and `solve_table` takes it over. Unless `with_loglik`, the solution's `loglik` is 0.
    """
    likelihood = ConcentratedLikelihood(structure, rows, points)
    worth_running = likelihood.overview.status == RUNNING

    def advance(state: _UnguardedState) -> _UnguardedState:
        x = state.x + state.step
        at_x = likelihood.evaluation(likelihood.split(x[None]))
        step = jnp.clip(at_x.gradient[0] / at_x.information[0, 0], -1, 1)
        # Where masses reach 0 the curvature jumps, and full steps back and forth can cycle.
        undoes_half = step * state.step < -(state.step**2) / 2
        return _UnguardedState(x, jnp.where(undoes_half, -state.step / 2, step), state.steps + 1)

    def is_running(state: _UnguardedState) -> Bool[Array, ""]:
        is_moving = (state.steps == 0) | (jnp.abs(state.step) > _SMALL_STEP)
        return worth_running & is_moving & (state.steps < max_steps)

    end = lax.while_loop(is_running, advance, _UnguardedState(likelihood.start()[0], step=0.0, steps=0.0))
    x = (end.x + end.step)[None]
    split = likelihood.split(x)
    at_x = likelihood.evaluation(split)
    check = newton_step(likelihood.objective(), x, at_x)
    is_exact = (check.status == CONVERGED) & (jnp.abs(check.step[0]) < _EXACT_STEP)
    status = jnp.where(worth_running, jnp.where(is_exact, CONVERGED, RUNNING), likelihood.overview.status)
    value = jnp.where(worth_running, at_x.value if with_loglik else 0.0, jnp.nan)
    maximum = Maximum(x, value, status, jnp.asarray(end.steps), check.memory.variance)
    return likelihood.solution(maximum, split.masses)


def complete_conditional(
    structure: Structure, rows: Rows[Array], points: Float[Array, " points"], conditional: Solution[Array]
) -> Solution[Array]:
    """Return the base's estimate from the non-inflated counts, with the best masses that `structure` allows."""
    likelihood = ConcentratedLikelihood(structure, rows, points)
    x = jnp.stack([structure.link(part).forward(conditional.params[part]) for part in structure.base_parts])
    split = likelihood.split(x)
    status = jnp.where(is_ok(conditional.status), CONVERGED, conditional.status)
    maximum = Maximum(x, likelihood.evaluation(split).value, status, conditional.steps, conditional.variance)
    return likelihood.solution(maximum, split.masses)
