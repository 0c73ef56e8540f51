"""Sums of a CMP's terms times powers of the count and of its log-factorial.

Each count y is described from an *anchor* a, by its *offset* u = y - a and its *bend* v = log(y! / a!) - u log(a + 1),
which is 0 at a and at a + 1. Relative to the anchor's, its term is exp(tilt u - nu v), where the *tilt* is the log of
the rate less nu log(a + 1). With the anchor near the mean, nothing overflows and the moments do not cancel.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from zkjax.distributions.arrays import Elementwise
from zkjax.distributions.bases.cmp_sums.quadrature import quadrature
from zkjax.distributions.bases.cmp_sums.series import window_of
from zkjax.distributions.special import log_factorial, smooth_log_factorial_ratio
from zkjax.runtime.hints import compute_once

Powers = Sequence[tuple[int, int]]
"""The powers of the offset and of the bend in each sum. The first pair is (0, 0)."""
Sums = Float[Array, " powers *shape"]
"""The sums of the terms times those powers. If the anchor is 0, the first leaves out the anchor's own term of 1."""

_BLOCK = 8
_MOST_BLOCKS = 128
_COUNTS = np.arange(_BLOCK * _MOST_BLOCKS, dtype=float)
_LOG_FACTORIALS = np.array([math.lgamma(y + 1) for y in _COUNTS])
# A term whose log is this far below the mean's adds nothing, even if the tilt is only a first guess.
_NEGLIGIBLE_FALL = 42


def is_short(lam: Elementwise, nu: Elementwise, order: int) -> Bool[Array, "..."]:
    """Return where `polynomial_sums` serves: the terms end within its counts, and moments about 0 keep their digits."""
    ends_in_time = lam <= 18 + 1200 * nu
    # The squared mean is about lam nu times the variance. Higher moments cancel by a higher power of that.
    keeps_digits = (lam * nu <= (40 if order <= 3 else 20)) & (nu <= 5)
    return ends_in_time & keeps_digits


def blocks_needed(lam: Float[Array, ""], nu: Float[Array, ""], log_rate: Float[Array, ""]) -> Int[Array, ""]:
    """Return how many blocks of counts hold all the terms that matter to one distribution."""
    # The count 1 stands in for a smaller mean, because a hurdle needs the terms relative to that one.
    centre = jnp.floor(jnp.maximum(lam, 1))
    at_centre = log_rate * centre - nu * log_factorial(centre)
    firsts = _COUNTS[_BLOCK::_BLOCK]
    at_firsts = log_rate * firsts - nu * _LOG_FACTORIALS[_BLOCK::_BLOCK]
    return 1 + ((firsts <= centre) | (at_firsts > at_centre - _NEGLIGIBLE_FALL)).sum()


def polynomial_sums(powers: Powers, tilt: Elementwise, nu: Elementwise, blocks: Int[Array, ""]) -> Sums:
    """Return the sums about the anchor 0, where they are polynomials in the rate, by Horner's rule.

    Rows that share their nu share the coefficients, so that a term costs a row one multiplication and one addition.
    """
    features = np.column_stack([_COUNTS**i * _LOG_FACTORIALS**j for i, j in powers])
    features[0, 0] = 0
    table = jnp.asarray(np.column_stack([_LOG_FACTORIALS, features]).reshape(_MOST_BLOCKS, _BLOCK, -1))
    rate = compute_once(jnp.exp(tilt))

    def add_block(state: tuple[Int[Array, ""], Sums]) -> tuple[Int[Array, ""], Sums]:
        left, sums = state
        block = lax.dynamic_index_in_dim(table, left - 1, keepdims=False, allow_negative_indices=False)
        block = block.reshape(block.shape + (1,) * tilt.ndim)
        coefficients = compute_once(jnp.exp(-nu[None, None] * block[:, :1]) * block[:, 1:])
        for row in reversed(range(_BLOCK)):
            sums = sums * rate[None] + coefficients[row]
        return left - 1, compute_once(sums)

    _, sums = lax.while_loop(lambda state: state[0] > 0, add_block, (blocks, jnp.zeros((len(powers), *tilt.shape))))
    return sums


def window_sums(
    powers: Powers, tilt: Elementwise, nu: Elementwise, anchor: Elementwise, wanted: Bool[Array, "..."]
) -> Sums:
    """Return the sums about any anchor, at a cost that the parameters do not change. All arrays have one shape."""
    slope = compute_once(jnp.log1p(anchor))
    log_rate = tilt + nu * slope
    window, _ = window_of(jnp.zeros_like(tilt), jnp.where(wanted, jnp.inf, -1).astype(tilt.dtype), log_rate, nu)
    # One more count keeps the digits of what lies beyond the two largest terms, however little that is.
    window = window._replace(last=window.last + (window.last >= window.first), anchor=anchor)

    def summands(u: Elementwise, weight: Elementwise) -> Sums:
        # A huge nu would magnify the rounding error of the bend at the next count.
        v = compute_once(jnp.where(u == 1, 0, smooth_log_factorial_ratio(u, anchor) - slope * u))
        is_left_out = (u == 0) & (anchor == 0)
        term = compute_once(jnp.where(is_left_out, 0, weight * jnp.exp(tilt * u - nu * v)))
        return jnp.stack([term * u**i * v**j for i, j in powers])

    return jnp.where((window.last >= window.first)[None], quadrature(summands, window), jnp.nan)
