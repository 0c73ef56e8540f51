"""Sums and searches over the counts, with work that follows the width of each element's distribution."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from zkjax import limits
from zkjax.distributions.derivatives import Derivatives
from zkjax.runtime.hints import compute_once, dots
from zkjax.runtime.logarithm import log

BLOCK = 16


def block_offsets(like: Array, size: int = BLOCK) -> Array:
    """0, 1, ... along a new first axis."""
    return lax.broadcasted_iota(like.dtype, (size, *like.shape), 0)


def among(y: Array, points: Array) -> Array:
    """For each point, along a new first axis, whether `y` equals it."""
    return points.reshape(points.shape + (1,) * y.ndim) == y[None]


class Span(NamedTuple):
    """What to sum, for each element."""

    lower: Array
    upper: Array
    anchor: Array
    """The count of the largest term."""
    tail_ratio: Array


def _tail_is_negligible(weights: Array, total: Array, limit: Array) -> Array:
    """Bound the unsummed terms by a geometric series.

    The ratio of the last two terms bounds all later ratios where they fall, and `limit` where they rise.
    """
    last = weights[-1]
    ratio = jnp.maximum(last / weights[-2], limit)
    tolerance = 0.02 * jnp.finfo(total.dtype).eps
    return (last == 0) | ((ratio < 1) & (last * ratio <= tolerance * total * (1 - ratio)))


def log_series(
    terms: Callable[[Array], Derivatives],
    span: Span,
    holes: Array | None = None,
    max_terms: Any = limits.SERIES_TERMS,
    origin: float | None = None,
) -> Derivatives:
    """The log of the sum of exp(terms) over the span, leaving out `holes`.

    Terms are relative to the anchor's, so that none overflows. The sum runs up from the anchor and then down,
    each way until a bound on the rest is negligible. One that diverges or exceeds `max_terms` terms gives NaN.
    With `origin`, all elements run up from there in step, and share the work that depends on the count alone.
    """
    lower, upper, anchor, limit = span
    hopeless = ~(anchor < 2.0**53) | (jnp.isinf(upper) & ~(limit < 1))
    if origin is None:
        first = jnp.where(anchor - lower < 2 * BLOCK, lower, jnp.where(hopeless, lower, anchor))
    else:
        first = jnp.full((1,) * anchor.ndim, origin, anchor.dtype)
    template = jax.eval_shape(terms, block_offsets(first))

    def add_block(state: Any) -> Any:
        sums, edge, direction, done = state
        stride = direction if origin is None else jnp.ones_like(edge)
        y = edge[None] + stride[None] * block_offsets(edge)
        term = terms(y)
        term = term._replace(score=compute_once(term.score))
        weights = compute_once(jnp.exp(jnp.where((y >= lower[None]) & (y <= upper[None]), term.value, -jnp.inf)))
        kept = weights if holes is None else jnp.where(among(y, holes).any(0), 0, weights)
        # Ones that depend on y get a batch axis under vmap, which spares XLA a transposition.
        ones, curvatures = (
            compute_once((y == y).astype(y.dtype)),
            {pair: term.curvature(*pair) for pair in term.hessian},
        )
        factors, layout = jax.tree.flatten(Derivatives(ones, term.score, curvatures))
        block = jax.tree.unflatten(layout, dots(kept, factors))
        sums, edge, rising = (
            sums.plus(block).unless(direction == 0, sums),
            edge + stride * BLOCK,
            direction > 0,
        )
        beyond_peak = ~rising | (edge > anchor)
        settled = beyond_peak & _tail_is_negligible(weights, sums.value, jnp.where(rising, limit, 0))
        ended = settled | (edge > upper) | (edge < lower) | ~jnp.isfinite(sums.value)
        ended = compute_once(ended)
        turn = ended & rising & (first > lower)
        direction = jnp.where(turn, -1, jnp.where(ended, 0, direction))
        return sums, jnp.where(turn, first - 1, edge) if origin is None else edge, direction, done + BLOCK

    empty = lower > upper
    zeros = jax.tree.map(lambda _: jnp.zeros_like(anchor), template)
    start = (zeros, first, (~empty & ~hopeless).astype(anchor.dtype), 0)
    sums, _, direction, _ = lax.while_loop(
        lambda state: jnp.any(state[2] != 0) & (state[3] < max_terms), add_block, start
    )
    return compute_once(_log_of_sums(sums, ~empty & (hopeless | (direction != 0) | jnp.isinf(sums.value))))


def _log_of_sums(sums: Derivatives, failed: Array) -> Derivatives:
    """From sums of probabilities and their derivatives to the derivatives of the log."""
    nothing = sums.value == 0
    total = jnp.where(nothing, 1, sums.value) * jnp.where(failed, jnp.nan, 1)
    score = tuple(moment / total for moment in sums.score)
    hessian = {(i, j): moment / total - score[i] * score[j] for (i, j), moment in sums.hessian.items()}
    return Derivatives(jnp.where(nothing & ~failed, -jnp.inf, log(total)), score, hessian)


def first_count(excess: Callable[[Array], Array], lower: Array, upper: Array) -> Array:
    """The smallest count in [lower, upper] from which `excess` is at least 0, by doubling and then bisection."""
    reach = 1 / jnp.finfo(lower.dtype).eps

    def is_open(state: Any) -> Array:
        fails, passes = state
        return (passes - fails > 1) & (fails < reach) & (jnp.isinf(passes) | (passes - fails > passes / reach))

    def narrow(state: Any) -> Any:
        fails, passes = state
        probe = jnp.minimum(2 * fails - lower + 2, jnp.floor((fails + passes) / 2))
        value, live = excess(jnp.maximum(probe, lower)), is_open(state)
        passes = jnp.where(live & (value >= 0), probe, jnp.where(live & jnp.isnan(value), jnp.nan, passes))
        return jnp.where(live & (value < 0), probe, fails), passes

    return lax.while_loop(lambda state: jnp.any(is_open(state)), narrow, (lower - 1, upper))[1]


def outward(position: Array, centre: Array, lower: float) -> Array:
    """The counts in the order centre, centre + 1, centre - 1, ..., and upward once `lower` is reached."""
    half = jnp.ceil(position / 2)
    zigzag = centre + jnp.where(2 * half == position, -half, half)
    return jnp.where(position <= 2 * (centre - lower), zigzag, lower + position)
