"""The probability of a pair of counts, or of ranges of counts, given what each margin says of its own."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from zkjax.distributions.arrays import Elementwise
from zkjax.distributions.copula.normal import FAR, log_interval, upper_quantile
from zkjax.distributions.copula.rectangle import Sides, log_rectangle
from zkjax.distributions.special import log_sum

LogSplit = Float[Array, " 3 *shape"]
"""The logs of the probabilities below a range of counts, in it, and above it, as `Mixture.log_split` gives them."""
ByEnd = Float[Array, " 2 *shape"]
"""A value for the lower end of a latent interval, and one for its upper end."""

# An improbable count between a mass and the bulk has a latent interval too narrow for floats to tell its ends apart.
# At this width, rounding and the change in the copula's mean density each cost about 1e-10.
_LEAST_WIDTH = 2e-6


def smaller_tails(split: LogSplit) -> tuple[ByEnd, ByEnd]:
    """Return the log of the smaller tail at each end of the range, and 1 where that is the upper tail, or else -1."""
    up_to_end = jnp.stack([split[0], log_sum(split[:2], axis=0)])
    past_end = jnp.stack([log_sum(split[1:], axis=0), split[2]])
    is_upper = past_end < up_to_end
    return jnp.where(is_upper, past_end, up_to_end), jnp.where(is_upper, 1.0, -1.0)


def latent_ends(log_tail: ByEnd, sign: ByEnd) -> ByEnd:
    """Return the normal scores that have these `smaller_tails`; `FAR` from 0 where a tail is empty."""
    is_empty = log_tail == -jnp.inf
    return sign * jnp.where(is_empty, FAR, upper_quantile(jnp.where(is_empty, -1, log_tail)))


def _widened(lower: Elementwise, upper: Elementwise) -> tuple[Elementwise, Elementwise]:
    """Return the interval, widened about its middle if it is narrower than `_LEAST_WIDTH`."""
    is_narrow = upper - lower < _LEAST_WIDTH
    middle = (lower + upper) / 2
    half = _LEAST_WIDTH / 2
    return jnp.where(is_narrow, middle - half, lower), jnp.where(is_narrow, middle + half, upper)


def log_dependence(sides: Sides, rho: Elementwise) -> Elementwise:
    """Return the log of a rectangle's probability over the product of its two intervals' probabilities.

    That ratio is the mean density of the copula in the cell. It hardly depends on the width of a narrow cell, so a
    pair's probability keeps the digits of its margins.
    """
    of_x = _widened(sides.lower_x, sides.upper_x)
    of_y = _widened(sides.lower_y, sides.upper_y)
    return log_rectangle(Sides(*of_x, *of_y), rho) - log_interval(*of_x) - log_interval(*of_y)


def log_pair(first: LogSplit, second: LogSplit, rho: Elementwise) -> Elementwise:
    """Return the log-probability that two counts both lie in their ranges."""
    ends = [end for split in (first, second) for end in latent_ends(*smaller_tails(split))]
    *sides, rho = jnp.broadcast_arrays(*ends, rho)
    if_independent = first[1] + second[1]
    return jnp.where(if_independent == -jnp.inf, -jnp.inf, if_independent + log_dependence(Sides(*sides), rho))
