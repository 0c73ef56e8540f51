"""The rate at which a CMP has a given mean, and its moments there, with exact derivatives of every order.

No derivative passes through the search. A CMP is an exponential family, so the derivatives of the rate and of the
moments up to one order are formulas in the moments up to the next. `moments` explains the anchor, tilt and bend.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Int

from zkjax.distributions.arrays import Elementwise
from zkjax.distributions.bases.cmp_sums.moments import (
    Powers,
    Sums,
    blocks_needed,
    is_short,
    polynomial_sums,
    window_sums,
)
from zkjax.runtime.hints import compute_once
from zkjax.runtime.logarithm import log, log1p
from zkjax.runtime.settings import standard_jax

_OF_OFFSET = ((0, 0), (1, 0), (2, 0), (3, 0))
_MOST_STEPS = 64
# From this nu for each unit of the mean, nearly all the probability is on the two counts beside the mean.
_TWO_COUNTS_FROM = 4


class Solved(NamedTuple):
    """A CMP with a given mean. All but the anchor and the slope are NaN where no rate was found."""

    anchor: Elementwise
    slope: Elementwise
    """log(anchor + 1)."""
    tilt: Elementwise
    log_sum: Elementwise
    """The log of the sum of the terms, relative to the anchor's."""
    moments: dict[tuple[int, int], Elementwise]
    """E u^i v^j of the offset u and the bend v, by i and j."""

    @property
    def variance(self) -> Elementwise:
        """The variance of the count."""
        return self.moments[2, 0] - self.moments[1, 0] ** 2

    @property
    def covariance(self) -> Elementwise:
        """The covariance of the count and its bend."""
        return self.moments[1, 1] - self.moments[1, 0] * self.moments[0, 1]


class _Search(NamedTuple):
    """The state of the search for each element's tilt."""

    tilt: Elementwise
    low: Elementwise
    high: Elementwise
    is_open: Bool[Array, "..."]
    steps: int | Int[Array, ""] = 0


def _powers(order: int) -> Powers:
    """Return all pairs of powers whose sum is at most the order."""
    return [(i, j) for i in range(order + 1) for j in range(order + 1 - i)]


def _guessed_gap(lam: Elementwise, nu: Elementwise) -> Elementwise:
    """Return nearly log(rate / lam^nu) / (nu - 1).

    By Jensen's inequality it is log(1 + c / lam) for some c from 0 to 1. The c here has the right limits: 1 for a small
    mean or nu, and 1/2 for a large mean.
    """
    c = 0.5 + 0.5 / (1 + lam * nu / (1.1 + 0.5 * nu))
    return log1p(c / lam)


def _first_search(lam: Elementwise, nu: Elementwise, anchor: Elementwise, wanted: Bool[Array, "..."]) -> _Search:
    """Return a guess at the tilt, between bounds that hold it."""
    by_power = nu * log(lam / (anchor + 1))
    gap = (nu - 1) * _guessed_gap(lam, nu)
    # As the guess has c of at least 1/2, twice its gap covers c = 1.
    other_end = by_power + 2 * gap
    return _Search(by_power + gap, jnp.minimum(by_power, other_end), jnp.maximum(by_power, other_end), wanted)


def _two_count_tilt(lam: Elementwise, nu: Elementwise, anchor: Elementwise) -> Elementwise:
    """Return the tilt for a large nu: the log-odds of the next count, unless the mean is all but whole."""
    fraction = lam - anchor
    centred_on_anchor = -nu / 2 * jnp.log1p(1 / anchor)
    centred_on_next = nu / 2 * jnp.log1p(1 / (anchor + 1))
    return jnp.clip(jnp.log(fraction / (1 - fraction)), centred_on_anchor, centred_on_next)


def _advanced(search: _Search, sums: Sums, lam: Elementwise, anchor: Elementwise) -> _Search:
    """Return the search after a step of Halley's method, given sums that begin with those of `_OF_OFFSET`.

    A step that leaves the bounds bisects them instead. A search that has used up its steps ends at NaN.
    """
    mean, square, cube = sums[1:4] / (sums[:1] + (anchor == 0)[None])
    variance = square - mean**2
    skew = (cube - mean * (3 * variance + mean**2)) / variance
    newton = (lam - anchor - mean) / variance
    step = compute_once(newton / jnp.maximum(1 + newton * skew / 2, 0.5))

    low = jnp.where(step > 0, search.tilt, search.low)
    high = jnp.where(step < 0, search.tilt, search.high)
    # The error after a step is about the cube of its length.
    is_long = step**2 * (1 + variance) > jnp.finfo(lam.dtype).eps ** (2 / 3)
    tilt = search.tilt + step
    tilt = jnp.where(is_long & ((tilt < low) | (tilt > high)), (low + high) / 2, tilt)
    tilt = jnp.where(search.steps < _MOST_STEPS, tilt, jnp.nan)
    stays_open = search.is_open & is_long & ~jnp.isnan(tilt)
    return _Search(jnp.where(search.is_open, tilt, search.tilt), low, high, stays_open, search.steps + 1)


