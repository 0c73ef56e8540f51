"""Safeguarded Newton steps, and the optimality conditions that every fit must pass."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from zkjax.distributions.fusion import once
from zkjax.engine.linear import factor, inner, total
from zkjax.engine.loop import Evaluation, Objective, Proposal, largest, limited, maximise, moved
from zkjax.engine.status import CONVERGED, MAX_STEPS, NO_FINITE_MLE, NOT_IDENTIFIED

SINGULAR_BELOW = 1e-11
# Convergence is quadratic and the last step is taken too, so the error left is near the square of these.
_SMALL_GAIN = 1e-8
_SMALL_STEP = 1e-5
# Towards a supremum at infinity the gain vanishes, while the steps keep a length near 1.
_FLAT_GAIN = 1e-6
_LONG_STEP = 0.3
_HUGE_VARIANCE = 1e10


class Outlook(NamedTuple):
    gain: Array
    variance: Array
    """The largest variance on the working scale."""


class Maximum(NamedTuple):
    x: Array
    value: Array
    status: Array
    steps: Array
    variance: Array


def inverse_of(information: Array, free: Array) -> Array:
    """NaN unless it is positive definite."""
    factored = factor(information, free)
    return jnp.where(factored.pivot > SINGULAR_BELOW / 100, factored.inverse(), jnp.nan)


def _direction(objective: Objective, x: Array, found: Evaluation) -> tuple[Array, Array, Array]:
    """The Newton step, the smallest pivot and the largest variance."""

    def solve(free: Array) -> tuple[Array, Array, Array]:
        factored = factor(found.information, free)
        step = once(factored.solve(jnp.where(free, found.gradient, 0)))
        return step, factored.pivot, total(factored.root**2).max()

    def blocked(step: Array) -> Array:
        return objective.bounded & (x <= 0) & (step < 0)

    def hold_blocked(state: Any) -> Any:
        free, step, pivot, variance, first = state
        free = free & ~blocked(step)
        step, new_pivot, new_variance = solve(free)
        # Singularity is judged with the bound released, so that the end of a flat ridge is no maximum.
        return free, step, jnp.where(first, new_pivot, pivot), jnp.where(first, new_variance, variance), False

    free = objective.free(x, found.gradient)
    if not objective.bounded.any():
        return solve(free)
    start = (free, jnp.zeros_like(x), jnp.zeros(()), jnp.zeros(()), True)
    return lax.while_loop(lambda state: state[4] | blocked(state[1]).any(), hold_blocked, start)[1:4]


def newton_step(objective: Objective, x: Array, found: Evaluation, _: Any) -> Proposal:
    step, pivot, variance = _direction(objective, x, found)
    gain, length = once((inner(step, found.gradient) / 2, largest(step * objective.reach)))
    flat, regular = gain < _FLAT_GAIN, pivot > SINGULAR_BELOW
    settled = (gain < _SMALL_GAIN + 1e-22 * objective.magnitude) & (length < _SMALL_STEP)
    status = jnp.where(settled, jnp.where(regular & (variance < _HUGE_VARIANCE), CONVERGED, NOT_IDENTIFIED), MAX_STEPS)
    status = jnp.where(flat & (length > _LONG_STEP), NO_FINITE_MLE, status)
    status = jnp.where(flat & (jnp.abs(pivot) <= SINGULAR_BELOW), NOT_IDENTIFIED, status)
    step = once(limited(objective, x, step))
    trusted = regular & (gain < 1e-5 + 1e-13 * objective.magnitude) & (length < 1e-2)
    return Proposal(step, step / 2, status, Outlook(gain, variance), trusted)


def newton(objective: Objective, start: Array, status: Array, budget: Any) -> Maximum:
    state = maximise(objective, newton_step, Outlook(jnp.zeros(()), jnp.zeros(())), start, status, budget)
    last = state.proposal
    done = last.status == CONVERGED
    x = jnp.where(done, moved(objective, state.x, last.step), state.x)
    value = state.value + jnp.where(done, last.memory.gain, 0)
    return Maximum(x, value, last.status, state.steps, last.memory.variance)
