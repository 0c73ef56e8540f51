"""Newton's method with bounds, and the optimality conditions that every fit must pass."""

from typing import NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from zkjax.likelihood.coordinates import Vector
from zkjax.likelihood.louis import Evaluation
from zkjax.runtime.hints import compute_once
from zkjax.runtime.linear import diagonal, factor, inner
from zkjax.solvers.solution import Maximum
from zkjax.solvers.status import CONVERGED, NO_FINITE_MLE, NOT_IDENTIFIED, RUNNING
from zkjax.solvers.steps.loop import (
    Objective,
    Proposal,
    State,
    StepLimit,
    first_state,
    limit_step,
    max_norm,
    maximise,
    take_step,
)

_SINGULAR_BELOW = 1e-11
_HUGE_VARIANCE = 1e10
# Convergence is quadratic and the last step is taken too, so the error left is near the square of these.
_SMALL_GAIN = 1e-8
_SMALL_STEP = 1e-5
# Towards a supremum at infinity the gain vanishes, while the steps keep a length near 1.
_FLAT_GAIN = 1e-6
LONG_STEP = 0.3
# Below these, rounding in the value can exceed the gain.
_TRUSTED_GAIN = 1e-5
_TRUSTED_STEP = 1e-2
# Huge counts bring large rounding errors, so both limits on the gain grow with `Objective.magnitude`.
_SMALL_GAIN_PER_MAGNITUDE = 1e-22
_TRUSTED_GAIN_PER_MAGNITUDE = 1e-13


class NewtonMemory(NamedTuple):
    """What the last Newton step leaves for the final result. The next step needs none of it."""

    gain: Float[Array, ""]
    """The rise in the log-likelihood that the step predicts."""
    variance: Float[Array, ""]
    """The largest variance on the working scale."""


class _HasGainAndVariance(Protocol):
    """A memory that holds all that a `NewtonMemory` does."""

    @property
    def gain(self) -> Float[Array, ""]:
        """As in `NewtonMemory`."""

    @property
    def variance(self) -> Float[Array, ""]:
        """As in `NewtonMemory`."""


_Memory = TypeVar("_Memory", bound=_HasGainAndVariance)


class Direction(NamedTuple):
    """A full Newton step, with what its system of equations shows of the information."""

    step: Vector
    pivot: Float[Array, ""]
    """The smallest pivot: near 0 on a ridge, and negative at a saddle."""
    variance: Float[Array, ""]
    inflation: Float[Array, ""]
    """The largest product of a coordinate's variance and its information."""


def _solve_for(free: Bool[Array, " parameters"], at_x: Evaluation) -> Direction:
    """Return the inverse information times the gradient, in the free coordinates.

    `factor` flips negative pivots, so the step points uphill even where the log-likelihood is not concave.
    """
    factored = factor(at_x.information, free)
    step = compute_once(factored.solve(jnp.where(free, at_x.gradient, 0)))
    variances = factored.inverse_diagonal()
    return Direction(step, factored.pivot, variances.max(), (variances * jnp.abs(diagonal(at_x.information))).max())


def newton_direction(objective: Objective, x: Vector, at_x: Evaluation) -> Direction:
    """Return the Newton direction, solved again without any coordinate that it would push through its bound."""
    free = objective.free(x, at_x.gradient)
    if not objective.bounded.any():
        return _solve_for(free, at_x)

    def blocked(direction: Direction) -> Bool[Array, " parameters"]:
        return objective.bounded & (x <= 0) & (direction.step < 0)

    def needs_solving(state: tuple[Array, Direction, Array | bool]) -> Bool[Array, ""]:
        _, direction, is_first = state
        return is_first | blocked(direction).any()

    def solve_again(state: tuple[Array, Direction, Array | bool]) -> tuple[Array, Direction, bool]:
        free, last, is_first = state
        free = free & ~blocked(last)
        new = _solve_for(free, at_x)
        # Singularity is judged with the bound released, so that the end of a flat ridge is no maximum.
        pivot = jnp.where(is_first, new.pivot, last.pivot)
        variance = jnp.where(is_first, new.variance, last.variance)
        inflation = jnp.where(is_first, new.inflation, last.inflation)
        return free, Direction(new.step, pivot, variance, inflation), False

    nothing_yet = Direction(jnp.zeros_like(x), jnp.zeros(()), jnp.zeros(()), jnp.zeros(()))
    _, direction, _ = lax.while_loop(needs_solving, solve_again, (free, nothing_yet, True))
    return direction


