"""L-BFGS from optax, projected onto the bounds."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from zkjax.engine.linear import inner
from zkjax.engine.loop import Evaluation, Objective, Proposal, State, largest, limited, maximise
from zkjax.engine.status import CONVERGED, MAX_STEPS

_SMALL_GRADIENT = 1e-9


def lbfgs(size: Array, objective: Objective, start: Array, *limits: Any) -> State:
    import optax

    history = optax.scale_by_lbfgs()
    empty = history.init(start)

    def propose(objective: Objective, x: Array, found: Evaluation, memory: Any) -> Proposal:
        past, was_free = memory
        free = objective.free(x, found.gradient)
        ascent = jnp.where(free, found.gradient / size, 0)
        # Curvature pairs mislead once the free set changes or the surface bends the wrong way.
        stale = (free != was_free).any() | (inner(x - past.params, -ascent - past.updates) <= 0)
        past = jax.tree.map(lambda fresh, kept: jnp.where(stale, fresh, kept), empty, past)
        descent, past = history.update(-ascent, past, x)
        step = limited(objective, x, jnp.where(free, -descent, 0))
        step = jnp.where(inner(step, ascent) > 0, step, limited(objective, x, ascent))
        status = jnp.where(largest(ascent) < _SMALL_GRADIENT, CONVERGED, MAX_STEPS)
        return Proposal(step, step / 3, status, (past, free))

    return maximise(objective, propose, (empty, jnp.zeros(start.shape, bool)), start, *limits)
