"""L-BFGS from optax, projected onto the bounds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree

from zkjax.likelihood.coordinates import Vector
from zkjax.likelihood.louis import Evaluation
from zkjax.runtime.linear import inner
from zkjax.solvers.status import CONVERGED, RUNNING
from zkjax.solvers.steps.loop import Objective, Proposal, State, StepLimit, first_state, limit_step, max_norm, maximise

_SMALL_GRADIENT = 1e-9


class LbfgsMemory(NamedTuple):
    """The recent steps and gradients, and the coordinates in which they were taken."""

    history: PyTree
    """The state of `optax.scale_by_lbfgs`."""
    free: Bool[Array, " parameters"]


def lbfgs(
    n: Float[Array, ""], objective: Objective, start: Vector, status: Int[Array, ""], max_steps: StepLimit
) -> State[LbfgsMemory]:
    """Return the state in which L-BFGS ends, on the mean log-likelihood of n observations."""
    import optax

    preconditioner = optax.scale_by_lbfgs()
    no_history = preconditioner.init(start)

    def propose(objective: Objective, x: Vector, at_x: Evaluation, memory: LbfgsMemory) -> Proposal[LbfgsMemory]:
        free = objective.free(x, at_x.gradient)
        ascent = jnp.where(free, at_x.gradient / n, 0)
        # Curvature pairs mislead once the free set changes or the surface bends the wrong way.
        curvature = inner(x - memory.history.params, -ascent - memory.history.updates)
        is_stale = (free != memory.free).any() | (curvature <= 0)
        history = jax.tree.map(lambda empty, kept: jnp.where(is_stale, empty, kept), no_history, memory.history)
        descent, history = preconditioner.update(-ascent, history, x)
        step = limit_step(objective, x, jnp.where(free, -descent, 0))
        step = jnp.where(inner(step, ascent) > 0, step, limit_step(objective, x, ascent))
        status = jnp.where(max_norm(ascent) < _SMALL_GRADIENT, CONVERGED, RUNNING)
        return Proposal(step, step / 3, status, LbfgsMemory(history, free))

    memory = LbfgsMemory(no_history, jnp.zeros(start.shape, bool))
    return maximise(objective, propose, first_state(start, status, memory), max_steps)
