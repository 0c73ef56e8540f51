"""Exact Poisson draws at any rate. `jax.random.poisson` works in float32, and its variance drifts above 1e5."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from zkjax.distributions.special import poisson_log_pmf

_REJECTION_FROM = 10.0


def _count_arrivals(key: Array, lam: Array) -> Array:
    def arrive(state: Any) -> Any:
        key, count, clock = state
        key, now = jax.random.split(key)
        clock += jax.random.exponential(now, lam.shape, lam.dtype)
        return key, count + (clock < lam).astype(int), clock

    start = (key, jnp.zeros(lam.shape, int), jnp.zeros_like(lam))
    return lax.while_loop(lambda state: jnp.any(state[2] < lam), arrive, start)[1]


def _transformed_rejection(key: Array, lam: Array) -> Array:
    """Hörmann's (1993) PTRS, in offsets from floor(lam) so that float32 loses no integers."""
    whole = jnp.floor(lam)
    fraction = lam - whole
    b = 0.931 + 2.53 * jnp.sqrt(lam)
    a = -0.059 + 0.02483 * b
    envelope = 1.1239 + 1.1328 / (b - 3.4)

    def attempt(state: Any) -> Any:
        key, kept, waiting = state
        key, now = jax.random.split(key)
        u, v = jax.random.uniform(now, (2, *lam.shape), lam.dtype)
        margin = 0.5 - jnp.abs(u - 0.5)
        offset = jnp.floor((2 * a / margin + b) * (u - 0.5) + fraction + 0.43)
        height = jnp.log(v * envelope / (a / margin**2 + b))
        log_pmf = poisson_log_pmf(jnp.maximum(whole + offset, 0), lam, offset - fraction)
        accepted = waiting & (offset >= -whole) & (height <= log_pmf)
        return key, jnp.where(accepted, offset, kept), waiting & ~accepted

    start = (key, jnp.zeros_like(lam), jnp.ones(lam.shape, bool))
    offset = lax.while_loop(lambda state: jnp.any(state[2]), attempt, start)[1]
    return whole.astype(int) + offset.astype(int)


def draw_poisson(key: Array, lam: Array) -> Array:
    """One draw for each rate; -1 where the rate is invalid or the draw would overflow the integer type."""
    valid = (lam >= 0) & (lam < 0.99 * jnp.iinfo(jnp.result_type(int)).max)
    large = valid & (lam >= _REJECTION_FROM)
    first, second = jax.random.split(key)
    draws = jnp.where(
        large,
        _transformed_rejection(first, jnp.where(large, lam, 1e4)),
        _count_arrivals(second, jnp.where(valid & ~large, lam, 0)),
    )
    return jnp.where(valid, draws, -1)
