"""Exact draws from a mixture. A draw that cannot be made is -1."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from zkjax import limits
from zkjax.distributions.mixture import Mixture
from zkjax.distributions.series import among, block_offsets, outward

_BLOCK = 8
# Far more than rounding, and itself off the round numbers.
_NUDGE = 1.2345e-9


class _Search(NamedTuple):
    """The state of a search for the count that each uniform falls on."""

    position: Float[Array, ""]
    """How many counts have been passed."""
    remainder: Float[Array, "*shape"]
    """The uniform less the probabilities of the counts passed."""
    draw: Float[Array, "*shape"]
    waiting: Bool[Array, "*shape"]


def _pick_point(
    points: Float[Array, " points"], probabilities: Float[Array, " points *#shape"], u: Float[Array, "*shape"]
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """Return the point that `u` falls on, or -1, and what the points leave of `u`."""
    points_passed = (jnp.cumsum(probabilities, 0) <= u[None]).sum(0)
    point = jnp.append(points, -1)[points_passed]
    return point, u - probabilities.sum(0)


def invert(mixture: Mixture, u: Float[Array, "*shape"], steady: bool = False) -> Float[Array, "*shape"]:
    """Return the counts that uniforms fall on: first the points, then the other counts outward from the mode.

    At round parameters two counts tie for the mode, and their last bits pick one. `steady` breaks that tie.
    """
    truncated = mixture.truncated
    point, remainder = _pick_point(mixture.points, jnp.maximum(mixture.at_points(), 0), u)
    first, *others = mixture.params
    if steady:
        # Scaling would leave a parameter of 0 where it is.
        may_be_zero = truncated.base.parameters[0].range == "real"
        first = first * (1 - _NUDGE) - _NUDGE * may_be_zero
    peak = jnp.broadcast_to(truncated.peak((first, *others)), u.shape)

    def is_searching(state: _Search) -> Bool[Array, ""]:
        return jnp.any(state.waiting) & (state.position < limits.SERIES_TERMS)

    def search_block(state: _Search) -> _Search:
        position, remainder, draw, waiting = state
        y = outward(position + block_offsets(u, _BLOCK), peak[None], truncated.lower)
        probability = mixture.base_part(y)
        exhausted = ~(probability.sum(0) > 0)
        probability = jnp.where(among(y, mixture.points).any(0), 0, probability)
        # Each count that the remainder still reaches overwrites the last, so a rounding error is harmless.
        for row in range(_BLOCK):
            reached = waiting & (remainder >= 0) & (probability[row] > 0)
            draw = jnp.where(reached, y[row], draw)
            remainder -= probability[row]
        return _Search(position + _BLOCK, remainder, draw, waiting & (remainder >= 0) & ~exhausted)

    start = _Search(jnp.zeros((), u.dtype), jnp.maximum(remainder, 0), point, waiting=point < 0)
    end = lax.while_loop(is_searching, search_block, start)
    # What rounding leaves of u belongs to the bulk, not to the far tail where the search ended.
    ran_past_the_tail = (point < 0) & (end.remainder >= 0) & (end.draw >= 0)
    goes_to_peak = ran_past_the_tail & ~among(peak, mixture.points).any(0)
    return jnp.where(end.waiting, -1, jnp.where(goes_to_peak, peak, end.draw))


def sample(mixture: Mixture, key: Array, shape: tuple[int, ...], signed: bool) -> Int[Array, "..."]:
    """Return draws of this shape, from the base's own sampler where it serves, and otherwise by inversion.

    `signed` says that masses may be negative, which rules out drawing a component first.
    """
    uniform_key, base_key = jax.random.split(key)
    u = jax.random.uniform(uniform_key, shape, mixture.base_weight.dtype)
    base_draws = None
    if mixture.truncated.whole and not signed:
        params = [jnp.broadcast_to(param, shape) for param in mixture.params]
        base_draws = mixture.truncated.base.sample(base_key, *params)
    if base_draws is None:
        return invert(mixture, u).astype(int)
    point, _ = _pick_point(mixture.points, mixture.masses, u)
    return jnp.where(point >= 0, point.astype(int), base_draws.astype(int))
