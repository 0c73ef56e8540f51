"""Newton's method for a regression, whose supremum may lie at infinity.

On the way there, each plain step moves the separated rows' predictors by about 1, and wins all but 1/e of the gain that
is left. Such a run is recognised after two steps, and then followed in strides until nothing is left to gain. By then
the other parameters have reached their limits.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from zkjax.likelihood.coordinates import Vector
from zkjax.likelihood.louis import Evaluation
from zkjax.runtime.hints import compute_once
from zkjax.runtime.linear import diagonal, inner
from zkjax.solvers.status import CONVERGED, NO_FINITE_MLE, NOT_IDENTIFIED, RUNNING
from zkjax.solvers.steps.loop import Objective, Proposal, limit_step, max_norm
from zkjax.solvers.steps.newton import LONG_STEP, Direction, is_settled, is_strict, is_trusted, newton_direction

# Added to the information's diagonal, it keeps rounding errors from moving a direction that has already run its course.
_RIDGE = 1e-12
_RELATIVE_RIDGE = 1e-13
# A narrow gap takes a steep slope to separate, and has little information. So the ridge falls beyond this.
_STEEP = 100
_FLAT_GAIN = 1e-10
_FLAT_GAIN_PER_MAGNITUDE = 1e-17
_LAST_GAIN_RATIO = 100
# A variance this many times what its own information implies belongs to a flat direction.
_HUGE_INFLATION = 1e11
# A run is suspected when steps keep this share of their length, and the gain is this small.
_STEADY_LENGTH = 0.8
_TAIL_GAIN = 0.3
_LONGEST_STRIDE = 8
# A part runs away if a plain step moves its predictor by this much.
_MOVING_PART = 0.1


class RunawayMemory(NamedTuple):
    """What the last step leaves for the next, and for the final result."""

    gain: Float[Array, ""]
    """The rise in the log-likelihood that a plain step predicts."""
    variance: Float[Array, ""]
    """The largest variance on the working scale."""
    length: Float[Array, ""]
    """The most that a plain step moves a predictor."""
    stride: Float[Array, ""]
    """How many plain steps were taken at once."""


def first_memory() -> RunawayMemory:
    """Return the memory before any step."""
    return RunawayMemory(jnp.zeros(()), jnp.zeros(()), jnp.full((), jnp.inf), jnp.ones(()))


def _with_ridge(x: Vector, at_x: Evaluation) -> Evaluation:
    """Return the evaluation with a little more information in every direction."""
    ridge = _RIDGE / (1 + (x / _STEEP) ** 2) + _RELATIVE_RIDGE * jnp.abs(diagonal(at_x.information))
    return at_x._replace(information=at_x.information + jnp.eye(len(ridge)) * ridge[None])


def _is_flat(objective: Objective, gain: Float[Array, ""]) -> Bool[Array, ""]:
    """Return whether nothing is left to gain."""
    return gain < _FLAT_GAIN + _FLAT_GAIN_PER_MAGNITUDE * objective.magnitude


def _status(
    objective: Objective, direction: Direction, gain: Float[Array, ""], length: Float[Array, ""], last: RunawayMemory
) -> Int[Array, ""]:
    """Return the status. A flat likelihood counts as `NO_FINITE_MLE` here, even if it is a ridge at a finite place."""
    # A small plain step must come last, because only that puts the other parameters exactly at their limits.
    is_flat = _is_flat(objective, gain) & _is_flat(objective, last.gain / _LAST_GAIN_RATIO) & (last.stride == 1)
    is_regular = is_strict(direction._replace(pivot=jnp.abs(direction.pivot))) & (direction.inflation < _HUGE_INFLATION)
    at_stationary_point = is_regular & is_settled(objective, gain, length)
    status = jnp.where(at_stationary_point, jnp.where(direction.pivot > 0, CONVERGED, NOT_IDENTIFIED), RUNNING)
    return jnp.where(is_flat & (~is_regular | (length > LONG_STEP)), NO_FINITE_MLE, status)


def _stride(gain: Float[Array, ""], length: Float[Array, ""], last: RunawayMemory) -> Float[Array, ""]:
    """Return how many plain steps to take at once: several, if the last went as it would on the way to infinity."""
    keeps_length = (length > LONG_STEP) & (length > _STEADY_LENGTH * last.length)
    gain_decays = gain < 2 * last.gain * jnp.exp(-last.stride)
    is_runaway = keeps_length & gain_decays & (gain < _TAIL_GAIN)
    # The parameters that stay finite are overshot, at a loss of about (stride * gain)^2.
    affordable = jnp.clip(0.7 / jnp.sqrt(gain), 1, _LONGEST_STRIDE)
    return jnp.where(is_runaway, jnp.minimum(3 * last.stride, affordable), 1)


def _in_moving_part(objective: Objective, moves: Vector) -> Bool[Array, " parameters"]:
    """Return which coordinates belong to a part that the step moves far."""
    same_part = objective.parts[:, None] == objective.parts[None, :]
    return (same_part & (jnp.abs(moves) > _MOVING_PART)[None]).any(1)


def regression_step(
    objective: Objective, x: Vector, at_x: Evaluation, memory: RunawayMemory
) -> Proposal[RunawayMemory]:
    """Return the Newton step from `x`, lengthened on a run to infinity, and whether the search ends here."""
    direction = newton_direction(objective, x, _with_ridge(x, at_x))
    moves = direction.step * objective.reach
    gain, length = compute_once((inner(direction.step, at_x.gradient) / 2, max_norm(moves)))
    status = _status(objective, direction, gain, length, memory)
    stride = compute_once(jnp.where(_is_flat(objective, gain), 1, _stride(gain, length, memory)))

    plain = compute_once(limit_step(objective, x, direction.step))
    is_lengthened = _in_moving_part(objective, moves) & ~(objective.bounded & (plain < 0))
    step = jnp.where(is_lengthened, stride * plain, plain)
    fallback = jnp.where(stride > 1, plain, plain / 2)
    trusted = is_trusted(objective, direction, gain, length)
    return Proposal(step, fallback, status, RunawayMemory(gain, direction.variance, length, stride), trusted)
