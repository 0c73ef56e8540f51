"""The log-probabilities of the ranges into which cuts divide a truncated base.

A *cut* at the count c lies between c and c + 1. So n cuts in rising order make n + 1 ranges: the counts up to the first
cut, those after it up to the second, and so on.
"""

import math

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from zkjax.distributions.arrays import Elementwise
from zkjax.distributions.base import ClosedTails, Tails
from zkjax.distributions.derivatives import Params
from zkjax.distributions.series import among
from zkjax.distributions.special import log1m_exp, log_sum
from zkjax.distributions.truncation import Holes, TruncatedBase

# A difference of two tails loses digits. If it is less than this share of them, the pmf is nearly flat between.
_LOG_NARROW_SHARE = math.log(1e-3)
# Soon after this, floats no longer hold every count.
_LAST_SUMMED = 2.0**52


def _with_ends(inner: Float[Array, " _inner *shape"], first: float, last: float) -> Float[Array, " _all *shape"]:
    """Return the array with a constant before it and another after it, along its first axis."""
    end = jnp.ones((1, *inner.shape[1:]), inner.dtype)
    return jnp.concatenate([first * end, inner, last * end])


def _tails_at(base: ClosedTails, cuts: Elementwise, params: Params) -> Tails:
    """Return the base's tails at cuts that may lie outside its support."""
    whole = TruncatedBase.of(base, None)
    is_before = cuts < whole.lower
    is_after = cuts >= whole.capped(whole.upper, params)
    tails = base._tails(jnp.where(is_before | is_after, whole.lower, cuts), *params)
    below = jnp.where(is_before, -jnp.inf, jnp.where(is_after, 0, tails.below))
    above = jnp.where(is_before, 0, jnp.where(is_after, -jnp.inf, tails.above))
    return Tails(below, above)


def _log_flat_sum(base: ClosedTails, lower: Elementwise, upper: Elementwise, params: Params) -> Elementwise:
    """Return the log of the sum of a nearly flat pmf, by the Gauss rule for sums that is exact for quintics."""
    size = upper - lower + 1
    middle = lower + (size - 1) / 2
    spread = jnp.sqrt(jnp.maximum(3 * size**2 - 7, 0) / 20)
    outer_weight = 5 * (size**2 - 1) / (6 * (3 * size**2 - 7))
    nodes = jnp.stack([middle - spread, middle, middle + spread])
    left, centre, right = base._smooth_log_pmf(nodes, *(param[None] for param in params))
    bulge = jnp.expm1(left - centre) + jnp.expm1(right - centre)
    return centre + jnp.log(size) + jnp.log1p(outer_weight * bulge)


def _by_tails(
    base: ClosedTails, cuts: Float[Array, " cuts *shape"], tails: Tails, params: Params
) -> Float[Array, " cuts-1 *shape"]:
    """Return the log-probability between each cut and the next, as the difference of the smaller pair of tails."""
    from_above = tails.above[:-1] < tails.below[1:]
    larger = jnp.where(from_above, tails.above[:-1], tails.below[1:])
    smaller = jnp.where(from_above, tails.above[1:], tails.below[:-1])
    is_empty = (cuts[:-1] == cuts[1:]) | (larger == -jnp.inf)
    log_share = log1m_exp(jnp.where(is_empty, -1, smaller - larger))

    is_narrow = log_share < _LOG_NARROW_SHARE
    stand_in = base.support[0] + 1
    lower = jnp.where(is_narrow, cuts[:-1] + 1, stand_in)
    upper = jnp.where(is_narrow, cuts[1:], stand_in)
    between = jnp.where(is_narrow, _log_flat_sum(base, lower, upper, params), larger + log_share)
    return jnp.where(is_empty, -jnp.inf, between)


def log_masses(
    truncated: TruncatedBase, cuts: Float[Array, " cuts *shape"], params: Params
) -> Float[Array, " cuts+1 *shape"]:
    """Return the log of the sum of the base's terms in each range, before normalising."""
    base = truncated.base
    params = tuple(param[None] for param in params)
    cuts = jnp.clip(cuts, truncated.lower - 1, truncated.upper)
    all_cuts = _with_ends(cuts, truncated.lower - 1, truncated.upper)
    if not isinstance(base, ClosedTails):
        all_cuts = jnp.where(jnp.isinf(all_cuts), all_cuts, jnp.minimum(all_cuts, _LAST_SUMMED))
        is_empty = all_cuts[:-1] == all_cuts[1:]
        lower = jnp.where(is_empty, truncated.lower, all_cuts[:-1] + 1)
        upper = jnp.where(is_empty, truncated.lower - 1, all_cuts[1:])
        return truncated.mass(lower, upper, params, derive=False).value
    if not truncated.whole:
        return _by_tails(base, all_cuts, _tails_at(base, all_cuts, params), params)
    below, above = _tails_at(base, cuts, params)
    if len(cuts) == 1:
        return jnp.concatenate([below, above])
    return jnp.concatenate([below[:1], _by_tails(base, cuts, Tails(below, above), params), above[-1:]])


def _log_masses_off(
    holes: Holes, truncated: TruncatedBase, cuts: Float[Array, " cuts *shape"], params: Params
) -> Float[Array, " cuts+1 *shape"]:
    """Return `log_masses` without the terms at `holes`.

    Each hole is cut out and the pieces are added, because the holes may hold all but 1e-30 of the probability.
    """
    around_holes = jnp.concatenate([holes - 1, holes])
    around_holes = lax.broadcast_in_dim(around_holes, (len(around_holes), *cuts.shape[1:]), (0,))
    finer_cuts = jnp.sort(jnp.concatenate([cuts, around_holes]), axis=0)
    pieces = log_masses(truncated, finer_cuts, params)
    piece_ends = _with_ends(finer_cuts, -1, jnp.inf)[1:]
    pieces = jnp.where(among(piece_ends, holes).any(0), -jnp.inf, pieces)
    range_of_piece = (piece_ends[None] > cuts[:, None]).sum(0)
    is_in_range = among(range_of_piece, jnp.arange(len(cuts) + 1))
    return log_sum(jnp.where(is_in_range, pieces[None], -jnp.inf), axis=1)


def log_shares(
    truncated: TruncatedBase, cuts: Float[Array, " cuts *#shape"], params: Params, holes: Holes | None = None
) -> Float[Array, " cuts+1 *shape"]:
    """Return the log-probability of each range under the truncated base, given that it misses any `holes`."""
    shape = jnp.broadcast_shapes(cuts.shape[1:], *(param.shape for param in params))
    cuts = jnp.broadcast_to(lax.stop_gradient(cuts), (len(cuts), *shape))
    masses = log_masses(truncated, cuts, params) if holes is None else _log_masses_off(holes, truncated, cuts, params)
    return masses - log_sum(masses, axis=0)[None]
