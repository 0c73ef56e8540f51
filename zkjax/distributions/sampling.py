"""Exact draws from a mixture. A draw that cannot be made is -1."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from zkjax import limits
from zkjax.distributions.mixture import Mixture
from zkjax.distributions.series import among, block_offsets, outward

_BLOCK = 8


def _pick_point(points: Array, probabilities: Array, u: Array) -> tuple[Array, Array]:
    """The point that `u` falls on, or -1, and what is left of `u`."""
    passed = (jnp.cumsum(probabilities, 0) <= u[None]).sum(0)
    return jnp.append(points, -1)[passed], u - probabilities.sum(0)


def invert(mixture: Mixture, u: Array) -> Array:
    """Turn uniforms into counts: first the points, then the other counts outward from the mode."""
    truncated = mixture.truncated
    point, left = _pick_point(mixture.points, jnp.maximum(mixture.at_points(), 0), u)
    peak = jnp.broadcast_to(truncated.peak(mixture.params), u.shape)

    def search_block(state: Any) -> Any:
        position, left, count, waiting = state
        y = outward(position + block_offsets(u, _BLOCK), peak[None], truncated.lower)
        chance = mixture.base_part(y)
        ended = ~(chance.sum(0) > 0)
        chance = jnp.where(among(y, mixture.points).any(0), 0, chance)
        # Each count that `left` still reaches overwrites the last, so a rounding remainder is harmless.
        for row in range(_BLOCK):
            count = jnp.where(waiting & (left >= 0) & (chance[row] > 0), y[row], count)
            left -= chance[row]
        return position + _BLOCK, left, count, waiting & (left >= 0) & ~ended

    start = (jnp.zeros((), u.dtype), jnp.maximum(left, 0), point, point < 0)
    _, left, count, waiting = lax.while_loop(
        lambda state: jnp.any(state[3]) & (state[0] < limits.SERIES_TERMS), search_block, start
    )
    # What rounding leaves of u belongs to the bulk, not to the far tail where the search ended.
    missed = (point < 0) & (left >= 0) & (count >= 0) & ~among(peak, mixture.points).any(0)
    return jnp.where(waiting, -1, jnp.where(missed, peak, count))


def sample(mixture: Mixture, key: Array, shape: tuple[int, ...], signed: bool) -> Array:
    """`signed` says that masses may be negative, which rules out drawing a component first."""
    first, second = jax.random.split(key)
    u = jax.random.uniform(first, shape, mixture.base_weight.dtype)
    draws = None
    if mixture.truncated.whole and not signed:
        draws = mixture.truncated.base.sample(second, *(jnp.broadcast_to(p, shape) for p in mixture.params))
    if draws is None:
        return invert(mixture, u).astype(int)
    point, _ = _pick_point(mixture.points, mixture.masses, u)
    return jnp.where(point >= 0, point.astype(int), draws.astype(int))