def is_settled(objective: Objective, gain: Float[Array, ""], length: Float[Array, ""]) -> Bool[Array, ""]:
    """Return whether a full step, with this predicted gain and this length, is negligible."""
    return (gain < _SMALL_GAIN + _SMALL_GAIN_PER_MAGNITUDE * objective.magnitude) & (length < _SMALL_STEP)


def is_strict(direction: Direction) -> Bool[Array, ""]:
    """Return whether the information is positive definite, as it is at a strict maximum."""
    return (direction.pivot > _SINGULAR_BELOW) & (direction.variance < _HUGE_VARIANCE)


def is_trusted(
    objective: Objective, direction: Direction, gain: Float[Array, ""], length: Float[Array, ""]
) -> Bool[Array, ""]:
    """Return whether a full step is safe, and so small that rounding could hide its gain."""
    is_tiny = (gain < _TRUSTED_GAIN + _TRUSTED_GAIN_PER_MAGNITUDE * objective.magnitude) & (length < _TRUSTED_STEP)
    return (direction.pivot > _SINGULAR_BELOW) & is_tiny


def _status(
    objective: Objective, direction: Direction, gain: Float[Array, ""], length: Float[Array, ""]
) -> Int[Array, ""]:
    """Return the status that the predicted gain and the length of a full step imply. A later rule overrides."""
    is_flat = gain < _FLAT_GAIN
    if_settled = jnp.where(is_strict(direction), CONVERGED, NOT_IDENTIFIED)
    status = jnp.where(is_settled(objective, gain, length), if_settled, RUNNING)
    status = jnp.where(is_flat & (length > LONG_STEP), NO_FINITE_MLE, status)
    return jnp.where(is_flat & (jnp.abs(direction.pivot) <= _SINGULAR_BELOW), NOT_IDENTIFIED, status)


def newton_step(
    objective: Objective, x: Vector, at_x: Evaluation, memory: NewtonMemory | None = None
) -> Proposal[NewtonMemory]:
    """Return the Newton step from `x`, and whether the search ends here."""
    direction = newton_direction(objective, x, at_x)
    gain = inner(direction.step, at_x.gradient) / 2
    length = max_norm(direction.step * objective.reach)
    gain, length = compute_once((gain, length))
    status = _status(objective, direction, gain, length)
    step = compute_once(limit_step(objective, x, direction.step))
    trusted = is_trusted(objective, direction, gain, length)
    return Proposal(step, step / 2, status, NewtonMemory(gain, direction.variance), trusted)


def first_memory() -> NewtonMemory:
    """Return the memory before any step."""
    return NewtonMemory(jnp.zeros(()), jnp.zeros(()))


def end_of(objective: Objective, state: State[_Memory]) -> Maximum:
    """Return where a Newton search stands. On convergence the last step is taken without another evaluation."""
    last = state.proposal
    converged = last.status == CONVERGED
    x = jnp.where(converged, take_step(objective, state.x, last.step), state.x)
    value = state.value + jnp.where(converged, last.memory.gain, 0)
    return Maximum(x, value, last.status, state.steps, last.memory.variance)


def newton(objective: Objective, start: Vector, status: Int[Array, ""], max_steps: StepLimit) -> Maximum:
    """Return where Newton's method ends."""
    return end_of(objective, maximise(objective, newton_step, first_state(start, status, first_memory()), max_steps))
