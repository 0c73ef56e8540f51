"""The one loop that every solver runs in: try a step, keep it if the likelihood did not fall, else shorten it."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from zkjax.likelihood.coordinates import Vector
from zkjax.likelihood.louis import Evaluation
from zkjax.runtime.hints import compute_once
from zkjax.runtime.linear import total
from zkjax.solvers.status import INVALID, RUNNING

Memory = TypeVar("Memory")
"""What a solver carries from one step to the next."""
StepLimit = Int[Array, ""] | int

# Relative to `Objective.magnitude`: the rounding error of a value, and the least gradient that is no rounding error.
_VALUE_NOISE = 4e-15
_GRADIENT_NOISE = 1e-12
# A step changes no coordinate by more than this plus half its size. Most are logs, so this is a factor of 12.
_LONGEST_STEP = 2.5
_LONGEST_STIFF_STEP = 0.25
# A cautious coordinate falls by at most half its value plus this, so that it still reaches 0 in a few steps.
_CAUTIOUS_LAST_STEP = 0.03


class Objective(NamedTuple):
    """A log-likelihood to maximise over `x`, with the constraints on `x`."""

    evaluate: Callable[[Vector], Evaluation]
    bounded: Bool[np.ndarray, " parameters"]
    """Which coordinates stop at 0."""
    held: Bool[Array, " parameters"]
    """Which coordinates stay at their start."""
    reach: Vector
    """How far a unit step in each coordinate can move a row's predictor."""
    magnitude: Float[Array, ""]
    """The size of the terms that the value sums, which sets its rounding error."""
    cautious: Bool[np.ndarray, " parameters"]
    """Which coordinates must approach 0 in stages, because an overshoot makes a series very long."""
    parts: Int[np.ndarray, " parameters"]
    """The part of the model that each coordinate belongs to."""
    stiff: Bool[np.ndarray, " parameters"] | bool = False
    """Which coordinates take short steps both ways, because a trial that overshoots costs many times a good one."""

    def plus(self, term: Callable[[Vector], Evaluation]) -> "Objective":
        """Return the objective with a further term, such as a log-prior."""

        def evaluate(x: Vector) -> Evaluation:
            return jax.tree.map(jnp.add, self.evaluate(x), term(x))

        return self._replace(evaluate=evaluate)

    def free(self, x: Vector, gradient: Vector) -> Bool[Array, " parameters"]:
        """Return which coordinates may move: all but the held ones and those pressed against their bound."""
        pressed = self.bounded & (x <= 0) & (gradient < -_GRADIENT_NOISE * self.magnitude)
        return ~self.held & ~pressed


class Proposal(NamedTuple, Generic[Memory]):
    """A solver's answer at a point: where to go next, or that the search has ended."""

    step: Vector
    fallback: Vector
    """Tried if `step` fails, and then halved until it works."""
    status: Int[Array, ""]
    memory: Memory
    trusted: Bool[Array, ""] | bool = False
    """Whether the step is so small that rounding could hide its gain, and so is taken without the check."""


class State(NamedTuple, Generic[Memory]):
    """The best point so far, with the step to try from it."""

    x: Vector
    value: Float[Array, ""]
    proposal: Proposal[Memory]
    steps: Int[Array, ""]
    """The number of evaluations made."""


def max_norm(vector: Vector) -> Float[Array, ""]:
    """Return the largest absolute value."""
    return jnp.abs(vector).max()


def limit_step(objective: Objective, x: Vector, step: Vector) -> Vector:
    """Return the step shortened to a safe length, and to end exactly on the first bound in its way."""
    safe_length = np.where(objective.stiff, _LONGEST_STIFF_STEP, _LONGEST_STEP) + jnp.abs(x) / 2
    step = step / jnp.maximum(1, max_norm(step / safe_length))
    if not objective.bounded.any():
        return step
    if objective.cautious.any():
        cautious_fall = 0.5 * x + _CAUTIOUS_LAST_STEP
        overshoot = jnp.where(objective.cautious & (x > 0), -step / cautious_fall, 0).max()
        step = step / jnp.maximum(1, overshoot)
    # A coordinate on its bound may only leave it.
    step = jnp.where(objective.bounded & (x <= 0), jnp.maximum(step, 0), step)
    # The first coordinate to reach its bound ends the step, and lands on exactly 0.
    share_to_bound = jnp.where(objective.bounded & (x + step < 0), x / -step, jnp.inf)
    share = jnp.minimum(share_to_bound.min(), 1)
    return jnp.where(share_to_bound <= share, -x, share * step)


def take_step(objective: Objective, x: Vector, step: Vector) -> Vector:
    """Return `x + step`, kept within the bounds."""
    return jnp.where(objective.bounded, jnp.maximum(x + step, 0), x + step)


def first_state(start: Vector, status: Int[Array, ""], memory: Memory) -> State[Memory]:
    """Return the state before any evaluation.

    Its step has length 0, so the start is evaluated by the same code as every other point. Nothing will run unless
    `status` is `RUNNING`, so a dataset that is known to have no maximum costs no step.
    """
    stay = Proposal(jnp.zeros_like(start), jnp.zeros_like(start), status, memory, jnp.array(False))
    return State(start, jnp.array(-jnp.inf, float), stay, jnp.array(0, int))


def maximise(
    objective: Objective,
    propose: Callable[[Objective, Vector, Evaluation, Memory], Proposal[Memory]],
    first: State[Memory],
    max_steps: StepLimit,
) -> State[Memory]:
    """Return the state in which the solver `propose` ends, or in which it has made `max_steps` evaluations in all."""

    def try_step(state: State[Memory]) -> State[Memory]:
        last = state.proposal
        trial = compute_once(take_step(objective, state.x, last.step))
        at_trial = compute_once(objective.evaluate(trial))
        is_finite = jnp.isfinite(at_trial.value + total(at_trial.gradient) + total(total(at_trial.information)))
        noise = _VALUE_NOISE * (objective.magnitude + jnp.abs(at_trial.value))
        accept = compute_once(is_finite & (last.trusted | (at_trial.value >= state.value - noise)))

        # A start that is not finite leaves nothing to fall back on.
        status_if_rejected = jnp.where(state.steps == 0, INVALID, RUNNING)
        retry = Proposal(last.fallback, last.fallback / 2, status_if_rejected, last.memory)
        if_rejected = (state.x, state.value, retry)
        if_accepted = (trial, at_trial.value, propose(objective, trial, at_trial, last.memory))
        x, value, proposal = jax.tree.map(lambda new, old: jnp.where(accept, new, old), if_accepted, if_rejected)
        return State(x, value, proposal, state.steps + 1)

    def is_running(state: State[Memory]) -> Bool[Array, ""]:
        return (state.proposal.status == RUNNING) & (state.steps < max_steps)

    return lax.while_loop(is_running, try_step, first)
