"""EM with SQUAREM acceleration (Varadhan & Roland 2008)."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from zkjax.engine.linear import factor, inner
from zkjax.engine.loop import Evaluation, Objective, Proposal, State, largest, limited, maximise
from zkjax.engine.status import CONVERGED, MAX_STEPS
from zkjax.engine.structure import Structure

_SMALL_STEP = 1e-10


class Cycle(NamedTuple):
    phase: Array
    previous: Array
    longest: Array
    """The cap on the extrapolation, which grows while it binds."""


def em_update(
    structure: Structure, exact: bool, size: Array, objective: Objective, x: Array, found: Evaluation
) -> Array:
    """One EM step, from the score and the complete information.

    A constant mass becomes its mean posterior probability. The other parameters take a Newton step on the
    expected complete log-likelihood, or its closed-form maximum if the counts are `exact` and the base has one.
    """
    is_mass = np.isin(np.arange(structure.size), structure.positions(structure.constant_masses))
    masses, free = jnp.where(is_mass, x, 0), objective.free(x, found.gradient) & ~is_mass
    step = factor(found.information, free).solve(jnp.where(free, found.gradient, 0))
    if exact and structure.is_table and structure.body.whole:
        step = structure.base._m_step(step)
    mass_step = masses * (found.gradient - inner(masses, found.gradient)) / size
    return jnp.where(is_mass, mass_step, limited(objective, x, step))


def _squarem(update: Any, objective: Objective, x: Array, found: Evaluation, cycle: Cycle) -> Proposal:
    """Two plain steps give a third, extrapolated one; a plain step stands by in case it loses."""
    step = update(objective, x, found)
    first = x - cycle.previous
    bend = step - first
    length = jnp.clip(jnp.sqrt(inner(first, first) / jnp.maximum(inner(bend, bend), 1e-300)), 1, cycle.longest)
    leap = 2 * length * first + length**2 * bend - first
    # EM cannot move a mass that is exactly 0, so a leap stays inside the bounds.
    leap = jnp.where(objective.bounded, jnp.maximum(leap, jnp.minimum(-0.9 * x, step)), leap)
    leaping = cycle.phase == 2
    longest = jnp.where(leaping & (length == cycle.longest), jnp.minimum(4 * length, 1e4), cycle.longest)
    status = jnp.where(largest(step) < _SMALL_STEP, CONVERGED, MAX_STEPS)
    following = Cycle((cycle.phase + 1) % 3, x, longest)
    chosen = jnp.where(leaping, limited(objective, x, leap), step)
    return Proposal(chosen, jnp.where(leaping, step, step / 2), status, following)


def em(structure: Structure, exact: bool, size: Array, objective: Objective, start: Array, *limits: Any) -> State:
    solver = partial(_squarem, partial(em_update, structure, exact, size))
    return maximise(objective, solver, Cycle(jnp.array(0, int), start, jnp.array(4, float)), start, *limits)
