"""Two searches for the smallest count whose cdf reaches a goal: a cheap one for small counts, and one for any."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from zkjax.distributions.arrays import Elementwise

# This many terms of a running sum cost less than a bisection of the cdf.
_LONGEST_WALK = 256


class _Walk(NamedTuple):
    """A running sum of the pmf."""

    steps: Float[Array, ""]
    total: Float[Array, "*shape"]
    quantile: Float[Array, "*shape"]
    """NaN until it is found."""


class _Bracket(NamedTuple):
    """A count whose cdf is short of the goal, and one whose cdf reaches it."""

    short: Float[Array, "*shape"]
    reaching: Float[Array, "*shape"]


def by_running_sum(
    logpmf: Callable[[Elementwise], Elementwise], goal: Float[Array, "*shape"], lowest: Float[Array, ""]
) -> Float[Array, "*shape"]:
    """Return the quantile where a short sum from the lowest count puts it beyond doubt, and NaN elsewhere."""
    margin = jnp.finfo(goal.dtype).eps ** 0.5

    def is_walking(walk: _Walk) -> Bool[Array, ""]:
        return jnp.any(walk.total < goal - margin) & (walk.steps < _LONGEST_WALK)

    def step(walk: _Walk) -> _Walk:
        count = jnp.full((1,) * goal.ndim, lowest + walk.steps)
        total = walk.total + jnp.exp(logpmf(count))
        jumps_over = (walk.total < goal - margin) & (total > goal + margin)
        return _Walk(walk.steps + 1, total, jnp.where(jumps_over, count, walk.quantile))

    start = _Walk(jnp.zeros((), goal.dtype), jnp.zeros_like(goal), jnp.full_like(goal, jnp.nan))
    return lax.while_loop(is_walking, step, start).quantile


def by_bisection(
    cdf: Callable[[Elementwise], Elementwise],
    goal: Float[Array, "*shape"],
    lower: Float[Array, "*shape"],
    upper: Float[Array, "*shape"],
    growth: int,
) -> Float[Array, "*shape"]:
    """Return the quantile, which lies from `lower` to `upper`, or the first float past it; NaN if the cdf is NaN.

    The distance from `lower` grows by the factor `growth` until the goal is reached, and then the bracket is halved.
    """

    def probe_of(bracket: _Bracket) -> Float[Array, "*shape"]:
        """Return the next count to try. It is inside the bracket if any whole float is."""
        distance = bracket.short - lower + 1
        least_step = jnp.ceil(bracket.short * jnp.finfo(goal.dtype).eps)
        further = bracket.short + jnp.maximum((growth - 1) * distance + 1, least_step)
        middle = jnp.floor(bracket.short / 2 + bracket.reaching / 2)
        return jnp.minimum(further, middle)

    def is_open(bracket: _Bracket) -> Bool[Array, "*shape"]:
        probe = probe_of(bracket)
        return (bracket.short < probe) & (probe < bracket.reaching)

    def narrow(bracket: _Bracket) -> _Bracket:
        searching = is_open(bracket)
        probe = jnp.where(searching, probe_of(bracket), lower)
        excess = cdf(probe) - goal
        short = jnp.where(searching & (excess < 0), probe, bracket.short)
        reaching = jnp.where(searching & (excess >= 0), probe, bracket.reaching)
        return _Bracket(short, jnp.where(searching & jnp.isnan(excess), jnp.nan, reaching))

    return lax.while_loop(lambda bracket: jnp.any(is_open(bracket)), narrow, _Bracket(lower - 1, upper)).reaching
