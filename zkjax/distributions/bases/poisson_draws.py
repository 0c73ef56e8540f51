"""Exact Poisson draws at any rate. `jax.random.poisson` works in float32, and its variance drifts above 1e5."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from zkjax.distributions.special import poisson_log_pmf

_REJECTION_FROM = 10.0
# The rate that rejection works on where its draw is not used.
_STAND_IN_RATE = 1e4


class _Arrivals(NamedTuple):
    """A Poisson process of rate 1, so far."""

    key: Array
    arrived: Int[Array, "*shape"]
    clock: Float[Array, "*shape"]


class _Attempts(NamedTuple):
    """The state of rejection sampling."""

    key: Array
    offset: Float[Array, "*shape"]
    """The accepted draw less floor(lam)."""
    waiting: Bool[Array, "*shape"]


def _count_arrivals(key: Array, lam: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
    """Return the number of arrivals of a Poisson process before the time `lam`. The work grows with `lam`."""

    def arrive(state: _Arrivals) -> _Arrivals:
        next_key, wait_key = jax.random.split(state.key)
        clock = state.clock + jax.random.exponential(wait_key, lam.shape, lam.dtype)
        return _Arrivals(next_key, state.arrived + (clock < lam).astype(int), clock)

    start = _Arrivals(key, jnp.zeros(lam.shape, int), jnp.zeros_like(lam))
    return lax.while_loop(lambda state: jnp.any(state.clock < lam), arrive, start).arrived


def _transformed_rejection(key: Array, lam: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
    """Return draws by Hörmann's (1993) PTRS, whose constants are a and b.

    It works in offsets from floor(lam), so that float32 loses no integers.
    """
    whole = jnp.floor(lam)
    fraction = lam - whole
    b = 0.931 + 2.53 * jnp.sqrt(lam)
    a = -0.059 + 0.02483 * b
    envelope = 1.1239 + 1.1328 / (b - 3.4)

    def attempt(state: _Attempts) -> _Attempts:
        next_key, uniform_key = jax.random.split(state.key)
        u, v = jax.random.uniform(uniform_key, (2, *lam.shape), lam.dtype)
        margin = 0.5 - jnp.abs(u - 0.5)
        offset = jnp.floor((2 * a / margin + b) * (u - 0.5) + fraction + 0.43)
        log_height = jnp.log(v * envelope / (a / margin**2 + b))
        log_pmf = poisson_log_pmf(jnp.maximum(whole + offset, 0), lam, offset - fraction)
        accepted = state.waiting & (offset >= -whole) & (log_height <= log_pmf)
        return _Attempts(next_key, jnp.where(accepted, offset, state.offset), state.waiting & ~accepted)

    start = _Attempts(key, jnp.zeros_like(lam), jnp.ones(lam.shape, bool))
    end = lax.while_loop(lambda state: jnp.any(state.waiting), attempt, start)
    return whole.astype(int) + end.offset.astype(int)


def draw_poisson(key: Array, lam: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
    """Return one draw for each rate; -1 where the rate is invalid or the draw would overflow the integer type."""
    largest_integer = jnp.iinfo(jnp.result_type(int)).max
    valid = (lam >= 0) & (lam < 0.99 * largest_integer)
    is_large = valid & (lam >= _REJECTION_FROM)
    rejection_key, arrivals_key = jax.random.split(key)
    by_rejection = _transformed_rejection(rejection_key, jnp.where(is_large, lam, _STAND_IN_RATE))
    by_arrivals = _count_arrivals(arrivals_key, jnp.where(valid & ~is_large, lam, 0))
    draws = jnp.where(is_large, by_rejection, by_arrivals)
    return jnp.where(valid, draws, -1)
