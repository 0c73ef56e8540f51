"""Sums and searches over the counts, with work that follows the width of each element's distribution."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int, Num

from zkjax import limits
from zkjax.distributions.arrays import Elementwise
from zkjax.distributions.derivatives import Derivatives
from zkjax.runtime.hints import batched_ones_like, compute_once, dots
from zkjax.runtime.logarithm import log

BLOCK = 16
"""The number of terms that a sum takes at a time."""
WHOLE_NUMBERS_END = 2.0**53
"""From here on, floats no longer hold every count."""
_DOWN = -1
_FINISHED = 0


class Span(NamedTuple):
    """What to sum, for each element."""

    lower: Float[Array, "*shape"]
    upper: Float[Array, "*shape"]
    anchor: Float[Array, "*shape"]
    """The count of the largest term."""
    tail_ratio: Float[Array, "*shape"]
    """The limit of the ratio of a term to the one before."""


class _PartialSum(NamedTuple):
    """The state of a sum between two blocks."""

    sums: Derivatives
    """The sums of the probabilities and of their derivatives; these are not logs."""
    next_count: Float[Array, "*#shape"]
    direction: Float[Array, "*shape"]
    """1 on the way up, then `_DOWN`, then `_FINISHED`."""
    terms_taken: int | Int[Array, ""]


class _Bracket(NamedTuple):
    """Two counts between which a condition starts to hold."""

    fails: Float[Array, "*shape"]
    passes: Float[Array, "*shape"]


def block_offsets(like: Float[Array, "*shape"], size: int = BLOCK) -> Float[Array, " block *shape"]:
    """Return 0, 1, ... along a new first axis."""
    return lax.broadcasted_iota(like.dtype, (size, *like.shape), 0)


def among(y: Num[Array, "*shape"], points: Num[Array, " points"]) -> Bool[Array, " points *shape"]:
    """Return for each point, along a new first axis, whether `y` equals it."""
    return points.reshape(points.shape + (1,) * y.ndim) == y[None]


def outward(position: Elementwise, centre: Elementwise, lower: float) -> Elementwise:
    """Return the count at a position in the order centre, centre + 1, centre - 1, ..., upward only after `lower`."""
    half = jnp.ceil(position / 2)
    zigzag = centre + jnp.where(2 * half == position, -half, half)
    return jnp.where(position <= 2 * (centre - lower), zigzag, lower + position)


def _tail_is_negligible(
    weights: Float[Array, " block *shape"], total: Float[Array, "*shape"], limit: Float[Array, "*shape"]
) -> Bool[Array, "*shape"]:
    """Return whether a geometric series that bounds the unsummed terms is too small to change the total.

    The ratio of the last two terms bounds all later ratios where they fall, and `limit` where they rise.
    """
    last = weights[-1]
    ratio = jnp.maximum(last / weights[-2], limit)
    tolerance = 0.02 * jnp.finfo(total.dtype).eps
    return (last == 0) | ((ratio < 1) & (last * ratio <= tolerance * total * (1 - ratio)))


def _block_sums(y: Elementwise, terms: Derivatives, weights: Float[Array, " block *shape"]) -> Derivatives:
    """Return the sums over a block of the probabilities `weights`, and of their first and second derivatives."""
    ones = batched_ones_like(y)
    curvatures = {pair: terms.curvature(*pair) for pair in terms.hessian}
    factors, layout = jax.tree.flatten(Derivatives(ones, terms.score, curvatures))
    return jax.tree.unflatten(layout, dots(weights, factors))


def log_of_sums(sums: Derivatives, failed: Bool[Array, "*shape"]) -> Derivatives:
    """Return the log of a sum of probabilities with its derivatives, given those of the sum; NaN where it failed."""
    is_zero = sums.value == 0
    total = jnp.where(is_zero, 1, sums.value) * jnp.where(failed, jnp.nan, 1)
    score = tuple(moment / total for moment in sums.score)
    hessian = {(i, j): moment / total - score[i] * score[j] for (i, j), moment in sums.hessian.items()}
    return Derivatives(jnp.where(is_zero & ~failed, -jnp.inf, log(total)), score, hessian)


def log_series(
    terms: Callable[[Elementwise], Derivatives],
    span: Span,
    holes: Float[Array, " points"] | None = None,
    max_terms: int | Num[Array, ""] = limits.SERIES_TERMS,
    origin: float | None = None,
) -> Derivatives:
    """Return the log of the sum of exp(terms) over the span, leaving out `holes`.

    Terms are relative to the anchor's, so that none overflows. The sum runs up from the anchor and then down,
    each way until a bound on the rest is negligible. One that diverges or exceeds `max_terms` terms gives NaN.
    With `origin`, all elements run up from there in step, and share the work that depends on the count alone.
    """
    lower, upper, anchor, tail_ratio = span
    in_step = origin is not None
    hopeless = ~(anchor < WHOLE_NUMBERS_END) | (jnp.isinf(upper) & ~(tail_ratio < 1))
    if origin is None:
        anchor_is_near = anchor - lower < 2 * BLOCK
        first = jnp.where(anchor_is_near, lower, jnp.where(hopeless, lower, anchor))
    else:
        first = jnp.full((1,) * anchor.ndim, origin, anchor.dtype)
    template = jax.eval_shape(terms, block_offsets(first))

    def is_summing(state: _PartialSum) -> Bool[Array, ""]:
        return jnp.any(state.direction != _FINISHED) & (state.terms_taken < max_terms)

    def add_block(state: _PartialSum) -> _PartialSum:
        stride = jnp.ones_like(state.next_count) if in_step else state.direction
        y = state.next_count[None] + stride[None] * block_offsets(state.next_count)
        block = terms(y)
        block = block._replace(score=compute_once(block.score))
        in_span = (y >= lower[None]) & (y <= upper[None])
        weights = compute_once(jnp.exp(jnp.where(in_span, block.value, -jnp.inf)))
        kept_weights = weights if holes is None else jnp.where(among(y, holes).any(0), 0, weights)
        sums = state.sums.plus(_block_sums(y, block, kept_weights))
        sums = sums.unless(state.direction == _FINISHED, state.sums)

        next_count = state.next_count + stride * BLOCK
        rising = state.direction > 0
        beyond_peak = ~rising | (next_count > anchor)
        settled = beyond_peak & _tail_is_negligible(weights, sums.value, jnp.where(rising, tail_ratio, 0))
        ended = compute_once(settled | (next_count > upper) | (next_count < lower) | ~jnp.isfinite(sums.value))
        turns = ended & rising & (first > lower)
        direction = jnp.where(turns, _DOWN, jnp.where(ended, _FINISHED, state.direction))
        if not in_step:
            next_count = jnp.where(turns, first - 1, next_count)
        return _PartialSum(sums, next_count, direction, state.terms_taken + BLOCK)

    empty = lower > upper
    zeros = jax.tree.map(lambda _: jnp.zeros_like(anchor), template)
    start = _PartialSum(zeros, first, direction=(~empty & ~hopeless).astype(anchor.dtype), terms_taken=0)
    end = lax.while_loop(is_summing, add_block, start)
    failed = ~empty & (hopeless | (end.direction != _FINISHED) | jnp.isinf(end.sums.value))
    return compute_once(log_of_sums(end.sums, failed))


def first_count(
    excess: Callable[[Elementwise], Elementwise], lower: Float[Array, "*shape"], upper: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """Return the smallest count in [lower, upper] from which `excess` is at least 0, by doubling and then bisection."""
    largest_exact = 1 / jnp.finfo(lower.dtype).eps

    def is_open(bracket: _Bracket) -> Bool[Array, "*shape"]:
        """Return where a count lies inside the bracket that floats can tell from its ends."""
        fails, passes = bracket
        can_narrow = (passes - fails > 1) & (fails < largest_exact)
        return can_narrow & (jnp.isinf(passes) | (passes - fails > passes / largest_exact))

    def narrow(bracket: _Bracket) -> _Bracket:
        fails, passes = bracket
        doubled = 2 * fails - lower + 2
        probe = jnp.minimum(doubled, jnp.floor((fails + passes) / 2))
        at_probe = excess(jnp.maximum(probe, lower))
        searching = is_open(bracket)
        probe_passes = searching & (at_probe >= 0)
        passes = jnp.where(searching & jnp.isnan(at_probe), jnp.nan, passes)
        passes = jnp.where(probe_passes, probe, passes)
        fails = jnp.where(searching & (at_probe < 0), probe, fails)
        return _Bracket(fails, passes)

    return lax.while_loop(lambda bracket: jnp.any(is_open(bracket)), narrow, _Bracket(lower - 1, upper)).passes