def _by_polynomials(powers: Powers, lam: Elementwise, nu: Elementwise, wanted: Bool[Array, "..."]) -> Solved:
    """Return the solution about the anchor 0, for the elements that are `wanted`."""
    # The largest mean and the least nu make a longer series than any element has.
    largest = jnp.where(wanted, lam, 0).max(initial=1e-3)
    least = jnp.where(wanted, nu, jnp.inf).min(initial=5)
    log_rate = least * jnp.log(largest) + (least - 1) * _guessed_gap(largest, least)
    blocks = blocks_needed(largest, least, log_rate)

    zeros = jnp.zeros_like(lam)
    first = _first_search(lam, nu, zeros, wanted)

    def advance(search: _Search) -> _Search:
        return _advanced(search, polynomial_sums(_OF_OFFSET, search.tilt, nu, blocks), lam, zeros)

    tilt = lax.while_loop(lambda search: search.is_open.any(), advance, first).tilt
    sums = polynomial_sums(powers, tilt, nu, blocks)
    moments = sums[1:] / (1 + sums[:1])
    return Solved(zeros, zeros, tilt, log1p(sums[0]), dict(zip(powers[1:], moments)))


def _by_windows(powers: Powers, lam: Elementwise, nu: Elementwise, wanted: Bool[Array, "..."]) -> Solved:
    """Return the solution about the count below the mean, for the elements that are `wanted`."""
    nu = jnp.broadcast_to(nu, lam.shape)
    anchor = jnp.floor(lam)
    first = _first_search(lam, nu, anchor, wanted)
    has_two_counts = nu > _TWO_COUNTS_FROM * (anchor + 1.5)
    first = first._replace(tilt=jnp.where(has_two_counts, _two_count_tilt(lam, nu, anchor), first.tilt))
    summed = [*_OF_OFFSET, *(pair for pair in powers if pair not in _OF_OFFSET)]

    # The search takes all the sums, and turns once more when it has ended. So their long code is compiled only once.
    def advance(state: tuple[_Search, Sums, Bool[Array, ""]]) -> tuple[_Search, Sums, Bool[Array, ""]]:
        search, _, _ = state
        sums = window_sums(summed, search.tilt, nu, anchor, wanted)
        return _advanced(search, sums, lam, anchor), sums, search.is_open.any()

    start = (first, jnp.zeros((len(summed), *lam.shape), lam.dtype), jnp.array(True))
    end, sums, _ = lax.while_loop(lambda state: state[2], advance, start)
    total = sums[0] + (anchor == 0)
    log_sum = jnp.log1p(sums[0] - (anchor > 0))
    moments = {pair: sums[summed.index(pair)] / total for pair in powers[1:]}
    return Solved(anchor, jnp.log1p(anchor), end.tilt, log_sum, moments)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
@partial(jax.jit, static_argnums=0)
def _solved(order: int, lam: Elementwise, nu: Elementwise) -> Solved:
    """Return `solved_rate`, for a `lam` of the result's shape and a `nu` of its rank."""
    powers = _powers(order)
    is_valid = (lam > 0) & (nu >= 0)
    if lam.dtype != jnp.float64:
        # The polynomials need the range and the digits of float64.
        return _by_windows(powers, lam, nu, is_valid)
    short = is_valid & is_short(lam, nu, order)

    def with_windows(state: tuple[Bool[Array, "..."], Solved]) -> tuple[Bool[Array, "..."], Solved]:
        left, solved = state
        by_windows = _by_windows(powers, lam, nu, left & is_valid)
        return jnp.zeros_like(left), jax.tree.map(partial(jnp.where, left), by_windows, solved)

    # This loop turns once at most. Unlike a `cond`, it is skipped under `vmap` too if no lane needs it.
    start = (~short, _by_polynomials(powers, lam, nu, short))
    _, solved = lax.while_loop(lambda state: state[0].any(), with_windows, start)
    return solved


@_solved.defjvp
@standard_jax()  # a caller's `grad` may trace the rule after the model's method has returned
def _solved_jvp(
    order: int, primals: tuple[Elementwise, Elementwise], tangents: tuple[Elementwise, Elementwise]
) -> tuple[Solved, Solved]:
    """Return the solution and its tangent, from the moments of the next order."""
    lam_tangent, nu_tangent = tangents
    solved = _solved(order + 1, *primals)
    moments = solved.moments
    # The mean moves by Var(u) for each unit of the tilt, and by -Cov(u, v) for each unit of nu.
    tilt_tangent = (lam_tangent + solved.covariance * nu_tangent) / solved.variance

    def moment_tangent(i: int, j: int) -> Elementwise:
        with_offset = moments[i + 1, j] - moments[i, j] * moments[1, 0]
        with_bend = moments[i, j + 1] - moments[i, j] * moments[0, 1]
        return with_offset * tilt_tangent - with_bend * nu_tangent

    kept = _powers(order)[1:]
    zeros = jnp.zeros_like(tilt_tangent)
    log_sum_tangent = moments[1, 0] * tilt_tangent - moments[0, 1] * nu_tangent
    tangent = Solved(zeros, zeros, tilt_tangent, log_sum_tangent, {pair: moment_tangent(*pair) for pair in kept})
    return solved._replace(moments={pair: moments[pair] for pair in kept}), tangent


def solved_rate(lam: Elementwise, nu: Elementwise, order: int) -> Solved:
    """Return the CMP with the mean `lam`, with its moments up to an order of at least 1."""
    shape = jnp.broadcast_shapes(lam.shape, nu.shape)
    # A nu that all elements share stays a single number, which spares most of the exponentials.
    nu = nu.reshape((1,) * (len(shape) - nu.ndim) + nu.shape)
    solved = compute_once(_solved(order, jnp.broadcast_to(lam, shape), nu))
    return solved._replace(anchor=lax.stop_gradient(solved.anchor), slope=lax.stop_gradient(solved.slope))
