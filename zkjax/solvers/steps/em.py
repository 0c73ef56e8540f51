"""EM with SQUAREM acceleration (Varadhan & Roland 2008)."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from zkjax.likelihood.coordinates import Vector
from zkjax.likelihood.louis import Evaluation
from zkjax.likelihood.structure import Structure
from zkjax.runtime.linear import factor, inner
from zkjax.solvers.status import CONVERGED, RUNNING
from zkjax.solvers.steps.loop import Objective, Proposal, State, StepLimit, first_state, limit_step, max_norm, maximise

_SMALL_STEP = 1e-10
_FIRST_CAP, _CAP_GROWTH, _LAST_CAP = 4, 4, 1e4


class SquaremMemory(NamedTuple):
    """The place in a cycle of two plain EM steps and an extrapolated one."""

    phase: Int[Array, ""]
    previous_x: Vector
    cap: Float[Array, ""]
    """The limit on the extrapolation's length, which grows while it binds."""


def em_update(
    structure: Structure, exact: bool, n: Float[Array, ""], objective: Objective, x: Vector, at_x: Evaluation
) -> Vector:
    """Return one EM step for n observations, from the score and the complete information.

    A constant mass becomes its mean posterior probability. The other parameters take a Newton step on the
    expected complete log-likelihood, or its closed-form maximum if the counts are `exact` and the base has one.
    """
    is_mass = structure.mask(structure.constant_masses)
    masses = jnp.where(is_mass, x, 0)
    free = objective.free(x, at_x.gradient) & ~is_mass
    step = factor(at_x.information, free).solve(jnp.where(free, at_x.gradient, 0))
    if structure.is_exact_table(binned=not exact) and structure.truncated.whole:
        step = structure.base._m_step(step)
    mass_step = masses * (at_x.gradient - inner(masses, at_x.gradient)) / n
    return jnp.where(is_mass, mass_step, limit_step(objective, x, step))


def _squarem_step(
    update: Callable[[Objective, Vector, Evaluation], Vector],
    objective: Objective,
    x: Vector,
    at_x: Evaluation,
    memory: SquaremMemory,
) -> Proposal[SquaremMemory]:
    """Return a plain step or, every third time, an extrapolated one with the plain step as its fallback."""
    step = update(objective, x, at_x)
    last_step = x - memory.previous_x
    change = step - last_step
    length = jnp.sqrt(inner(last_step, last_step) / jnp.maximum(inner(change, change), 1e-300))
    length = jnp.clip(length, 1, memory.cap)
    extrapolated = 2 * length * last_step + length**2 * change - last_step
    # EM cannot move a mass that is exactly 0, so an extrapolation stays inside the bounds.
    largest_fall = jnp.minimum(-0.9 * x, step)
    extrapolated = jnp.where(objective.bounded, jnp.maximum(extrapolated, largest_fall), extrapolated)

    extrapolates = memory.phase == 2
    cap_binds = extrapolates & (length == memory.cap)
    cap = jnp.where(cap_binds, jnp.minimum(_CAP_GROWTH * length, _LAST_CAP), memory.cap)
    return Proposal(
        step=jnp.where(extrapolates, limit_step(objective, x, extrapolated), step),
        fallback=jnp.where(extrapolates, step, step / 2),
        status=jnp.where(max_norm(step) < _SMALL_STEP, CONVERGED, RUNNING),
        memory=SquaremMemory((memory.phase + 1) % 3, x, cap),
    )


def em(
    structure: Structure,
    exact: bool,
    n: Float[Array, ""],
    objective: Objective,
    start: Vector,
    status: Int[Array, ""],
    max_steps: StepLimit,
) -> State[SquaremMemory]:
    """Return the state in which EM ends. The objective must give the complete information."""
    propose = partial(_squarem_step, partial(em_update, structure, exact, n))
    memory = SquaremMemory(jnp.array(0, int), start, jnp.array(_FIRST_CAP, float))
    return maximise(objective, propose, first_state(start, status, memory), max_steps)
