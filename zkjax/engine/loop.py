"""The one loop that every solver runs in: try a step, keep it if the likelihood did not fall, else shorten it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from zkjax.distributions.fusion import once
from zkjax.engine.linear import total
from zkjax.engine.status import INVALID, MAX_STEPS


class Evaluation(NamedTuple):
    value: Array
    gradient: Array
    information: Array


class Objective(NamedTuple):
    evaluate: Callable[[Array], Evaluation]
    bounded: np.ndarray
    """Which coordinates stop at 0."""
    held: Array
    reach: Array
    """How far a unit step in each coordinate can move a row's predictor."""
    magnitude: Array
    """The size of the terms that the value sums, which sets its rounding error."""
    cautious: Any = False
    """Which coordinates must approach 0 in stages, because an overshoot makes a series very long."""

    def free(self, x: Array, gradient: Array) -> Array:
        """All but the held coordinates and those that the gradient presses against their bound."""
        return ~self.held & ~(self.bounded & (x <= 0) & (gradient < -1e-12 * self.magnitude))


class Proposal(NamedTuple):
    step: Array
    fallback: Array
    """Tried if `step` fails, and then halved until it works."""
    status: Array
    memory: Any
    trusted: Any = False
    """The step is so small that rounding could hide its gain."""


Solver = Callable[[Objective, Array, Evaluation, Any], Proposal]


class State(NamedTuple):
    x: Array
    value: Array
    proposal: Proposal
    steps: Array


def largest(values: Array) -> Array:
    return jnp.abs(values).max()


def limited(objective: Objective, x: Array, step: Array) -> Array:
    """Shorten a step to a safe length, and to end exactly on the first bound in its way."""
    step = step / jnp.maximum(1, largest(step / (2.5 + jnp.abs(x) / 2)))
    if not objective.bounded.any():
        return step
    step = step / jnp.maximum(1, jnp.where(objective.cautious & (x > 0), -step / (0.5 * x + 0.03), 0).max())
    step = jnp.where(objective.bounded & (x <= 0), jnp.maximum(step, 0), step)
    room = jnp.where(objective.bounded & (x + step < 0), x / -step, jnp.inf)
    scale = jnp.minimum(room.min(), 1)
    return jnp.where(room <= scale, -x, scale * step)


def moved(objective: Objective, x: Array, step: Array) -> Array:
    return jnp.where(objective.bounded, jnp.maximum(x + step, 0), x + step)


def maximise(objective: Objective, solver: Solver, memory: Any, start: Array, status: Array, budget: Any) -> State:
    """Run while `status` is MAX_STEPS, for at most `budget` evaluations."""

    def advance(state: State) -> State:
        last = state.proposal
        trial = once(moved(objective, state.x, last.step))
        found = once(objective.evaluate(trial))
        finite = jnp.isfinite(found.value + total(found.gradient) + total(total(found.information)))
        noise = 4e-15 * (objective.magnitude + jnp.abs(found.value))
        better = once(finite & (last.trusted | (found.value >= state.value - noise)))
        status = jnp.where(state.steps == 0, INVALID, MAX_STEPS)
        retry = Proposal(last.fallback, last.fallback / 2, status, last.memory)
        accepted = (trial, found.value, solver(objective, trial, found, last.memory))
        x, value, proposal = jax.tree.map(
            lambda new, old: jnp.where(better, new, old), accepted, (state.x, state.value, retry)
        )
        return State(x, value, proposal, state.steps + 1)

    stay = Proposal(jnp.zeros_like(start), jnp.zeros_like(start), status, memory, jnp.array(False))
    first = State(start, jnp.array(-jnp.inf, float), stay, jnp.array(0, int))
    return lax.while_loop(lambda s: (s.proposal.status == MAX_STEPS) & (s.steps < budget), advance, first)
